"""The batched backend and ``compile=True``, held to the torch backend's runs."""

import itertools
import logging
import math
import random

import numpy as np
import pytest
import torch
from run_rig import assert_same_run, interrupt_at, logistic, network, table
from scipy import sparse
from torch import nn

import sgdlib_torch as sl
from sgdlib_torch import optim
from sgdlib_torch.runner.mapping import compiling, group, member

X, Y, LABELS = table(22)  # At batch 8 its batches differ in size.
DATA = torch.tensor(X), torch.tensor(LABELS > 0).long()
OPTIONS = {"seeds": 3, "max_epoch": 2, "batch_size": 8, "f_opt": 0.0}


def mlp(*middle, loss=None, data=DATA, **options):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(3, 4), *middle, nn.Tanh(), nn.Linear(4, 2)).double()
    return sl.ModelProblem(model, loss or nn.CrossEntropyLoss(), data, l2=0.01, **options)


def dropping():
    return mlp(nn.Dropout(0.3), test_dataset=DATA, chunk_size=12)


class Recurrent(nn.RNN):
    """It keeps its parameters in a list too."""

    def forward(self, x):
        return super().forward(x.view(-1, 2, 2))[0].flatten(1)


def sparse_softmax():
    x, weights = sparse.csr_matrix(X * (abs(X) > 0.7)), 1 + abs(Y)
    return sl.SoftmaxRegression(
        x, np.digitize(Y, [-1, 1]), l1=0.01, intercept=True, sample_weight=weights
    )


def poisson():
    return sl.PoissonRegression(X, abs(Y).round(), offset=Y / 9, penalty_weights=[0, 1, 2])


class Corrected(optim.Optimizer):
    """A user's rule with a tensor, a number and the count of steps in its state."""

    def init(self, w):
        return {"mean": torch.zeros_like(w), "weight": 0.0}

    def update(self, w, batch):
        memory = self.memory
        memory["mean"] = 0.5 * memory["mean"] + batch.grad(w)
        memory["weight"] += 0.5 ** memory["step"]
        return self.descend(w, memory["mean"] / memory["weight"])


@pytest.fixture
def alone(monkeypatch):
    """The steps that members took by themselves. A fallback must not pass for the backend."""
    steps, step = [], member.Member._step
    monkeypatch.setattr(member.Member, "_step", lambda *given: steps.append(step(*given)))
    return steps


def compared(problem, solver, backend="auto", **options):
    """The runs, once they have proved to be the torch backend's."""
    options = OPTIONS | options
    found = sl.compare(problem, [solver], backend=backend, **options)
    expected = sl.compare(problem, [solver], backend="torch", **options | {"compile": False})
    assert not found.failures
    (runs,), (references,) = found.runs.values(), expected.runs.values()
    for run, reference in zip(runs, references, strict=True):
        assert (run.status, list(run.history)) == (reference.status, list(reference.history))
        torch.testing.assert_close(run.w, reference.w, rtol=1e-7, atol=1e-9)
        for name in run.history.keys() - {"time"}:
            np.testing.assert_allclose(run.history[name], reference.history[name], 1e-7, 1e-9)
        for trial, other in zip(run.search, reference.search, strict=True):
            assert trial == pytest.approx(other)
    return runs


