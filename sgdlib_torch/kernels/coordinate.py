"""Coordinate descent on a quadratic model plus L1: the inner solver of proximal Newton.

Both sweeps move ``u`` towards the minimum of ``g.(u - w) + (u - w).H(u - w) / 2 + l1.|u|``, in
the given order, and return the sum of ``H_jj move^2``.
"""

from typing import NamedTuple

import numpy as np

from .compiler import inline, kernel, unsigned
from .iterates import soft
from .rows import Rows, SparseRows, column, span


@inline
def _best(u: float, slope: float, curvature: float, l1: float) -> float:
    return soft(u - slope / curvature, l1 / curvature)


@kernel
def sweep_matrix(
    hessian: np.ndarray, slope: np.ndarray, l1: np.ndarray, u: np.ndarray, orders: np.ndarray
) -> float:
    """With H as a matrix, a sweep for each row of ``orders``. ``slope`` follows u."""
    progress = 0.0
    for sweep in range(len(orders)):
        for j in orders[sweep]:
            best = _best(u[j], slope[j], hessian[j, j], l1[j])
            move, u[j] = best - u[j], best
            if move != 0:
                progress += hessian[j, j] * move * move
                for other in range(unsigned(len(u))):
                    slope[other] += move * hessian[j, other]
    return progress


class Model(NamedTuple):
    """H as ``X' C X + diag(ridge)``. A sample's C is ``diag(c)``, less ``c p'`` for softmax."""

    columns: SparseRows  # X transposed.
    c: np.ndarray  # A row for each class.
    p: np.ndarray  # The same; empty unless the loss is softmax.
    diagonal: np.ndarray
    ridge: np.ndarray
    l1: np.ndarray
    gradient: np.ndarray
    w: np.ndarray


@kernel
def sweep_columns(
    model: Model, shift: np.ndarray, mean_shift: np.ndarray, u: np.ndarray, order: np.ndarray
) -> float:
    """With H implicit. ``shift`` follows the margins' change, ``mean_shift`` its mean by p."""
    columns, coupled, progress = model.columns, model.p.size > 0, 0.0
    width = len(columns.indptr) - 1
    for j in order:
        k = j // width
        start, length = span(columns, j - k * width)
        slope = model.gradient[j] + model.ridge[j] * (u[j] - model.w[j])
        for offset in range(length):
            i = column(columns, start, offset)
            moved = shift[k, i] - mean_shift[i] if coupled else shift[k, i]
            slope += columns.values[start + offset] * model.c[k, i] * moved
        best = _best(u[j], slope, model.diagonal[j], model.l1[j])
        move, u[j] = best - u[j], best
        if move != 0:
            progress += model.diagonal[j] * move * move
            for offset in range(length):
                i, step = column(columns, start, offset), move * columns.values[start + offset]
                shift[k, i] += step
                if coupled:
                    mean_shift[i] += model.p[k, i] * step
    return progress


@kernel
def count_columns(rows: Rows, samples: int, counts: np.ndarray) -> None:
    for i in range(samples):
        start, length = span(rows, i)
        for offset in range(length):
            counts[column(rows, start, offset)] += 1


@kernel
def fill_columns(
    rows: Rows, samples: int, centre: np.ndarray, cursors: np.ndarray, columns: SparseRows
) -> None:
    """Transpose the columns whose cursor, the next free position in ``columns``, is not -1."""
    for i in range(samples):
        start, length = span(rows, i)
        for offset in range(length):
            j = column(rows, start, offset)
            if 0 <= cursors[j] < len(columns.values):
                columns.indices[cursors[j]] = i
                columns.values[cursors[j]] = rows.values[start + offset] - centre[j]
                cursors[j] += 1


@kernel
def column_squares(columns: SparseRows, weights: np.ndarray, out: np.ndarray) -> None:
    """``out[k, j]``: the sum of column j's squares, weighted by ``weights[k]``."""
    for k in range(len(weights)):
        for j in range(out.shape[1]):
            start, length = span(columns, j)
            for offset in range(length):
                x = np.float64(columns.values[start + offset])
                out[k, j] += weights[k, column(columns, start, offset)] * x * x
