"""Stand-ins for a linear problem's Hessian that are quick to invert, from the roughest up.

Each solves for a gradient with a row for each class, whose last column is any intercept's.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

Solve = Callable[[np.ndarray], np.ndarray]


def about(centre: np.ndarray | None, solve: Solve) -> Solve:
    """``solve`` is for rows less ``centre``, where the intercept has absorbed it."""
    if centre is None:
        return solve

    def solved(g: np.ndarray) -> np.ndarray:
        g = g.copy()
        g[:, :-1] -= centre * g[:, -1:]
        step = solve(g)
        step[:, -1] -= np.vecdot(step[:, :-1], centre)
        return step

    return solved


def within(index: Any, solve: Solve) -> Solve:
    """``solve`` is for some of the entries, and the others do not move."""

    def solved(g: np.ndarray) -> np.ndarray:
        step = np.zeros(g.shape)
        step[index] = solve(g[index])
        return step

    return solved


def diagonal(moments: np.ndarray, ridge: np.ndarray, intercept: bool, wide: bool) -> Solve:
    """Right if the features are uncorrelated: their variances, and the square of their means.

    With more features than samples the Hessian is the ridge plus a low rank, which any but a flat
    diagonal would spoil.
    """
    total = moments[0, -1] or 1.0
    means = moments[0, :-1] / total
    variances = np.maximum(moments[1, :-1] - total * means**2, 1e-14 * moments[1, :-1])
    if wide and ridge[: len(means)].all():
        variances = 0.01 * variances + 0.99 * np.median(variances)
    variances = variances + ridge[: len(means)]
    inverse = 1 / np.where(variances > 0, variances, np.inf)
    if intercept:
        with_bias = np.append(inverse, 1 / total)
        return about(means, lambda g: g * with_bias)
    lead = inverse * means
    lead /= np.sqrt(1 / total + lead @ means)  # Sherman and Morrison.
    return lambda g: g * inverse - (g @ lead)[:, None] * lead


def between_classes(solve: Solve, ridge: np.ndarray) -> Solve:
    """What all classes have in common does not change a softmax, so its curvature is the ridge."""
    inverse = 1 / np.where(ridge > 0, ridge, np.inf)

    def solved(g: np.ndarray) -> np.ndarray:
        common = g.sum(0) / len(g)
        step = solve(g - common)
        real = abs(common) > 1e-10 * abs(g).max(0)  # A tiny ridge would blow up mere rounding.
        return step + (common * inverse * real - step.sum(0) / len(g))

    return solved