@pytest.mark.parametrize(
    ("problem", "solver", "options"),
    [
        (dropping, "SVRG", {}),
        (dropping, "SAGA", {}),
        (lambda: mlp(l1=0.01), "Adam", {"schedule": "sqrt"}),
        (lambda: mlp(Recurrent(2, 2, batch_first=True)), "SARAH", {"batch_size": 11}),
        (mlp, "oLBFGS-Lim", {"batch_size": 11}),
        (mlp, Corrected, {"batch_size": 22, "max_epoch": 3}),
        (mlp, torch.optim.AdamW, {"lr": 0.1, "batch_size": 11, "record_every": 2}),
        (lambda: mlp(data=(DATA[0], DATA[1].where(DATA[0][:, 0] < 1, -100))), "SGD", {}),
        *[(sparse_softmax, name, {}) for name in ("SGD-CM-NAG", "AdaGrad", "AdaDelta", "SAG")],
        *[(poisson, name, {}) for name in ("RMSProp", "AdaMax", "Damp-oBFGS-Inf", "SGD-CM")],
    ],
)
def test_runs_have_the_torch_backends_iterates_and_records(problem, solver, options, alone):
    problem, random_state = problem(), torch.get_rng_state()
    before = [p.clone() for p in problem.parameters()]
    runs = compared(problem, solver, "batched", **options)
    assert {run.backend for run in runs} == {"batched"}
    assert len(alone) == 1 + len(runs)  # Only each run's first, and that of the spare.
    assert all(map(torch.equal, before, problem.parameters()))
    assert torch.get_rng_state().equal(random_state)


def test_tuning_makes_the_same_choices_in_a_pass_for_each_round(monkeypatch):
    passes, finish = [], group.Group.finish
    monkeypatch.setattr(group.Group, "finish", lambda *x: passes.append(x[1]) or finish(*x))
    runs = compared(mlp(), "SGD", tune=True, max_epoch=4, batch_size=11)
    assert runs[0].backend == "batched" and len(runs[0].search) >= 10 and len(passes) == 2


def test_a_run_that_ends_or_retreats_disturbs_no_other():
    data = DATA[0], torch.tensor(np.stack([Y, -Y], 1))
    runs = compared(mlp(loss=nn.MSELoss(), data=data), "SGD", tune=True, lr=30, max_epoch=3)
    assert {"diverged", "max_epoch"} <= {trial["status"] for trial in runs[0].search}
    runs = compared(logistic(), "SAGA", "batched", max_epoch=40, tol=1e-3, seeds=5)
    assert len({len(run.history.cost) for run in runs}) > 1

    class Bold(Corrected):
        def descend(self, w, v):
            return super().descend(w, 300 * v)

    runs = compared(sl.LinearRegression(X, Y), Bold, max_epoch=6)
    assert runs[0].backend == "batched" and runs[0].history.lr[-1] < runs[0].history.lr[0]


class Clipped(Corrected):
    def update(self, w, batch):
        g = batch.grad(w)
        return self.descend(w, g / g.norm() if g.norm() > 0.1 else g)


class Counting(Corrected):
    calls = 0

    def update(self, w, batch):
        self.calls += 1
        return self.descend(w, batch.grad(w) / self.calls)


class Tossing(Corrected):
    def update(self, w, batch):
        return self.descend(w, batch.grad(w) * random.choice([1, 1]))


class Rooted(Corrected):
    def update(self, w, batch):
        return self.descend(w, batch.grad(w) / math.sqrt(1 + self.memory["step"]))


@pytest.mark.parametrize(
    ("problem", "solver", "why"),
    [
        (network, "SGD", "BatchNorm"),
        (lambda: mlp(data=list(zip(*DATA, strict=True))), "SGD", "by tolist"),
        (mlp, Clipped, "reads a value"),
        (mlp, Rooted, "reads a value"),
        (mlp, Counting, "Python objects"),
        (mlp, Tossing, "Python objects"),
        (mlp, "SARAH-Plus", "steers"),
        (mlp, "L-SVRG", "further samples"),
    ],
)
def test_what_cannot_be_mapped_runs_singly_and_says_so(problem, solver, why, caplog):
    with caplog.at_level(logging.INFO, "sgdlib_torch"):
        runs = compared(problem(), solver, "batched", seeds=2, lr=0.1)
    assert runs[0].backend == "torch" and why in caplog.text


def scaled(factor, make=lambda: None, opening=lambda own: 1.0):
    """SGD times ``factor(own, step, w)``, and times what ``opening(own)`` gave for the epoch."""

    class Scaled(optim.Optimizer):
        def __init__(self, params, lr=0.1, **common):
            super().__init__(params, lr, **common)
            self.own = make()

        def init(self, w):
            return {"scale": 1.0}

        def begin_epoch(self, w, full):
            self.memory["scale"] = opening(self.own)

        def update(self, w, batch):
            scale = self.memory["scale"] * factor(self.own, self.memory["step"], w)
            return self.descend(w, scale * batch.grad(w))

    return Scaled


