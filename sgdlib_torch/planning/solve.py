"""Running one solver on one problem."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..common.blas import held
from ..common.checks import UnsupportedError
from ..common.modules import buffers_kept, modes_kept, trainably
from ..problems import Problem
from ..problems.oracle import Oracle, oracle_of
from ..runner.checkpoint import Checkpoint
from ..runner.loop import Run
from ..runner.mapping.compiling import Compiler
from ..runner.plan import Plan
from ..runner.ranks import Team, team_for
from ..runner.results import Result
from ..runner.settings import Settings
from .grouping import group_for, joined
from .planner import make_plan
from .shards import align, check_problem
from .solvers import is_auto


def solve(problem: Problem, solver: Any = "auto", **options: Any) -> Result:
    """Minimise a problem.

    >>> import sgdlib_torch as sl
    >>> data = sl.data.make_logistic(300, 3, seed=0)
    >>> solve(sl.LogisticRegression(data.x_train, data.y_train), "SAGA").status
    'converged'

    Args:
        solver: A name (``sgdlib solvers`` lists them), an optimizer class, or "auto".
        lr: The step size. By default it is derived from the problem, as is then every other
            option that has a scale; and it is shortened should the cost rise above its start.
        schedule, schedule_lambda: A rule of ``optim.Schedule`` by name, or ``(k, lr) -> step``.
            That is called ahead of the steps, and maybe twice for a k, so it must keep no state.
        batch_size: By default 10, or a 2,000th of the samples if that is more. An epoch's
            batches cover all samples, and their sizes differ by at most one.
        max_epoch, max_time: The budget: 100 epochs (1,000 where "auto" picks a full-batch solver
            or SDCA), and any seconds of the ``time`` column. A distributed run ends its epoch.
        tol: Stop once ``gnorm`` is this fraction of its first value, and ``gap_bound``, if there is
            one, of the cost. 1e-8 by default, 1e-4 in float32; 0 turns it off.
        f_opt, tol_optgap: The optimal cost, and an absolute gap at which to stop.
        w_init: The start; by default the problem's parameters.
        shuffle, seed: Whether samples come in a random order; and the seed of that, of dropout and
            of the solver's draws. torch's global generator is left as found.
        store_w, record_every: Whether records hold the iterate, and the epochs between them.
            Below 1, a stochastic solver records within epochs too. The tolerances, the callback
            and the checkpoint act only at a record that ends an epoch.
        verbose: 1 shows a bar, and 2 prints each record.
        callback: Gets each record as a dict, with ``w``. Returning True stops the run.
        backend: "auto", "torch", "compiled" or "batched". The last is for the many runs of
            ``compare``, and yields to "torch" where a step cannot be mapped.
        compile: Whether a step that has no kernel goes through ``torch.compile``.
        inplace: Whether to leave the solution in the problem's parameters.
        checkpoint: A file that the run saves itself to, and resumes from if it exists.
        distributed, timeout: Whether each rank's problem is a shard of one, and the seconds that
            a rank waits for the others.
        **options: The rest go to the optimizer.
    """
    team = team_of(problem, options)
    result = run(problem, solver, options, team)
    warn_of_trouble(result, result.solver, options, team)
    return result


@trainably
def team_of(problem: Problem, options: dict[str, Any]) -> Team:
    check_problem(problem)
    spread = {name: options[name] for name in ("distributed", "timeout") if name in options}
    if not spread:
        return Team()
    settings = Settings(**spread)
    return team_for(settings.distributed, Oracle(problem).current().device, settings.timeout)


@trainably
def run(
    problem: Problem,
    solver: Any,
    options: dict[str, Any],
    team: Team,
    label: str | None = None,
    stretch: float | None = None,
    like: Plan | None = None,
) -> Result:
    """``solve`` without its warning. With ``stretch``, the step is that multiple, and stays so."""
    align(problem, team)
    if team.size > 1:  # Opening a checkpoint takes all ranks, so they must agree on that first.
        team.agree(
            {"checkpoint": "none" if options.get("checkpoint") is None else "a path"},
            "Give every rank the same.",
        )
    oracle = oracle_of(problem)

    def work() -> Result:
        checkpoint, plan = planned(oracle, solver, options, team, stretch, like)
        # An engine without an optimizer leaves the module alone.
        with nullcontext() if plan.method.optimizer is None else module_kept(plan):
            group = None if like else group_for(plan, 1, Compiler())
            ongoing = Run(joined(plan, group) if group else plan, label, checkpoint)
            result = ongoing.finish()
        if plan.settings.inplace:
            ongoing.leave_in_problem()
        return result

    # BLAS is held once, and not at each of the engine's calls, unless the user's code takes part.
    ours = oracle.pure and not any(map(callable, [solver, *options.values()]))
    return held(work) if ours else work()


def planned(
    oracle: Oracle,
    solver: Any,
    options: dict[str, Any],
    team: Team,
    stretch: float | None,
    like: Plan | None,
) -> tuple[Checkpoint | None, Plan]:
    """A run's file if it has one, and its plan: if the file exists, with the choices made then."""
    make = partial(make_plan, oracle, team=team, like=like)
    if options.get("checkpoint") is None:
        return None, make(solver, options, stretch=stretch)
    with team.together():
        path = Settings(checkpoint=options["checkpoint"]).checkpoint
    assert path is not None
    checkpoint = Checkpoint(path, oracle, team)
    saved = checkpoint.saved
    chosen = saved["solver"] if saved and saved["identity"]["solver"] == "auto" else None
    try:
        plan = make(solver, options, stretch=stretch, chosen=chosen)
    except UnsupportedError:
        if chosen is None:
            raise
        plan = make(solver, options, stretch=stretch)  # To name what differs.
    checkpoint.identify(plan, "auto" if is_auto(solver) else plan.method.name, options, stretch)
    if saved is None:
        return checkpoint, plan
    try:
        again = make(chosen or solver, options | checkpoint.derived_options())
    except UnsupportedError as error:
        raise checkpoint.foreign(f"its {saved['backend']} backend cannot run here") from error
    again.settings.backend = plan.settings.backend
    return checkpoint, replace(again, guarded=saved["guarded"])


