"""The penalty ``l2 w^2 / 2 + l1 |w|`` within bounds, a coordinate at a time.

In NumPy each of these would be ten passes over the weights, of which most rest at 0.
"""

import math

import numpy as np

from .compiler import in_order, kernel

#: l2, l1, and the lower and upper bounds.
Terms = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@in_order
def _clip(x: float, least: float, most: float) -> float:
    return least if x < least else most if x > most else x


@in_order
def _mapping(penalty: Terms, j: int, w: float, g: float, step: float) -> float:
    """``(w - prox(w - step g)) / step``, without a difference that a short step would erase."""
    _, l1, lower, upper = penalty
    free = g - _clip(g - w / step, -l1[j], l1[j])
    return _clip(free, (w - upper[j]) / step, (w - lower[j]) / step)


@kernel
def measure(
    penalty: Terms, w: np.ndarray, grad: np.ndarray, step: float
) -> tuple[float, float, float, float]:
    """The L2 and L1 terms, the gradient mapping's square, and how far w oversteps a bound."""
    l2, l1, lower, upper = penalty
    ridge = lasso = square = outside = 0.0
    for j in range(len(w)):
        if w[j] != 0 or not abs(grad[j]) <= l1[j] or not lower[j] <= 0 <= upper[j]:
            ridge, lasso = ridge + l2[j] * w[j] * w[j] / 2, lasso + l1[j] * abs(w[j])
            square += _mapping(penalty, j, w[j], grad[j] + l2[j] * w[j], step) ** 2
            outside = max(outside, lower[j] - w[j], w[j] - upper[j])
    return ridge, lasso, square, outside


@kernel
def pull_back(penalty: Terms, w: np.ndarray, g: np.ndarray, out: np.ndarray) -> None:
    """The mapping's limit for a short step: what is left of g once the penalty has pulled back."""
    _, l1, lower, upper = penalty
    for j in range(len(w)):
        least = g[j] + (math.copysign(l1[j], w[j]) if w[j] else -_clip(g[j], -l1[j], l1[j]))
        held = w[j] <= lower[j] if least > 0 else w[j] >= upper[j]
        out[j] = 0.0 if held else least


@in_order
def _gap(penalty: Terms, j: int, w: float, v: float) -> float:
    l2, l1, lower, upper = penalty
    pull = _clip(v, -l1[j], l1[j]) - v
    u = _clip(pull / l2[j] if pull else 0.0, lower[j], upper[j])
    if not math.isfinite(u):
        return math.inf
    return (w - u) * (v + l2[j] * (w + u) / 2) + l1[j] * (abs(w) - abs(u))


@kernel
def gap(penalty: Terms, w: np.ndarray, v: np.ndarray) -> float:
    """The most that ``r(w) + v.w`` exceeds ``r(u) + v.u`` by, for any u."""
    total = 0.0
    for j in range(len(w)):
        if w[j] != 0 or not abs(v[j]) <= penalty[1][j]:
            total += _gap(penalty, j, w[j], v[j])
    return total


@kernel
def feasible_scale(penalty: Terms, v: np.ndarray) -> float:
    """The largest factor of v, up to 1, that neither L1 nor a bound fails to hold."""
    l2, l1, lower, upper = penalty
    scale = 1.0
    for j in range(len(v)):
        if abs(v[j]) > l1[j] and (l1[j] > 0 or l2[j] == 0):
            open_ended = lower[j] == -math.inf if v[j] > 0 else upper[j] == math.inf
            scale = min(scale, l1[j] / abs(v[j])) if open_ended else scale
    return scale