class Countdown:
    left = 9

    def __call__(self):
        self.left -= 1
        return self.left > 0


def countdown():
    left = 9

    def count():
        nonlocal left
        return (left := left - 1) > 0

    return count


def on_the_class():
    def count(*_):
        solver.calls += 1
        return solver.calls < 9

    solver = scaled(count, lambda: setattr(solver, "calls", 0))
    return solver


def caught(own, step, w):
    try:
        return 1.0 if step < 8 else 0.0
    except Exception:
        return 1.0


def factorized(own, step, w):
    try:
        return torch.linalg.cholesky(w.new_ones(1, 1) * (7.5 - step))[0]
    except torch.linalg.LinAlgError:
        return 0.0


LATE = {
    "iterator": scaled(lambda own, *_: next(own) < 8, itertools.count),
    "array": scaled(lambda own, *_: float(np.add(own, 1, out=own)[0] < 9), lambda: np.zeros(1)),
    "set": scaled(lambda own, *_: own.add(len(own)) or len(own) < 9, set),
    "callable": scaled(lambda own, *_: own(), Countdown),
    "closure": scaled(lambda own, *_: own(), countdown),
    "class": on_the_class(),
    "epoch's draw": scaled(lambda *_: 1, lambda: random.Random(0), random.Random.random),
    "epoch's list": scaled(lambda *_: 1, list, lambda own: own.append(0) or 1 / len(own)),
    "epoch's torch draw": scaled(
        lambda *_: 1, torch.Generator, lambda own: torch.rand((), generator=own).item()
    ),
    "caught": scaled(caught),
    "checked": scaled(factorized),
    "literal": scaled(lambda own, step, w: torch.tensor([step < 8])),
    "mask": scaled(lambda own, step, w: len(w[:1][w.new_ones(1) * step < 8])),
}


@pytest.mark.parametrize("solver", LATE.values(), ids=list(LATE))
def test_what_a_trace_of_the_first_steps_would_miss_runs_singly(solver):
    assert compared(mlp(), solver, seeds=2, lr=0.1, max_epoch=4)[0].backend == "torch"


def test_comparisons_of_numbers_add_up_as_in_python():
    solver = scaled(lambda own, step, w: 0.3 ** ((step > 4) + (step > 7)))
    assert compared(mlp(), solver, seeds=2, lr=0.1, max_epoch=4)[0].backend == "batched"


def test_the_attempt_to_batch_leaves_the_global_generators_as_found():
    solver, ends = scaled(lambda *_: random.random() * np.random.rand()), []
    for backend in "auto", "torch":
        random.seed(0)
        np.random.seed(0)
        ends += sl.compare(mlp(), [solver], backend=backend, lr=0.1, **OPTIONS).values()
    assert ends[0].w.equal(ends[1].w)


def test_state_in_a_plain_attribute_is_never_taken_for_an_older_one():
    class Anchored(Corrected):
        def begin_epoch(self, w, full):
            self.anchor = None
            self.anchor = w.clone()

        def update(self, w, batch):
            return self.descend(w, batch.grad(w) + w - self.anchor)

    compared(logistic(), Anchored, max_epoch=4, seeds=2)


def test_ctrl_c_is_not_lost_on_a_run_that_was_only_guessed(monkeypatch):
    def cut_in_the_last(self, runs):
        *others, last = finish(self, runs)
        last.status = "interrupted"
        return [*others, last]

    finish = group.Group.finish
    monkeypatch.setattr(group.Group, "finish", cut_in_the_last)
    assert sl.compare(logistic(), Corrected, tune=True, **OPTIONS).interrupted


