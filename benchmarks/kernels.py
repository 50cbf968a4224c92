"""Every stochastic solver on both backends: a step, a tuned comparison, and the compilation."""

import io
import os
import tempfile
from contextlib import redirect_stderr
from functools import partial

import numpy as np

import sgdlib_torch as sl
from sgdlib_torch.planning.solvers import SOLVERS

from .measure import in_new_process, print_table, take_turns, timed

ROWS, FEATURES, BATCH, EPOCHS = 3000, 70, 10, 4
STOCHASTIC = [solver.name for solver in SOLVERS if solver.has_step and not solver.full_batch]


def _problem() -> sl.LogisticRegression:
    """Correlated features and a weak penalty, so that no solver is done within a few epochs."""
    random = np.random.default_rng(0)
    x = random.normal(size=(ROWS, FEATURES)) * np.geomspace(1, 0.02, FEATURES)
    x = x @ np.linalg.qr(random.normal(size=(FEATURES, FEATURES))).Q
    y = x @ random.normal(size=FEATURES) + random.logistic(size=ROWS) > 0
    return sl.LogisticRegression(x, y, l2=1e-4)


def _epoch(problem: sl.Problem, solver: str, backend: str) -> float:
    """The mean time of the epochs after the first, with all their work besides the steps.

    Coins and early ends make epochs differ, so both backends must run the same ones.
    """
    options = {"batch_size": BATCH, "max_epoch": 1 + EPOCHS, "tol": 0, "backend": backend}
    times = sl.solve(problem, solver, **options).history["time"]
    return (times[-1] - times[1]) / EPOCHS


def _compare_all() -> float:
    return timed(lambda: sl.compare(_problem(), "all", max_epoch=4, batch_size=BATCH))[0]


def _compiling() -> tuple[float, str]:
    """What the first comparison in a process takes beyond the second, and what they say."""
    with redirect_stderr(io.StringIO()) as said:
        return _compare_all() - _compare_all(), said.getvalue().strip() or "nothing"


def main() -> None:
    problem, seconds = _problem(), {}

    def row(solver: str) -> tuple:
        runs = {name: partial(_epoch, problem, solver, name) for name in ("torch", "compiled")}
        slow, fast = seconds[solver] = tuple(take_turns(runs, 5).values())
        return solver, 1e3 * slow, 1e3 * fast, slow / fast

    header = ["solver", "torch, ms an epoch", "compiled, ms an epoch", "ratio"]
    print_table(header, map(row, STOCHASTIC))

    tune = partial(sl.compare, problem, STOCHASTIC, tune=True, max_epoch=20, batch_size=BATCH)
    tuned, svrg = timed(tune)[0], seconds["SVRG"][0]
    with tempfile.TemporaryDirectory() as cache:
        os.environ["NUMBA_CACHE_DIR"] = cache
        (compiling, first), (loading, later) = (in_new_process(_compiling) for _ in range(2))
        del os.environ["NUMBA_CACHE_DIR"]
    work = {
        f"tuning all {len(STOCHASTIC)} for 20 epochs": tuned,
        'compiling for compare(problem, "all")': compiling,
        "loading that in a later process": loading,
    }
    print()
    rows = [(name, time, time / svrg) for name, time in work.items()]
    print_table(["work", "s", "epochs of SVRG on torch"], rows)
    print(f"\nThe first process said: {first}\n\nThe later one said: {later}")
