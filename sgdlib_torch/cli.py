"""The ``sgdlib`` command."""

import argparse
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import torch
from tqdm import tqdm

import sgdlib_torch as sl

from .optim.checks import COUNT, NON_NEGATIVE, POSITIVE, WHOLE, Rule
from .runner.checkpoint import CheckpointError
from .runner.objective import align
from .runner.preparation import KERNELS
from .runner.settings import Settings
from .runner.solvers import SOLVERS, find_solver, is_auto
from .runner.team import Team, team_for

_PROBLEMS = {
    "logistic": sl.LogisticRegression,
    "linear": sl.LinearRegression,
    "svm": sl.LinearSVM,
    "softmax": sl.SoftmaxRegression,
}
_READING = "target drop drop_missing header decimal text_labels index_base encoding"
_RUNNING = "lr batch_size max_epoch tune seeds seed"
_CHECKPOINT_NAME = re.compile(r"\.?[0-9a-f]{16}(-short)?\.pt(\.\w+\.partial)?")
_FAILED, _MISUSED, _INTERRUPTED, _UNREAD = 1, 2, 130, 141

Figures = dict[str, Callable[[], Any]]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    try:
        args = _parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    args.team = Team()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", RuntimeWarning)
            warnings.showwarning = lambda message, *_, **__: _tell(f"warning: {message}")
            code = args.run(args) if args.run is _compare or _launched("RANK", 0) == 0 else 0
        sys.stdout.flush()
        return int(code)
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


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        if _launched("LOCAL_RANK", 0) == 0:
            _tell(f"error: {message}. See `{self.prog} --help`.")
        raise SystemExit(_MISUSED)


def _number(kind: type, rule: Rule) -> dict[str, Any]:
    def parse(text: str) -> Any:
        with suppress(ValueError):
            if rule[0](value := kind(text)):
                return value
        raise argparse.ArgumentTypeError(f"it must be {rule[1]}, not {text!r}")

    return {"type": parse, "metavar": "N" if kind is int else "X"}


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="sgdlib", description="Compare stochastic solvers on your data.")
    parser.add_argument("--version", action="version", version=f"sgdlib-torch {sl.__version__}")
    commands = parser.add_subparsers(required=True, metavar="{demo,solvers,compare}")

    def command(name: str, run: Callable[[argparse.Namespace], int], text: str) -> Any:
        added = commands.add_parser(name, help=text, description=f"{text.capitalize()}.")
        added.set_defaults(run=run)
        return added

    demo = command("demo", _demo, "run the paper's tour on generated data")
    demo.add_argument(
        "--out", type=Path, default="sgdlib-demo", metavar="DIR", help="default: %(default)s"
    )
    command("solvers", _solvers, "list the solvers")
    compare = command("compare", _compare, "compare solvers on a data file")
    real, count = _number(float, NON_NEGATIVE), _number(int, COUNT)
    whole, switch = _number(int, WHOLE), {"action": "store_true"}
    several = {"nargs": "+", "action": "extend", "metavar": "NAME"}

    add = compare.add_argument_group("the problem").add_argument
    add("train", metavar="TRAIN", help="a LIBSVM, CSV/TSV or npz file, compressed or not")
    add("--test", metavar="FILE", help="a test set in the same format")
    add("--problem", choices=_PROBLEMS, default="logistic", help="default: %(default)s")
    add("--l2", **real, help="the weight of |w|^2 / 2; default: 0.1, or 0 with --l1")
    add("--l1", **real, help="the weight of |w|_1")
    add("--intercept", **switch, help="fit an intercept, which is not regularized")

    add = compare.add_argument_group("the runs").add_argument
    add("--solvers", **several, help="names from `sgdlib solvers`, or all; default: SGD SVRG SAGA")
    add("--lr", **real, help="the step size; default: derived for each solver")
    add("--batch-size", **count, help="default: 10, or more for a large file")
    add("--max-epoch", **whole, help="default: 100")
    add("--tune", **switch, help="search for each solver's step size")
    add("--seeds", **count, help="repeat each run with this many seeds")
    add("--seed", **whole, help="the first seed; default: 0")
    add("--device", default="cpu", metavar="D", help="cpu (the default), cuda or cuda:N")
    add("--out", type=Path, metavar="DIR", help="save results and figures; resume after a kill")
    waiting = "under torchrun, the seconds that a rank waits for the others; default: %(default)g"
    add("--timeout", **_number(float, POSITIVE), default=Settings.timeout, help=waiting)

    add = compare.add_argument_group("reading the files").add_argument
    add("--target", metavar="NAME", help="a table's label column, by name or number; default: last")
    add("--drop", **several, help="a table's columns to leave out")
    add("--drop-missing", **switch, help="leave out a table's rows that have missing cells")
    add("--header", action=argparse.BooleanOptionalAction, help="whether a table has a header")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a table's decimal mark: . or ,")
    add("--text-labels", **switch, help="read a table's labels as text")
    add("--index-base", type=int, choices=[0, 1], help="the first LIBSVM index")
    add("--encoding", metavar="NAME", help="a legacy code page, such as cp1252")
    return parser


def _given(args: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: value for name in names.split() if (value := getattr(args, name)) is not None}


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
        results = sl.compare(problem, solvers, verbose=1, **options, **_given(args, _RUNNING))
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
        data = sl.data.load(args.train, args.test, shard=shard, **_given(args, _READING))
    assert data.x_train is not None
    rows, features = int(team.add(data.x_train.shape[0])[0]), data.x_train.shape[1]
    if rows < team.size:
        raise ValueError(f"{args.train} has {rows} rows for {team.size} ranks. Start fewer ranks.")
    has_test = data.x_test is not None and data.x_test.shape[0] > 0
    test = (data.x_test, data.y_test) if has_test else (None, None)
    build = partial(_PROBLEMS[args.problem], l2=args.l2, l1=args.l1, intercept=args.intercept)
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
    terms = {kind.__name__: f"--problem {name}" for name, kind in _PROBLEMS.items()}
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