def test_compare_batches_only_where_that_pays_and_changes_nothing_else(monkeypatch):
    def backend(problem, **options):
        options = OPTIONS | {"max_epoch": 1, "lr": 0.01} | options
        return sl.compare(problem, "SGD", **options)["SGD"].backend

    assert backend(logistic()) == "compiled" and backend(mlp(), seeds=1) == "torch"
    assert backend(mlp(), callback=id, seeds=2) == backend(mlp(), max_time=9) == "torch"
    assert backend(mlp(nn.Linear(4, 30_000), nn.Linear(30_000, 4))) == "torch"
    monkeypatch.setattr(group, "_available_bytes", lambda device: 1)
    assert backend(mlp()) == "torch"


def test_a_runs_time_is_its_share(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(group, "clock", type("Clock", (type(group.clock),), {})())
    monkeypatch.setattr(group.clock, "now", lambda: 1000.0 * next(ticks))
    found = sl.compare(mlp(), "SGD", **OPTIONS | {"max_epoch": 1})
    total = sum(run.history.time[-1] for run in found.runs["SGD"])
    assert total == pytest.approx(1000 * (next(ticks) - 1), abs=10) and "its share" in str(found)


def test_a_callback_that_changes_the_problem_is_heeded():
    problem = mlp(nn.Dropout(0.0))

    def anneal(record):
        problem.model[1].p = 0.25 * record["epoch"]

    assert compared(problem, "SGD", "batched", callback=anneal, seeds=1)[0].backend == "batched"


def test_ctrl_c_keeps_every_seed_and_checkpoints_resume_on_either_backend(tmp_path):
    problem, options = dropping(), OPTIONS | {"max_epoch": 3, "batch_size": 11}
    whole = sl.compare(problem, "Adam", **options)
    options |= {"checkpoint": tmp_path}
    cut = sl.compare(problem, "Adam", backend="batched", callback=interrupt_at(2), **options)
    assert cut.interrupted and [run.status for run in cut.runs["Adam"]] == ["interrupted"] * 3
    saved = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for pair in zip(
        sl.compare(problem, "Adam", **options).runs["Adam"], whole.runs["Adam"], strict=True
    ):
        assert_same_run(*pair)
    for path, contents in saved.items():
        path.write_bytes(contents)
    seen = []
    singly = sl.compare(problem, "Adam", backend="torch", callback=seen.append, **options)
    assert [record["epoch"] for record in seen] == [2, 3] * 3
    torch.testing.assert_close(singly["Adam"].w, whole["Adam"].w)


def test_compile_makes_one_graph_for_all_steps_and_rounds(alone):
    from torch._dynamo.utils import counters

    counters.clear()
    options = {"compile": True, "tune": True, "max_epoch": 4, "batch_size": 11}
    assert compared(logistic(), "SAGA", "batched", **options)[0].backend == "batched"
    assert counters["stats"]["unique_graphs"] == 1 and not counters["graph_break"]
    assert len(alone) <= 1 + 3 * 10  # The first steps of three passes at most.


def test_without_a_compiler_it_warns_once_and_runs(monkeypatch):
    def broken(function, **options):
        raise RuntimeError("No working C++ compiler found")

    monkeypatch.setattr(torch, "compile", broken)
    monkeypatch.setattr(compiling, "_COMPILED", {})
    with pytest.warns(RuntimeWarning, match="compiler found. So the step runs uncompiled") as seen:
        found = sl.compare(mlp(), ["SGD", "Adam"], compile=True, max_epoch=1)
    assert len(seen) == 1 and found["Adam"].backend == "torch"
    torch.testing.assert_close(found["Adam"].w, sl.solve(mlp(), "Adam", max_epoch=1).w)
    with pytest.warns(RuntimeWarning, match="BatchNorm"):
        sl.solve(network(), "SGD", compile=True, max_epoch=1, lr=0.1)


@pytest.mark.parametrize("make", [logistic, lambda: mlp(nn.LogSigmoid())])
def test_a_mapped_log_sigmoid_keeps_the_terminal_quiet(make, capfd):
    assert compared(make(), Corrected, lr=0.1)[0].backend == "batched"
    assert "resized" not in capfd.readouterr().err
