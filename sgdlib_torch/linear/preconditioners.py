"""Stand-ins for a linear problem's Hessian that are quick to invert, from the roughest up.

Each solves for a gradient with a row for each class, whose last column is any intercept's.
"""

from collections.abc import Callable
from functools import reduce
from operator import iadd
from typing import Any

import numpy as np

from ..common.blas import plain_numpy
from ..common.samples import stretches
from ..kernels.threads import in_threads
from ..problems.linear_model import LinearModel
from ..problems.matrix import BLAS_EFFORT, BLOCK
from .cholesky import Cholesky, diagonal_of
from .dense import DenseRows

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


def row_products(model: LinearModel, ridge: np.ndarray) -> np.ndarray:
    """``X diag(1 / ridge) X'`` for dense rows, less any mean that an intercept absorbs."""
    x = model.x.values.numpy()
    if ridge.min() == ridge.max() and model.weights is None:
        # Woodbury's identity takes a difference, which float32 bears only under a strong ridge.
        loss, rows = model.loss, x if x.size <= 4 * BLOCK and x.itemsize == 8 else None
        mild = (loss.smoothness or np.inf) * model.survey.mean_square < 5e5 * ridge[0]
        if mild and not loss.quadratic and len(x) > 128 and (kept := DenseRows.of(model).rounded):
            rows = kept.array[:, : x.shape[1]]
        if rows is not None:
            products = rows @ rows.T  # With no copy, which costs as much.
            if products.sum() < 0.9 * len(x) * products.trace():  # A large mean cancels digits.
                return np.divide(products, ridge[0], dtype=np.float64)
    shares, scales = np.broadcast_to(model.shares, (len(x), 1))[:, 0].copy(), ridge**-0.5

    def block(start: int, stop: int) -> np.ndarray:
        columns = x[:, start:stop]
        columns = columns - shares @ columns if model.intercept else columns.astype(np.float64)
        columns *= scales[start:stop]
        return columns @ columns.T

    def part(first: int, last: int) -> np.ndarray:
        blocks = stretches(last - first, max(BLOCK // len(x), 4 * len(x)))
        return reduce(iadd, (block(first + a, first + b) for a, b in blocks))

    threads = len(model.x.cuts(len(x), BLAS_EFFORT * (4 + len(x) / 20))) - 1
    return reduce(
        iadd,
        in_threads(plain_numpy(part), [x.shape[1] * i // threads for i in range(threads + 1)]),
    )


def through_samples(
    model: LinearModel, products: np.ndarray, ridge: np.ndarray, weights: np.ndarray
) -> tuple[Solve, float]:
    """For wide data: Woodbury's identity, which needs only an n by n matrix for each class.

    ``products`` is ``X diag(1 / ridge) X'``, and ``weights`` has a row for each class. The second
    result is the solves' relative error.
    """
    x, d = model.x.values.numpy().astype(np.float64, copy=False), model.x.shape[1]
    totals = np.maximum(weights.sum(1, keepdims=True), 1e-300)
    shares, roots = weights / totals * model.intercept, np.sqrt(weights)
    # Eliminating the intercept centres the rows by their weights.
    pulls = shares @ products
    pulls -= np.vecdot(pulls, shares)[:, None] / 2
    inner = products - pulls[:, None]
    inner -= pulls[:, :, None]
    inner *= roots[:, None]
    inner *= roots[:, :, None]
    diagonals = diagonal_of(inner)
    diagonals += 1
    factor = Cholesky(
        inner.astype(np.float32) if len(inner) > 1 and diagonals.max() < 1e3 else inner
    )

    def solve(g: np.ndarray) -> np.ndarray:
        step = g.copy()
        free = step[:, :d]
        free /= ridge
        z = free @ x.T
        u = roots * factor.solve(roots * (z - np.vecdot(z, shares)[:, None]))
        free -= (u - shares * u.sum(1, keepdims=True)) @ x / ridge
        step[:, d:] /= totals
        return step

    error = max(factor.error, 1e-14 * diagonals.sum())  # The identity takes a difference.
    if not model.intercept:
        return solve, error
    # For least squares the proof will want the same mean.
    return about(model.mean_row[None, :d] if model.loss.quadratic else shares @ x, solve), error


def between_classes(solve: Solve, ridge: np.ndarray) -> Solve:
    """What all classes have in common does not change a softmax, so its curvature is the ridge."""
    inverse = 1 / np.where(ridge > 0, ridge, np.inf)

    def solved(g: np.ndarray) -> np.ndarray:
        common = g.sum(0) / len(g)
        step = solve(g - common)
        real = abs(common) > 1e-10 * abs(g).max(0)  # A tiny ridge would blow up mere rounding.
        return step + (common * inverse * real - step.sum(0) / len(g))

    return solved
