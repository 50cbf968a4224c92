"""One recorded column against another."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from ..runner.results import Result
from ._canvas import Canvas
from ._runs import (
    Results,
    Runs,
    by_label,
    caption,
    diverged,
    every,
    gap_resolution,
    gaps_known,
    iterates,
)
from ._scale import Scale

#: Gives a column of a labelled run.
Reader = Callable[[str, Result, str], np.ndarray]


def convergence(
    results: Results, x: str = "grad_calc_count", y: str = "optgap", ax: Axes | None = None
) -> Axes:
    """Draw any column of the history against any other, with a line for each solver.

    With several seeds the line is their median at each record, in a band from least to greatest.
    A diverged run is drawn by itself, and ends in a cross. A gap that is negative or lost in
    rounding lies on a dotted floor. On a time axis, the legend says which runs were compiled.

    Args:
        x, y: Columns, such as "epoch", "time", "cost", "gnorm" or "test_accuracy". If the optimal
            cost is unknown, ``y="optgap"`` draws the cost.
    """
    runs = by_label(results)
    if not gaps_known(runs):
        y = "cost" if y == "optgap" else y
        if x == "optgap":
            raise ValueError("The gap is unknown without the optimal cost. Run with f_opt=.")
    return _draw(runs, x, y, _recorded, ax)


def sparsity(results: Results, ax: Axes | None = None) -> Axes:
    """Draw the number of non-zero parameters against epochs. The runs need ``store_w=True``."""

    def read(label: str, run: Result, column: str) -> np.ndarray:
        if column == "nonzeros":
            return np.count_nonzero(iterates(label, run), axis=1)
        return run.history[column]

    return _draw(by_label(results), "epoch", "nonzeros", read, ax)


def _recorded(label: str, run: Result, column: str) -> np.ndarray:
    names = [name for name in run.history if name != "w"]
    if column not in names:
        hint = " Test metrics need a problem with a test set." * str(column).startswith("test_")
        raise ValueError(f"{label} has no column {column!r} to draw. Use {', '.join(names)}.{hint}")
    return run.history[column]


def _draw(runs: Runs, x: str, y: str, read: Reader, ax: Axes | None) -> Axes:
    points = {
        run: np.array([read(label, run, x), read(label, run, y)], dtype=float)
        for label, seeds in runs.items()
        for run in seeds
    }
    # A diverged run may leave the view, unless there is nothing else to see.
    hopeless = all(map(diverged, every(runs)))
    shown = [xy if hopeless or not diverged(run) else xy[:, :1] for run, xy in points.items()]
    resolution = {"optgap": gap_resolution(runs)}
    up = Scale(y, [ys for _, ys in shown], resolution.get(y, 0.0))
    # What follows a run's arrival on the floor tells nothing, so it does not widen the view.
    ends = [np.flatnonzero(ys > up.floor).max(initial=0) + 2 for _, ys in shown]
    spans = [xs[:end] for (xs, _), end in zip(shown, ends, strict=True)]
    across = Scale(x, spans, resolution.get(x, 0.0))
    canvas = Canvas(ax, len(runs))
    ax = canvas.ax
    across.apply(ax, "x")
    up.apply(ax, "y")
    up.mark_floor(ax)

    for index, (label, seeds) in enumerate(runs.items()):
        lines = []
        if sound := [points[run] for run in seeds if not diverged(run)]:
            xs, ys = _aligned(sound)
            middle = across(np.median(xs, axis=0))
            lines.append(canvas.line(index, middle, up(np.median(ys, axis=0))))
            if len(sound) > 1:
                alpha = 0.08 if canvas.crowded else 0.18
                band = up(ys.min(axis=0)), up(ys.max(axis=0))
                ax.fill_between(middle, *band, color=lines[0].get_color(), alpha=alpha, lw=0)
        for xs, ys in (points[run] for run in seeds if diverged(run)):
            xs, ys = _until_exit(xs, ys, across, up)
            lines.append(canvas.line(index, xs, ys, lw=0.8, markevery=[]))
            canvas.cross(index, across.within(xs[-1:]), ys[-1:])
        compiled = "time" in (x, y) and seeds[0].backend == "compiled"
        canvas.name(lines[0], caption(label, seeds, *["compiled"] * compiled))
    most = max(map(len, runs.values()))
    return canvas.finish(f"Median and range of {most} seeds" if most > 1 else None)


def _aligned(seeds: list[np.ndarray]) -> np.ndarray:
    """x and y with a row for each seed. A run that has ended stays at its last record."""
    length = max(xy.shape[1] for xy in seeds)
    return np.stack([np.pad(xy, ((0, 0), (0, length - xy.shape[1])), "edge") for xy in seeds], 1)


def _until_exit(
    xs: np.ndarray, ys: np.ndarray, across: Scale, up: Scale
) -> tuple[np.ndarray, np.ndarray]:
    """A diverged run up to the record at which it leaves the view for good, put on the frame."""
    inside = np.flatnonzero((up(ys) <= up.high) & (across(xs) <= across.high))
    stop = inside[-1] + 2 if len(inside) else 1
    return across(xs[:stop]).clip(max=across.high), up.within(ys[:stop])