@contextmanager
def module_kept(plan: Plan) -> Iterator[None]:
    """Undo what runs of this plan do to the problem's module."""
    problem, params = plan.objective.problem, plan.objective.params
    # The statistics restore the modes themselves, but Ctrl-C may come while they do.
    with _parameters_kept(params), buffers_kept(problem), modes_kept(problem):
        yield


@contextmanager
def _parameters_kept(params: list[Tensor]) -> Iterator[None]:
    """Let the block work on copies, so that even a graph built before it stays valid."""
    kept = [(p.data, p.grad) for p in params]
    try:
        for p in params:
            p.data, p.grad = p.data.clone(), None
        with torch.enable_grad():
            yield
    finally:
        for p, (data, grad) in zip(params, kept, strict=True):
            p.data, p.grad = data, grad


def warn_of_trouble(result: Result, label: str, given: dict[str, Any], team: Team) -> None:
    if result.remark and team.rank == 0:
        warnings.warn(f"{label} did not converge. {result.remark}", RuntimeWarning, stacklevel=3)
    if result.status == "diverged" and team.rank == 0:
        lr = result.options["lr"]
        if given.get("lr"):
            remedy = f"Lower lr from {lr:.3g}, or leave it out to have it derived."
        else:
            remedy = "Check that the cost has a minimum"
            remedy += f", or give an lr below {lr:.3g}." if lr else "."
        warnings.warn(
            f"{label} diverged after epoch {result.history['epoch'][-1]}. {remedy}",
            RuntimeWarning,
            stacklevel=3,
        )


def find_optimum(problem: Problem, **options: Any) -> Result:
    """Solve to near rounding. "converged" means that at least the usual tolerance is met."""
    norms: list[float] = []

    def stalled(record: dict[str, Any]) -> bool:
        norms.append(record["gnorm"])
        return len(norms) > 20 and len(set(norms[-20:])) == 1

    team = team_of(problem, options)
    tol = 1e-11 if Oracle(problem).current().dtype == torch.float64 else 3e-6
    result = run(problem, "auto", options | {"tol": tol, "callback": stalled}, team)
    if result.status in ("stopped", "max_epoch"):
        check = options | {"w_init": result.w, "max_epoch": 0}
        result.status = run(problem, "auto", check, team).status
    return result
