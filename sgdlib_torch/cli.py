"""The ``sgdlib`` command."""

import argparse
import os
import re
import sys
import tempfile
import warnings
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch
from tqdm import tqdm

import sgdlib_torch as sl

from ._flags import PROBLEMS, READING, RUNNING, UsageError, given, make_parser
from .runner.checkpoint import CheckpointError
from .runner.objective import align
from .runner.preparation import KERNELS
from .runner.solvers import SOLVERS, find_solver, is_auto
from .runner.team import Team, team_for

_CHECKPOINT_NAME = re.compile(r"\.?[0-9a-f]{16}(-short)?\.pt(\.\w+\.partial)?")
_FAILED, _MISUSED, _INTERRUPTED, _UNREAD = 1, 2, 130, 141

Figures = dict[str, Callable[[], Any]]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    try:
        args = make_parser().parse_args(argv)
    except SystemExit:  # The help or the version has been printed.
        return 0
    except UsageError as error:
        if _launched("LOCAL_RANK", 0) == 0:
            _tell(f"error: {error}")
        return _MISUSED
    run, args.team = {"demo": _demo, "solvers": _solvers, "compare": _compare}[args.command], Team()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", RuntimeWarning)
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            code = run(args) if run is _compare or _launched("RANK", 0) == 0 else 0
        sys.stdout.flush()
        return code
    except KeyboardInterrupt:
        _tell("interrupted")
        return _INTERRUPTED
    except BrokenPipeError:  # As in `sgdlib solvers | head`. Python would flush again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _UNREAD
    except (ValueError, OSError, MemoryError, torch.OutOfMemoryError) as error:
        shared = not isinstance(error, ConnectionError | MemoryError | torch.OutOfMemoryError)
        if args.team.rank == 0 or not shared:
            named = isinstance(error, OSError) and error.filename
            text = f"{named}: {error.strerror}" if isinstance(error, OSError) and named else error
            _tell(f"error: {str(text) or 'out of memory. Use fewer rows or another solver.'}")
        return _FAILED


def _tell(message: str) -> None:
    tqdm.write(f"sgdlib: {message}", file=sys.stderr)


def _launched(name: str, default: int) -> int:
    """One of torchrun's variables. A scheduler may set some of them for a single process."""
    return int(os.environ.get(name, default)) if "MASTER_ADDR" in os.environ else default


def _solvers(args: argparse.Namespace) -> int:
    rows = [("solver", "kernel", "summary")]
    for solver in SOLVERS:
        compiled = not solver.has_step or (solver.optimizer in KERNELS and not solver.preset)
        rows.append((solver.name, "yes" if compiled else "-", solver.summary))
    rows.append(("auto", "-", "picks one of these to suit the problem"))
    width = max(len(name) for name, _, _ in rows)
    for name, kernel, summary in rows:
        print(f"{name:{width}}  {kernel:6}  {summary}")
    return 0


def _demo(args: argparse.Namespace) -> int:
    _prepare(args.out)
    data = sl.data.make_logistic(300, 3, seed=0)
    problem = sl.LogisticRegression(data.x_train, data.y_train, data.x_test, data.y_test)
    solvers = ["SGD", "SVRG", "SQN", "SVRG-LBFGS"]
    _tell("logistic regression on 300 generated samples of 3 features")
    results = sl.compare(problem, solvers, lr=0.01, w_init=data.w_init, verbose=1)
    figures: Figures = {
        "cost-grad-count": lambda: sl.plot.convergence(results, x="grad_calc_count", y="cost"),
        "gap-grad-count": lambda: sl.plot.convergence(results, x="grad_calc_count", y="optgap"),
        "classification": lambda: sl.plot.classification(problem, results),
    }
    return _report(results, args.out, figures)


def _compare(args: argparse.Namespace) -> int:
    distributed = _launched("WORLD_SIZE", 1) > 1
    device = _device(args.device, distributed)
    team = args.team = team_for(distributed, device, args.timeout)
    solvers = args.solvers or ["SGD", "SVRG", "SAGA"]
    with team.together():
        _check_solvers(solvers, args.lr)
        if team.rank == 0 and args.out is not None:
            _prepare(args.out)
    problem = _problem(args, device, team)
    folder = None if args.out is None else args.out / "checkpoints"
    options = {"checkpoint": folder, "distributed": distributed, "timeout": args.timeout}
    try:
        results = sl.compare(problem, solvers, verbose=1, **options, **given(args, RUNNING))
    except CheckpointError as error:
        cause = str(error).rsplit(". ", 1)[0]  # Its remedy is for a caller of solve.
        raise ValueError(f"{cause}. Delete {folder} to start anew, or change --out.") from error
    if team.rank != 0:
        return _INTERRUPTED * results.interrupted

    figures: Figures = {
        "gap-grad-count": lambda: sl.plot.convergence(results, x="grad_calc_count", y="optgap"),
        "gap-time": lambda: sl.plot.convergence(results, x="time", y="optgap"),
    }
    if any(result.search for result in results.values()):
        figures["step-sensitivity"] = lambda: sl.plot.step_sensitivity(results)
    code = _report(results, args.out, figures)
    if folder is not None and results.interrupted:
        _tell("the same command resumes from the checkpoints")
    elif folder is not None and folder.is_dir():
        for path in folder.iterdir():
            if _CHECKPOINT_NAME.fullmatch(path.name):
                path.unlink()
        with suppress(OSError):  # It may hold the user's own files.
            folder.rmdir()
    return code


