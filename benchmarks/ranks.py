"""Two one-thread ranks against one, on a sharded solve and on a benchmark.

``python -m benchmarks.ranks traffic`` counts each solver's communication instead, and ``tiny``
checks the two races on small sizes.
"""

import os
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch.distributed as dist
from torch import Tensor, multiprocessing

import sgdlib_torch as sl
from sgdlib_torch.planning.solvers import SOLVERS
from sgdlib_torch.runner.ranks import Ranks

from .measure import timed
from .sweeps import network
from .workloads import tall_l2

RANKS, TURNS = 2, 2
ROWS, FEATURES, BATCH, EPOCHS = 10_000, 100, 100, 5  # For counting the traffic.
_SHARDED = {"auto": {}, "Subsampled-Newton": {}, "L-BFGS": {"max_epoch": 25}}
_THREADS = [f"{library}_NUM_THREADS" for library in ("OMP", "MKL", "OPENBLAS", "NUMBA")]


def _launch(work: Callable[[int], list[str]]) -> None:
    """Run ``work`` on gloo ranks over loopback, and print the lines that the first returns."""
    interface = "lo0" if sys.platform == "darwin" else "lo"
    variables = dict.fromkeys(_THREADS, "1") | {"GLOO_SOCKET_IFNAME": interface}
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, variables):
        multiprocessing.spawn(_rank, (work, Path(folder)), RANKS)
        print(Path(folder, "lines").read_text())


def _rank(rank: int, work: Callable[[int], list[str]], folder: Path) -> None:
    store = dist.FileStore(str(folder / "store"), RANKS)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=RANKS)
    lines = work(rank)
    if rank == 0:
        (folder / "lines").write_text("\n".join(lines))
    dist.destroy_process_group()


def _row(*cells: Any) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def _alone_then_together(rank: int, work: Callable[[bool], Any]) -> list[tuple[float, Any]]:
    """The seconds and the answer of the first rank by itself, and of all."""
    alone = timed(partial(work, False)) if rank == 0 else (0.0, None)
    dist.barrier()
    return [alone, timed(partial(work, True))]


def _sharded(rank: int, rows: int = 1_500_000) -> list[str]:
    whole = tall_l2(rows)
    shard = whole._replace(x=whole.x[rank::RANKS].copy(), y=whole.y[rank::RANKS].copy())
    whole = whole if rank == 0 else shard

    def solve(solver: str, distributed: bool) -> sl.Result:
        """From arrays to the solution, so that no turn gains from what a problem has cached."""
        problem, budget = (shard if distributed else whole).problem(), _SHARDED[solver]
        return sl.solve(problem, solver, distributed=distributed, **budget)

    lines = [
        f"A sharded solve: tall-l2 with {rows:,} rows, one thread a rank; best of {TURNS}.\n",
        _row("asked for", "ranks", "solver", "iterations", "cost", "seconds", "speed-up"),
        "|---|---:|---|---:|---:|---:|---:|",
    ]
    for solver in _SHARDED:
        turns = [_alone_then_together(rank, partial(solve, solver)) for _ in range(TURNS)]
        best = [min(runs, key=lambda run: run[0]) for runs in zip(*turns, strict=True)]
        for ranks, (seconds, result) in zip((1, RANKS), best, strict=True) if rank == 0 else ():
            about = result.solver, result.history["epoch"][-1], f"{whole.cost(result.w):.12f}"
            lines.append(
                _row(solver, ranks, *about, f"{seconds:.2f}", f"{best[0][0] / seconds:.2f}")
            )
    return lines


def _shared_out(rank: int, epochs: int = 40) -> list[str]:
    problems = {f"{rows} rows": partial(network, "cpu", rows) for rows in range(1536, 511, -256)}
    solvers = ["oLBFGS-Lim", "SVRG", "Adam", "SAGA", "SGD"]
    run = partial(sl.benchmark, problems, solvers, tune=True, seeds=5, batch_size=16)
    run(max_epoch=1, tune=False, seeds=2)  # Imports and kernels, on both ranks.
    (slow, one), (fast, two) = _alone_then_together(
        rank, lambda distributed: run(max_epoch=epochs, distributed=distributed)
    )
    if rank != 0:
        return []
    first, second = ([x | {"time": 0} for x in b.to_records(history=True)] for b in (one, two))
    same = "yes" if repr(first) == repr(second) else "NO"
    return [
        f"\nsl.benchmark of {len(solvers)} tuned solvers on {len(problems)} networks.\n",
        _row("one rank, s", f"{RANKS} ranks, s", "speed-up", "same records"),
        "|---:|---:|---:|---|",
        _row(f"{slow:.1f}", f"{fast:.1f}", f"{slow / fast:.2f}", same),
    ]


def _count(rank: int) -> list[str]:
    data, sent, original = sl.data.make_logistic(ROWS, FEATURES, seed=0), [], Ranks.sum
    problem = sl.LogisticRegression(data.x_train[rank::RANKS], data.y_train[rank::RANKS], l2=1e-4)

    def counted(team: Ranks, values: Tensor) -> Tensor:
        sent.append(values.nbytes)
        return original(team, values)

    def totals(solver: str, **options: Any) -> tuple[np.ndarray, sl.Result]:
        sent.clear()
        with mock.patch.object(Ranks, "sum", counted):
            result = sl.solve(problem, solver, batch_size=BATCH, distributed=True, **options)
        return np.array([len(sent), sum(sent)]), result

    lines = [
        _row("solver", "set-up rounds", "rounds an epoch", "kB an epoch"),
        "|---|---:|---:|---:|",
    ]
    for name in (solver.name for solver in SOLVERS if solver.has_step):
        before, after = (totals(name, max_epoch=epochs, tol=0)[0] for epochs in (0, EPOCHS))
        rounds, size = (after - before) / EPOCHS
        lines.append(_row(name, before[0], f"{rounds:.1f}", f"{size / 1e3:.1f}"))
    (rounds, size), result = totals("auto")
    return [*lines, f'\n"auto" in all: {rounds} rounds and {size / 1e3:.0f} kB for {result}']


def main() -> None:
    _launch(_sharded)
    _launch(_shared_out)


if __name__ == "__main__":
    if sys.argv[1:] == ["traffic"]:
        _launch(_count)
    elif sys.argv[1:] == ["tiny"]:
        _launch(partial(_sharded, rows=4000))
        _launch(partial(_shared_out, epochs=1))
    else:
        main()
