"""``solve(problem)`` against the peers: the time from arrays to a relative gap of 1e-8."""

import contextlib
import math
import multiprocessing
import os
import signal
import statistics
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import sgdlib_torch as sl

from .corpus import RECORDS
from .measure import print_table, take_turns, threads, timed
from .peers import Fit, ours, peers_for
from .workloads import Workload

GAP = 1e-8
#: A peer leaves the heats once a single fit takes this many times the leading peer's best.
PATIENCE = 3
FINALISTS = 3
THREADS = sorted({1, os.cpu_count() or 1})


class Entry(NamedTuple):
    seconds: float
    tol: float
    threads: int


class Outcome(NamedTuple):
    workload: str
    solver: str
    seconds: float
    peer: str
    peer_seconds: float
    default_seconds: float

    @property
    def lead(self) -> float:
        return self.peer_seconds / self.seconds


def _attempt(fit: Fit, workload: Workload, tol: float, count: int, limit: float = 0) -> tuple:
    """The seconds, and the cost reached. Past a ``limit``, the alarm ends this process."""
    with threads(count):
        signal.setitimer(signal.ITIMER_REAL, limit)
        seconds, w = timed(lambda: fit(workload, tol, count))
        signal.setitimer(signal.ITIMER_REAL, 0)
        return seconds, workload.cost(w)  # In here, so that no thread spins into the next turn.


def _heat(fit: Fit, workload: Workload, goal: float, count: int, limit: float) -> Entry | None:
    """The loosest tolerance that reaches the goal, to a quarter of a decade."""
    labels = np.unique(workload.y) if workload.loss in ("logistic", "svm", "softmax") else []
    first = np.arange(min(40, len(workload.y)))
    few = np.concatenate([first, *(np.flatnonzero(workload.y == y)[:20] for y in labels)])
    fit(workload._replace(x=workload.x[few], y=workload.y[few], l2=workload.l2 and 0.1), 0.1, count)
    best = None
    for tol in 10.0 ** -np.arange(14):
        seconds, cost = _attempt(fit, workload, float(tol), count, limit)
        if cost <= goal:
            best = Entry(seconds, float(tol), count)
            break
    for factor in (10**0.5, 10**0.25) if best else ():
        seconds, cost = _attempt(fit, workload, best.tol * factor, count, limit)
        best = Entry(seconds, best.tol * factor, count) if cost <= goal else best
    return best


def _heats(workload: Workload, fits: dict[str, Fit], goal: float, limit: float) -> dict[str, Entry]:
    """Each peer's best setting, found in a process that can be ended when it overruns."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])
    entries: dict[str, Entry] = {}
    for name, fit in fits.items():
        overrun = contextlib.suppress(BrokenExecutor, MemoryError)
        with ProcessPoolExecutor(1, context) as pool, overrun:
            if entry := pool.submit(_heat, fit, workload, goal, THREADS[-1], limit).result():
                entries[name], limit = entry, min(limit, PATIENCE * entry.seconds + 0.3)
        found = f"{entries[name].seconds:.3g} s" if name in entries else "out"
        print(f"  {name}: {found}", file=sys.stderr)
    return entries


def _final(fit: Fit, workload: Workload, goal: float, tol: float, count: int) -> float:
    seconds, cost = _attempt(fit, workload, tol, count)
    if cost < goal - 1.1 * GAP * abs(goal):
        raise SystemExit("A contender got below the supposed optimum")
    return seconds if cost <= goal else math.inf


def _finalists(
    name: str, workload: Workload, fits: dict[str, Fit], goal: float, limit: float
) -> dict[str, float]:
    """The fastest peers and their tolerances: those on record with the corpus, or from heats."""
    recorded = RECORDS.get(name, {}).get("peers")
    if (
        recorded is not None
        and recorded.keys() <= fits.keys()
        and all(
            _final(fits[peer], workload, goal, tol, 1) < math.inf for peer, tol in recorded.items()
        )
    ):
        return recorded
    entries = _heats(workload, fits, goal, limit)
    return {
        peer: entries[peer].tol for peer in sorted(entries, key=entries.__getitem__)[:FINALISTS]
    }


def race(name: str, workload: Workload, device: str, peers: list[str]) -> Outcome:
    us = partial(ours, device)
    fits = {peer: fit for peer, fit in peers_for(workload).items() if not peers or peer in peers}
    # Were this short of the optimum, a peer would get below it, which `_final` checks.
    optimum = workload.cost(workload.problem().calc_solution().numpy())
    goal = optimum + GAP * abs(optimum)
    own = _heat(us, workload, goal, 1, 0)
    if own is None:
        raise SystemExit(f"{name}: solve did not reach the gap")
    finalists = _finalists(name, workload, fits, goal, 30 * own.seconds + 1)
    settings = {peer: (fits[peer], tol) for peer, tol in finalists.items()}
    settings |= {"ours": (us, own.tol), "default": (us, 1e-8)}
    contenders = {
        (who, count): partial(_final, fit, workload, goal, tol, count)
        for who, (fit, tol) in settings.items()
        for count in THREADS
    }
    medians = take_turns(contenders, 3 if own.seconds > 0.1 else 5 if own.seconds > 0.02 else 9)
    seconds = {who: min(medians[who, count] for count in THREADS) for who in settings}
    peer = min(finalists, key=seconds.__getitem__, default="none")
    solver = sl.solve(workload.problem().to(device), max_epoch=0).solver
    return Outcome(
        name, solver, seconds["ours"], peer, seconds.get(peer, math.nan), seconds["default"]
    )


def draw(outcomes: list[Outcome], path: Path) -> None:
    figure = Figure(figsize=(7, 0.8 + 0.26 * len(outcomes)), layout="constrained")
    ax = figure.subplots()
    bars = ax.barh([o.workload for o in outcomes], [o.lead for o in outcomes], 0.6, color="#0072b2")
    ax.bar_label(bars, [f"{o.lead:.1f}x {o.peer}" for o in outcomes], padding=4, fontsize=9)
    ax.axvline(1, color="0.2", linewidth=0.8, linestyle="--")
    ax.set_xscale("log")
    ax.set_xlim(0.5, 8 * max(1, *(o.lead for o in outcomes)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xlabel("Fastest peer's time / ours, to a relative gap of 1e-8")
    ax.spines[["top", "right"]].set_visible(False)
    ax.invert_yaxis()
    figure.savefig(path, dpi=150)


def main(
    device: str, figure: Path, workloads: dict[str, Callable[[], Workload]], peers: list[str]
) -> None:
    outcomes: list[Outcome] = []

    def rows() -> Iterator[tuple]:
        for name, make in workloads.items():
            try:
                outcomes.append(o := race(name, make(), device, peers))
            except FileNotFoundError as error:
                print(f"{name} is left out. {error}", file=sys.stderr)
            else:
                yield *o[:2], 1e3 * o.seconds, o.peer, 1e3 * o.peer_seconds, o.lead, 1e3 * o[-1]

    header = "workload", "auto chose", "ours, ms", "fastest peer", "its ms", "lead"
    print_table([*header, "ours at the default tol, ms"], rows())
    if raced := [o for o in outcomes if math.isfinite(o.lead)]:
        mean, least = statistics.geometric_mean(o.lead for o in raced), min(o.lead for o in raced)
        print(f"\nGeometric mean lead: {mean:.2f}; the least: {least:.2f}")
        draw(raced, figure)
