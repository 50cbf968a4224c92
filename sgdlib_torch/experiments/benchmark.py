"""Running several solvers on several problems, in one process or shared among ranks."""

import hashlib
import itertools
import os
import platform
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from tqdm import tqdm

from ..common.checks import check, one_of, optional
from ..common.modules import seeded
from ..common.samples import has_peers
from ..planning.shards import check_problem
from ..planning.solve import warn_of_trouble
from ..problems import Problem
from ..problems.oracle import oracle_of
from ..runner.checkpoint import CheckpointError
from ..runner.files import PathLike, from_json, to_json
from ..runner.fingerprint import contents_of, digest_of
from ..runner.mapping.compiling import Compiler
from ..runner.ranks import Team, launched, team_for
from ..runner.results import Comparison, comparison_from, saved_form
from ..runner.settings import Settings
from .compare import Race, check_repeats, lower_f_opt, worst_runs
from .entries import Entries, Solvers, entries_of
from .summary import Benchmark

Source = Problem | Callable[[], Problem]
#: A rank that has run out of work waits for the others' last runs, which may be long.
PATIENCE = 86_400.0
_UNLIKE = (
    "The ranks hold different data or starts for it. Give each the whole problem, and seed "
    "whatever draws it."
)
_CPU, _calls = torch.device("cpu"), itertools.count()


def benchmark(
    problems: Mapping[str, Source],
    solvers: Solvers,
    *,
    tune: bool = False,
    seeds: int = 1,
    distributed: bool | None = None,
    timeout: float = PATIENCE,
    **options: Any,
) -> Benchmark:
    """Compare solvers on each of several problems.

    >>> import sgdlib_torch as sl
    >>> def ridge():
    ...     data = sl.data.make_regression(200, 3, seed=0)
    ...     return sl.LinearRegression(data.x_train, data.y_train)
    >>> benchmark({"ridge": ridge}, ["SVRG", "SAGA"])["ridge"]["SAGA"].status
    'converged'

    A problem that cannot be built is listed in the result's ``failures``, and the rest go on.
    Ctrl-C ends the benchmark and keeps what has run.

    Args:
        problems: A dict from names to problems, or to functions that build one when its turn
            comes. Such a function runs with torch's generator seeded by ``seed``.
        solvers, tune, seeds: As for ``compare``.
        distributed: Whether the ranks share out the work, each taking one solver on one whole
            problem at a time. By default they do under ``torchrun``, or if there is a process
            group. Every rank must then make the same call, and gets all the results.
        timeout: The seconds that a rank waits for the others.
        **options: As for ``compare``. A benchmark resumes from its ``checkpoint`` folder.
    """
    check_repeats(tune, seeds)
    check("distributed", distributed, optional(one_of(False, True)))
    sources, entries = _named(problems), entries_of(solvers, options)
    if distributed is None:
        distributed = has_peers() or launched("WORLD_SIZE", 1) > 1
    team = team_for(distributed, _CPU, Settings(timeout=timeout).timeout)
    facts = {"the problems": list(sources), "the solvers": list(entries), "tune": tune}
    plain = {k: v for k, v in options.items() if isinstance(v, int | float) and k != "verbose"}
    facts |= {"seeds": seeds, **plain}
    team.agree({name: str(fact) for name, fact in facts.items()}, "Give every rank the same.")

    worker = _Worker(sources, entries, options, tune, seeds)
    with team.together():
        worker.work(team)
    bench = _merged(worker.gathered(team), list(sources), list(entries))
    for name, comparison in bench.items():
        for label, worst in worst_runs(comparison).items():
            warn_of_trouble(worst, f"{label} on {name}", entries[label][1], team)
    return bench


def folder_of(name: str, checkpoints: PathLike) -> Path:
    """Where a problem's checkpoints lie. Its name may be any text."""
    return Path(checkpoints, hashlib.blake2b(ascii(name).encode(), digest_size=8).hexdigest())


def _named(problems: Any) -> dict[str, Source]:
    if not isinstance(problems, Mapping):
        raise TypeError(
            f"benchmark takes a dict from names to problems, not a {type(problems).__name__}. "
            "For one problem, use compare."
        )
    sources = {str(name): source for name, source in problems.items()}
    if not sources or len(sources) < len(problems):
        raise ValueError("benchmark needs one or more problems, each with a name of its own.")
    for name, source in sources.items():
        if not callable(source):
            raise TypeError(
                f"{name!r} must be a Problem or a function that returns one, not a "
                f"{type(source).__name__}. For a file, write a function that reads it."
            )
    return sources


@dataclass
class _Share:
    """What one rank did. ``digests`` show that all ranks built the same problem."""

    comparisons: dict[str, Comparison] = field(default_factory=dict)
    digests: dict[str, str] = field(default_factory=dict)
    inexact: set[str] = field(default_factory=set)
    failures: dict[str, str] = field(default_factory=dict)
    devices: set[str] = field(default_factory=set)
    interrupted: bool = False


