"""One compiled SAGA epoch at batch size 1 against scikit-learn's, and the first compilation."""

import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse

import sgdlib_torch as sl

from .measure import in_new_process, print_table, take_turns, threads, timed
from .peers import scikit_learn
from .workloads import WORKLOADS, Workload

#: An l1 at which some of the weights are zero and many are not.
L1 = {"a9a-l2": 1e-3, "text-l2": 1e-5, "tall-l2": 1e-3, "wide-l2": 3e-4}


def _ours(workload: Workload, epochs: int) -> None:
    options = {"batch_size": 1, "tol": 0, "max_epoch": epochs, "record_every": epochs}
    sl.solve(workload.problem(), "SAGA", **options)


def _theirs(workload: Workload, epochs: int) -> None:
    scikit_learn(workload, 0.0, 1, solver="saga", max_iter=epochs)


def _per_epoch(run: Callable[[Workload, int], None], workload: Workload, more: int) -> float:
    """From the difference between two runs, so that neither side's set-up counts."""
    return (timed(lambda: run(workload, 1 + more))[0] - timed(lambda: run(workload, 1))[0]) / more


def _rows() -> Iterator[tuple]:
    for name, l1 in L1.items():
        try:
            ridge = WORKLOADS[name]()
        except FileNotFoundError as error:
            print(f"{name} is left out. {error}", file=sys.stderr)
            continue
        for penalty, workload in ("L2", ridge), ("L1", ridge._replace(l2=0.0, l1=l1)):
            # Here scikit-learn's first epoch takes seconds, whose noise must not swamp the rest.
            slow = penalty == "L1" and name == "text-l2"
            more = 40 if name == "a9a-l2" else 12 if slow else 6
            with threads(1):
                runs = {run: partial(_per_epoch, run, workload, more) for run in (_ours, _theirs)}
                ours, theirs = take_turns(runs, 3 if slow else 5).values()
            yield name.removesuffix("-l2"), penalty, 1e3 * ours, 1e3 * theirs, theirs / ours


def main() -> None:
    print_table(["data", "penalty", "ours, ms", "scikit-learn, ms", "lead"], _rows())


def _first_and_second_call(solver: str, sparse: bool, l1: float) -> tuple[float, float]:
    x = np.random.default_rng(0).normal(size=(200, 30))
    x, y = scipy.sparse.csr_array(x * (x > 1)) if sparse else x, x[:, 0] > 0

    def call() -> None:
        sl.solve(sl.LogisticRegression(x, y, l2=0.01, l1=l1), solver, max_epoch=1)

    return timed(call)[0], timed(call)[0]


def compilation() -> None:
    def rows() -> Iterator[tuple]:
        cases = [("SAGA", False, 0.0), ("SAGA", True, 0.0), ("SVRG", True, 0.01)]
        for solver, sparse, l1 in [*cases, ("auto", False, 0.0), ("auto", True, 0.01)]:
            with tempfile.TemporaryDirectory() as cache:
                os.environ["NUMBA_CACHE_DIR"] = cache
                calls = [in_new_process(_first_and_second_call, solver, sparse, l1) for _ in "12"]
                del os.environ["NUMBA_CACHE_DIR"]
            data = ("sparse" if sparse else "dense") + (", L1" if l1 else ", L2")
            yield solver, data, *(first - second for first, second in calls)

    print_table(["solver", "problem", "first ever call, s", "first in a later process, s"], rows())
