"""An axis for a recorded column: its title, its scale, and limits that no divergence sets."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator

from ._canvas import GREY

_TITLES = {
    "epoch": "Epochs",
    "time": "Time (s)",
    "grad_calc_count": "Gradient evaluations",
    "cost": "Cost",
    "optgap": "Optimality gap",
    "gnorm": "Gradient norm",
    "lr": "Step size",
    "reg": "Regularizer",
    "test_accuracy": "Test accuracy",
    "test_mse": "Test MSE",
    "test_loss": "Test loss",
    "nonzeros": "Non-zero parameters",
}
_COUNTS = ("epoch", "grad_calc_count", "nonzeros")
#: These tend to zero, and always get a logarithmic axis.
_VANISHING = ("optgap", "gnorm")
#: These get one if they are positive and span the ratio ``_WIDE``.
_MAGNITUDES, _WIDE = ("cost", "lr", "reg", "test_mse", "test_loss"), 30


class Scale:
    """Fitted to ``shown``, the values that must be in view, in an array for each run.

    A logarithmic axis has no place for a gap that is zero, negative or lost in rounding, so it has
    a ``floor``, a power of ten above ``resolution``, at which all lesser values are drawn.
    """

    def __init__(self, column: str, shown: Sequence[np.ndarray], resolution: float = 0.0) -> None:
        self.column, self.floor = column, -math.inf
        values = np.concatenate(shown).astype(float)
        values = values[np.isfinite(values)].clip(-1e100, 1e100)
        values = values if len(values) else np.zeros(1)
        positive = values[values > 0]
        if column in _VANISHING:
            self.log, least = True, positive.min() if len(positive) else resolution or 1e-16
            if values.min() <= resolution:
                power = math.ceil(math.log10(max(resolution, least / 100, 1e-100)))
                self.floor = 10.0**power
                values = values.clip(min=self.floor)
        elif column == "time":  # Every run starts at 0; what matters is how far apart they end.
            ends = [times[-1] for times in shown if times[-1] > 0]
            self.log = bool(ends) and max(ends) > _WIDE * min(ends)
            values = positive if self.log else values
        else:
            self.log = column in _MAGNITUDES and 0 < _WIDE * values.min() < values.max()
        places = np.log10(values) if self.log else values
        low, high = float(places.min()), float(places.max())
        margin = 0.05 * (high - low) or (0.5 if self.log else 0.05 * abs(high) or 0.5)
        self.low, self.high = low - margin, high + margin
        if self.log:
            self.low, self.high = 10**self.low, 10**self.high

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """The values as drawn. The bound keeps matplotlib's transforms from overflowing."""
        return np.asarray(values, float).clip(max(self.floor, -1e200), 1e200)

    def within(self, values: np.ndarray) -> np.ndarray:
        return self(values).clip(self.low, self.high)

    def apply(self, ax: Axes, side: str) -> None:
        """Set up the side "x" or "y", before anything is drawn. What is there stays in view."""
        axis = ax.xaxis if side == "x" else ax.yaxis
        if ax.has_data() and (axis.get_scale() == "log") == self.log:
            low, high = axis.get_view_interval()
            self.low, self.high = min(self.low, low), max(self.high, high)
        if self.log:
            getattr(ax, f"set_{side}scale")("log", nonpositive="mask")
            if self.high > 1e6 * self.low:
                axis.set_minor_locator(NullLocator())
        else:
            whole = self.column in _COUNTS
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole))
        getattr(ax, f"set_{side}lim")(self.low, self.high)
        axis.set_label_text(_TITLES.get(self.column, self.column), parse_math=False)

    def mark_floor(self, ax: Axes) -> None:
        """Rule the floor of a vertical axis, if it has one."""
        if self.floor > 0:
            ax.axhline(self.floor, color=GREY, lw=0.7, ls=":", zorder=1)
            ax.annotate(
                rf"$\leq 10^{{{round(math.log10(self.floor))}}}$",
                (0, self.floor),
                (3, -1.5),
                xycoords=ax.get_yaxis_transform(),
                textcoords="offset points",
                color=GREY,
                fontsize=7,
                va="top",
            )