class _Worker:
    """Takes the next solver on the next problem until none is left. It holds one problem."""

    def __init__(
        self,
        sources: dict[str, Source],
        entries: Entries,
        options: dict[str, Any],
        tune: bool,
        seeds: int,
    ) -> None:
        self.sources, self.entries, self.options = sources, entries, options
        self.tune, self.seeds, self.share, self.compiler = tune, seeds, _Share(), Compiler()

    def work(self, team: Team) -> None:
        tasks = list(itertools.product(self.sources, self.entries))
        shown = self.options.get("verbose") == 1 and team.rank == 0
        with tqdm(total=len(tasks), unit="solver", disable=not shown) as bar:

            def mine() -> Iterator[tuple[str, str]]:
                for ticket in itertools.takewhile(len(tasks).__gt__, _tickets(team)):
                    bar.update(ticket - bar.n)
                    yield tasks[ticket]
                bar.update(len(tasks) - bar.n)

            try:
                for name, own in itertools.groupby(mine(), lambda task: task[0]):
                    bar.set_description_str(name)
                    self._compare(name, (label for _, label in own), team, bar.set_postfix_str)
            except KeyboardInterrupt:
                self.share.interrupted = True

    def _compare(
        self, name: str, labels: Iterator[str], team: Team, show: Callable[[str], None]
    ) -> None:
        try:
            race = self._race(name, team)
        except Exception as error:
            explained = isinstance(error, ValueError | OSError)
            self.share.failures[name] = f"{type(error).__name__}: " * (not explained) + str(error)
            return
        self.share.comparisons[name] = race.comparison
        for label in labels:
            solver, options = self.entries[label]
            if options.get("verbose") == 1:
                options = options | {"verbose": 0}
            if options.get("checkpoint") is not None:
                options = options | {"checkpoint": folder_of(name, options["checkpoint"])}
            try:
                race.run(label, solver, options, show)
            except CheckpointError as error:  # Like any bad file, it must not end the rest.
                race.comparison.failures[label] = str(error)
            except KeyboardInterrupt:
                race.comparison.interrupted = True
                raise

    def _race(self, name: str, team: Team) -> Race:
        problem: Any = self.sources[name]
        if not isinstance(problem, Problem):
            with seeded(self.options.get("seed", 0), _CPU):
                problem = problem()
        check_problem(problem)
        race = Race(problem, Team(), self.options, self.tune, self.seeds)
        oracle, race.compiler = oracle_of(problem), self.compiler
        self.share.devices.add(_device_name(oracle.params[0].device))
        if team.size > 1:
            self.share.digests[name] = digest_of([*contents_of(oracle).items(), oracle.current()])
        race.find_f_opt(f"the optimal cost of {name}")
        if not race.exact:
            self.share.inexact.add(name)
        return race

    def gathered(self, team: Team) -> list[_Share]:
        """Every rank's share. Results travel in their saved form: an option may be a lambda."""
        if team.size == 1:
            return [self.share]
        texts = {name: to_json(saved_form(c)) for name, c in self.share.comparisons.items()}
        shares = []
        for parts, theirs in team.gather((vars(self.share) | {"comparisons": {}}, texts)):
            found = {name: comparison_from(from_json(text)) for name, text in theirs.items()}
            shares.append(_Share(**parts | {"comparisons": found}))
        return shares


def _tickets(team: Team) -> Iterator[int]:
    """0, 1, 2 and so on, each to the rank that asks first."""
    if team.size == 1:
        return itertools.count()
    store, key = dist.distributed_c10d._get_default_store(), f"sgdlib tickets {next(_calls)}"
    return iter(lambda: store.add(key, 1) - 1, None)


def _merged(shares: list[_Share], names: list[str], labels: list[str]) -> Benchmark:
    bench = Benchmark(interrupted=any(share.interrupted for share in shares))
    bench.machine = _machine(set().union(*(share.devices for share in shares)), len(shares))
    for name in names:
        parts = [share.comparisons[name] for share in shares if name in share.comparisons]
        why = next((share.failures[name] for share in shares if name in share.failures), None)
        if len({share.digests[name] for share in shares if name in share.digests}) > 1:
            parts, why = [], _UNLIKE
        if why is not None:
            bench.failures[name] = why
        if not parts:
            continue
        bench.comparisons[name] = comparison = Comparison(
            {label: part.runs[label] for label in labels for part in parts if label in part.runs},
            {k: part.failures[k] for k in labels for part in parts if k in part.failures},
            parts[0].f_opt,
            any(part.interrupted for part in parts),
        )
        if any(name in share.inexact for share in shares):
            lower_f_opt(comparison)
    return bench


def _device_name(device: torch.device) -> str:
    return torch.cuda.get_device_name(device) if device.type == "cuda" else device.type


def _machine(devices: set[str], ranks: int) -> dict[str, str]:
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        described = Path("/proc/cpuinfo").read_text().split("model name")[1]
        processor = described.splitlines()[0].lstrip("\t :")
    machine = {
        "processor": f"{processor}, {os.cpu_count()} cores",
        "devices": ", ".join(sorted(devices)),
        "processes": str(ranks),
        "threads in each": str(torch.get_num_threads()),
        "system": f"{platform.system()} {platform.machine()}",
        "Python": platform.python_version(),
    }
    for package in "sgdlib-torch", "torch", "numpy", "numba":
        with suppress(metadata.PackageNotFoundError):
            machine[package] = metadata.version(package)
    return machine
