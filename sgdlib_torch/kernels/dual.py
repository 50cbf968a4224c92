"""Stochastic dual coordinate ascent (Shalev-Shwartz and Zhang, 2013).

The weights are ``sum_i s_i alpha_i x_i / (l2 n)``. A step gives one alpha its best value, which
solves ``alpha+ = -slope(z + q (alpha+ - alpha))`` for ``q = s_i |x_i|^2 / (l2 n)``.
"""

import math

import numpy as np

from .compiler import inline, kernel, prefetch
from .losses import LOGISTIC, SQUARED_HINGE
from .rows import Samples, add_row, dot, look_ahead, weight_of


@inline
def _logistic_dual(margin: float, q: float, a: float, logit: float) -> tuple[float, float]:
    """The root a+ = sigmoid(t) of ``t + margin + q (a+ - a)``, and t, by Newton from ``logit``.

    The problem is mirrored so that the root has t <= 0. There the function is convex, so the
    iteration cannot cycle.
    """
    mirrored = margin + q * (0.5 - a) < 0
    if mirrored:
        margin, a, logit = -margin, 1 - a, -logit
    ceiling = min(0.0, q * a - margin)
    t, root = min(logit, ceiling), a
    for _ in range(100):
        e = math.exp(t)
        p = e / (1 + e)
        spread = p * (1 - p)
        move = min(-(t + margin + q * (p - a)) / (1 + q * spread), ceiling - t)
        t, root = t + move, p + spread * move
        if not abs(move) > 0.1:
            break
    return (1 - root, -t) if mirrored else (root, t)


@kernel
def run_dual_steps(
    samples: Samples,
    order: np.ndarray,
    norms: np.ndarray,
    duals: np.ndarray,
    w: np.ndarray,
    bias: np.ndarray,
    reach: float,
    bias_norm: float,
) -> None:
    """Step through ``order``. A row of ``duals`` is alpha and, for the logistic loss, its logit.

    ``reach`` is ``1 / (l2 n)``. The intercept acts as a feature whose square is ``bias_norm``.
    """
    for position in range(len(order)):
        later = look_ahead(samples, order, position, duals)
        prefetch(norms, order[min(position + 8, len(order) - 1)])
        i = order[position]
        y, old, scale = samples.targets[i], duals[i, 0], reach * weight_of(samples, i)
        z, q = dot(samples.rows, i, w, 0, later) + bias[0], scale * (norms[i] + bias_norm)
        if samples.loss == LOGISTIC:
            a, duals[i, 1] = _logistic_dual(y * z, q, y * old, duals[i, 1])
            new = y * a
        else:
            new = old + (y - z - old) / (1 + q)
            if samples.loss == SQUARED_HINGE and y * new < 0:
                new = 0.0
        if new != old:
            duals[i, 0] = new
            add_row(samples.rows, i, scale * (new - old), w, 0)
            bias[0] += scale * (new - old) * bias_norm
