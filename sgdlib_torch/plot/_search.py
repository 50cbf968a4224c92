"""What tuning found at each step size."""

import numpy as np
from matplotlib.axes import Axes

from ._canvas import CROSS, Canvas
from ._runs import Results, by_label, gap_resolution, gaps_known
from ._scale import Scale


def step_sensitivity(results: Results, ax: Axes | None = None) -> Axes:
    """Draw the final gap, or else the cost, of each trial of ``compare(..., tune=True)``.

    Trials of the full length are bold, and those of the short first round are faint, or with
    more than eight solvers left out. The chosen step has a filled marker. A trial that diverged,
    or ended far above its start, is a cross on the top edge. A solver that had no step to tune is
    left out.
    """
    runs = by_label(results)
    tuned = {label: seeds[0] for label, seeds in runs.items() if seeds[0].search}
    if not tuned:
        raise ValueError("No step size was searched for. Run compare(..., tune=True).")
    column = "optgap" if gaps_known(runs) else "cost"

    canvas = Canvas(ax, len(tuned))
    trials, finals = {}, {}
    for label, run in tuned.items():
        longest = max(trial["max_epoch"] for trial in run.search)
        trials[label] = [t for t in run.search if t["max_epoch"] == longest or not canvas.crowded]
        start = run.history[column][0]
        ceiling = max(start + 9 * abs(start), run.history[column][-1])
        values = np.array([trial[column] for trial in trials[label]])
        failed = np.array([trial["status"] == "diverged" for trial in trials[label]])
        finals[label] = np.where(failed | (values > ceiling), np.inf, values)
    starts = [run.history[column][:1] for run in tuned.values()]
    resolution = gap_resolution(runs) if column == "optgap" else 0.0
    up = Scale(column, [*finals.values(), *starts], resolution)
    steps = {label: np.array([t["lr"] for t in trials[label]]) for label in tuned}

    ax = canvas.ax
    Scale("lr", list(steps.values()), log=True).apply(ax, "x")
    up.apply(ax, "y")
    up.mark_floor(ax)
    ax.set_ylabel(f"Final {ax.get_ylabel().lower()}")
    short: set[int] = set()
    for label, run in tuned.items():
        index, order = list(runs).index(label), np.argsort(steps[label])
        lr, final = steps[label][order], finals[label][order]
        epochs = np.array([trial["max_epoch"] for trial in trials[label]])[order]
        full, failed, final = epochs == epochs.max(), np.isinf(final), up.within(final)
        short.update(epochs[~full].tolist())
        canvas.line(index, lr[~full], final[~full], lw=0.8, marker="", alpha=0.45)
        line = canvas.line(index, lr[full], final[full], markevery=(~failed[full]).tolist())
        canvas.name(line, label)
        chosen = full & ~failed & (lr == run.options["lr"])
        filled = {"mfc": line.get_color(), "ms": line.get_markersize() + 1.5, "markevery": None}
        canvas.line(index, lr[chosen], final[chosen], zorder=3, **filled)
        canvas.cross(index, lr[failed], final[failed])

    canvas.explain("chosen step", marker="o", ls="none")
    if short:
        canvas.explain(f"after {' or '.join(map(str, sorted(short)))} epochs", lw=0.8, alpha=0.6)
    if any(np.isinf(final).any() for final in finals.values()):
        canvas.explain("blew up", **CROSS)
    return canvas.finish()
