"""The performance profile of Dolan and Moré (2002)."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullLocator

from ..experiments.summary import GAP, Benchmark
from ._canvas import Canvas

_EFFORTS = {"time": "Time", "grad_calc_count": "Gradients", "epoch": "Epochs"}


def performance_profile(
    bench: Benchmark, x: str = "time", gap: float = GAP, ax: Axes | None = None
) -> Axes:
    """Draw the share of the problems that each solver solves within a factor of the best effort.

    A curve starts at the share on which its solver is the best, and ends at the share that it
    solves at all. A problem that none solves counts against all. Times compare only within a
    backend, so if there are several, each curve names its own.

    Args:
        x: The effort: "time", "grad_calc_count" or "epoch". See ``Benchmark.effort``.
        gap: A problem is solved once the cost is within this of the optimum.
    """
    if not isinstance(bench, Benchmark):
        raise TypeError(f"Give what sl.benchmark returns, not a {type(bench).__name__}.")
    efforts = list(bench.effort(x, gap).values())
    if not any(comparison.runs for comparison in bench.values()):
        raise ValueError("There is no result to draw. Print the benchmark to see what failed.")
    spent = np.array([list(by_label.values()) for by_label in efforts])
    best = spent.min(axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):  # A start may be within the gap.
        ratios = np.where(np.isinf(spent), np.inf, np.where(spent == best, 1.0, spent / best))
    end = max(2.0, ratios[np.isfinite(ratios)].max(initial=1.0) ** 1.15)

    backends = {
        label: {run.backend for part in bench.values() for run in part.runs.get(label, ())}
        for label in efforts[0]
    }
    marked = x == "time" and len(set().union(*backends.values())) > 1
    canvas = Canvas(ax, spent.shape[1])
    ax = canvas.ax
    for index, (label, own) in enumerate(zip(efforts[0], ratios.T, strict=True)):
        factors = np.unique([1.0, *own[np.isfinite(own)], end])
        shares = (own <= factors[:, None]).mean(axis=1)
        look = {"drawstyle": "steps-post", "markevery": None, "clip_on": False}
        # Curves often coincide, so each is narrower than those that it may cover.
        width = 2.6 - 1.7 * index / max(1, spent.shape[1] - 1)
        mark = f" ({', '.join(sorted(backends[label]))})" if marked and backends[label] else ""
        canvas.name(canvas.line(index, factors, shares, lw=width, **look), label + mark)
    ax.set_xscale("log", base=2 if end < 100 else 10)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.xaxis.set_minor_locator(NullLocator())
    ax.set(xlim=(1, end), ylim=(-0.03, 1.03))
    ax.set_xlabel(f"{_EFFORTS[x]} to a gap of {gap:g}, over the best solver's")
    ax.set_ylabel(f"Share of the {len(spent)} problems" if len(spent) > 1 else "Solved")
    return canvas.finish()