def _check_solvers(names: list[str], lr: float | None) -> None:
    """Find these mistakes before a large file is read, and name them in the command's terms."""
    if "all" in map(str.lower, names):
        names = [name for name in names if name.lower() != "all"]
        lr = None
    found = [None if is_auto(name) else find_solver(name) for name in names]
    for position, solver in enumerate(found):
        if solver in found[:position]:
            raise ValueError(f"--solvers has {names[position]} twice. Name each solver once.")
    if lr is not None and not any(solver and solver.has_step for solver in found):
        raise ValueError(f"--lr does not apply to {' or '.join(names)}. Leave it out.")


def _check_same_command(args: argparse.Namespace, team: Team) -> None:
    """A node given only its own part of the data would otherwise drop most of that part."""
    flags = given(args, f"{READING} {RUNNING} solvers")
    facts = {f"--{name.replace('_', '-')}": str(value) for name, value in flags.items()}
    with team.together():
        for name, path in ("the training file", args.train), ("the test file", args.test):
            if path is None:
                continue
            if not os.path.isfile(path):  # The ranks would each get some stretches of a pipe.
                raise ValueError(f"Every rank reads {path}, so it must be a file. Save it as one.")
            with open(path, "rb") as file:
                start = zlib.crc32(file.read(2**20))
            facts[name] = f"{os.path.getsize(path):,} bytes (checksum {start:08x})"
    team.agree(facts, "Give every node the same command, and a copy of the whole file.")


def _device(name: str, distributed: bool) -> torch.device:
    match = re.fullmatch(r"cpu|cuda(?::([0-9]+))?", name)
    if not match:
        raise ValueError(f"--device must be cpu, cuda or cuda:N, not {name!r}.")
    if name == "cpu":
        return torch.device("cpu")
    if not torch.cuda.is_available():
        raise ValueError(f"--device {name} needs CUDA, and torch finds none. Use --device cpu.")
    if distributed and match[1]:
        raise ValueError("Under torchrun each rank takes its own GPU. Use --device cuda.")
    index, count = int(match[1] or _launched("LOCAL_RANK", 0)), torch.cuda.device_count()
    if index >= count:
        remedy = "Lower --nproc-per-node." if distributed else "Choose one of them."
        raise ValueError(f"There is no cuda:{index}, only cuda:0 to cuda:{count - 1}. {remedy}")
    return torch.device("cuda", index)


def _prepare(out: Path) -> None:
    """Make the folder and try it, so that no work is done for results that cannot be saved."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise ValueError(f"Cannot write to --out {out}: {cause}. Name another folder.") from error
    for name in "results.json", "results.csv":
        if (out / name).is_dir():
            raise ValueError(f"{out / name} is a folder. Move it, or give another --out.")
    if (out / "checkpoints").is_file():
        raise ValueError(f"{out / 'checkpoints'} is a file. Move it, or give another --out.")


def _problem(args: argparse.Namespace, device: torch.device, team: Team) -> sl.Problem:
    """This rank's share of the files as a problem, with the classes of the whole."""
    with team.together():
        shard = team.rank, team.size
        data = sl.data.load(args.train, args.test, shard=shard, **given(args, READING))
    if team.size > 1:
        _check_same_command(args, team)
    assert data.x_train is not None
    rows, features = int(team.add(data.x_train.shape[0])[0]), data.x_train.shape[1]
    if rows < team.size:
        raise ValueError(f"{args.train} has {rows} rows for {team.size} ranks. Start fewer ranks.")
    has_test = data.x_test is not None and data.x_test.shape[0] > 0
    test = (data.x_test, data.y_test) if has_test else (None, None)
    build = partial(PROBLEMS[args.problem], l2=args.l2, l1=args.l1, intercept=args.intercept)
    with _in_the_commands_terms(args):
        with team.together():
            problem = build(data.x_train, data.y_train, *test).to(device)
        align(problem, team)
    if team.rank == 0:
        spread = f", on {team.size} ranks" * (team.size > 1)
        _tell(f"{args.train} has {rows:,} rows of {features:,} features{spread}")
    return problem


@contextmanager
def _in_the_commands_terms(args: argparse.Namespace) -> Iterator[None]:
    """A problem's errors speak of arguments and classes, which here are files and flags."""
    terms = {kind.__name__: f"--problem {name}" for name, kind in PROBLEMS.items()}
    for part, path in ("train", args.train), ("test", args.test or args.train):
        terms |= {f"x_{part}": path, f"y_{part}": f"the label column of {path}"}
    try:
        yield
    except ValueError as error:
        raise ValueError(re.sub(r"\w+", lambda w: terms.get(w[0], w[0]), str(error))) from error


def _report(results: sl.Comparison, out: Path | None, figures: Figures) -> int:
    """Print the table and write the files. Neither is lost if the other fails."""
    try:
        print(results, flush=True)
    finally:
        if out is not None and results:
            results.save(out / "results.json")
            results.to_csv(out / "results.csv")
            _draw(figures, out)
            names = ", ".join(["results.json", "results.csv", *(f"{n}.png" for n in figures)])
            _tell(f"wrote to {out}: {names}")
    if results.interrupted:
        return _INTERRUPTED
    return 0 if results else _FAILED


def _draw(figures: Figures, out: Path) -> None:
    from matplotlib import pyplot

    pyplot.switch_backend("Agg")  # Whatever the user's settings, no display is needed.
    for name, draw in figures.items():
        figure = draw().figure
        figure.savefig(out / f"{name}.png", dpi=150, bbox_inches="tight")
        pyplot.close(figure)
