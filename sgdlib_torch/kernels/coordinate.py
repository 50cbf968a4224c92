"""Coordinate descent on a quadratic plus L1 within bounds: the inner solver of proximal Newton.

A sweep's progress is the sum of ``H_jj move^2``. Both kernels sweep in random order, ``most`` times
or until the progress is ``fraction`` of the first sweep's, and return how many sweeps they made.
"""

from typing import NamedTuple

import numpy as np

from .compiler import inline, kernel, unsigned
from .rows import Rows, SparseRows, column, span


class Quadratic(NamedTuple):
    """All but the matrix: the quadratic's gradient at the present point, and the penalty."""

    slope: np.ndarray
    l1: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@inline
def _best(q: Quadratic, j: int, u: float, slope: float, curvature: float) -> float:
    free, threshold = u - slope / curvature, q.l1[j] / curvature
    return min(q.upper[j], max(q.lower[j], free - max(-threshold, min(threshold, free))))


@inline
def _shuffle(order: np.ndarray, count: int, state: int) -> int:
    for i in range(count - 1, 0, -1):
        state = state * unsigned(6364136223846793005) + unsigned(1442695040888963407)
        j = np.int64(((state >> unsigned(32)) * unsigned(i + 1)) >> unsigned(32))
        order[i], order[j] = order[j], order[i]
    return state


@kernel
def sweep_matrix(
    matrix: np.ndarray, q: Quadratic, u: np.ndarray, order: np.ndarray, fraction: float, most: int
) -> int:
    """With H as a matrix. ``q.slope`` follows u.

    Once the zeros have settled, it returns ``most`` as soon as its rate shows that it would.
    """
    first, before, state = 0.0, np.inf, unsigned(1)
    for sweep in range(most):
        progress, changes, state = 0.0, 0, _shuffle(order, len(order), state)
        for j in order:
            best = _best(q, j, u[j], q.slope[j], matrix[j, j])
            changes += (best == 0) != (u[j] == 0)
            move, u[j] = best - u[j], best
            if move != 0:
                progress += matrix[j, j] * move * move
                for other in range(unsigned(len(u))):
                    q.slope[other] += move * matrix[j, other]
        first = first if sweep else progress
        if not progress > fraction * first:
            return sweep + 1
        if changes < 2 and progress * (progress / before) ** float(most - sweep) > fraction * first:
            break
        before = progress
    return most


class Implicit(NamedTuple):
    """H as ``X' C X + diag(ridge)``. A sample's C is ``diag(c)``, less ``c p'`` for softmax.

    For one class the intercept is eliminated, which takes ``means means'`` from H.
    """

    columns: SparseRows  # X transposed, with each value times the root of its c for one class.
    owners: np.ndarray  # Each coordinate's class, and its row of `columns`.
    c: np.ndarray  # A row for each class; empty unless the loss is softmax.
    p: np.ndarray  # The same.
    means: np.ndarray
    diagonal: np.ndarray
    ridge: np.ndarray
    w: np.ndarray  # Where `slope` was taken.
    shift: np.ndarray  # Scratch for the change in each class's margins, then for its mean by p.
    before: np.ndarray  # Scratch for u and then ``shift``, as they were a sweep ago.


@inline
def _visit(h: Implicit, q: Quadratic, u: np.ndarray, j: int, along_means: float) -> float:
    """Give coordinate j its best value, and return the move."""
    columns, k, coupled = h.columns, h.owners[j, 0], h.p.size > 0
    (start, length), shift, mean = span(columns, h.owners[j, 1]), h.shift[k], h.shift[-1]
    slope = q.slope[j] + h.ridge[j] * (u[j] - h.w[j]) - h.means[j] * along_means
    if coupled:
        for at in range(start, start + length):
            i = unsigned(columns.indices[at])
            slope += columns.values[at] * h.c[k, i] * (shift[i] - mean[i])
    else:
        for at in range(start, start + length):
            slope += columns.values[at] * shift[unsigned(columns.indices[at])]
    best = _best(q, j, u[j], slope, h.diagonal[j])
    move, u[j] = best - u[j], best
    if move != 0:
        for at in range(start, start + length):
            i, step = unsigned(columns.indices[at]), move * columns.values[at]
            shift[i] += step
            if coupled:
                mean[i] += h.p[k, i] * step
    return move


@kernel
def _value(h: Implicit, q: Quadratic, u: np.ndarray) -> float:
    """How far the quadratic plus the penalty has risen since w."""
    total, square = 0.0, -(_along_means(h, u) ** 2)
    for j in range(len(u)):
        move = u[j] - h.w[j]
        total += (q.slope[j] + h.ridge[j] * move / 2) * move + q.l1[j] * (abs(u[j]) - abs(h.w[j]))
    for i in range(0 if h.p.size else h.shift.shape[1]):
        square += h.shift[0, i] ** 2
    for k in range(len(h.p)):
        for i in range(h.shift.shape[1]):
            square += h.c[k, i] * h.shift[k, i] * (h.shift[k, i] - h.shift[-1, i])
    return total + square / 2


@inline
def _along_means(h: Implicit, u: np.ndarray) -> float:
    total = 0.0
    for j in range(len(u)):
        total += h.means[j] * (u[j] - h.w[j])
    return total


@kernel
def _carry_on(now: np.ndarray, before: np.ndarray, momentum: float) -> None:
    """Repeat this part of the last move; or undo it, for a momentum below 0."""
    for i in range(len(now)):
        here = before[i] if momentum < 0 else now[i]
        now[i], before[i] = here + momentum * (here - before[i]), here


@kernel
def sweep_columns(
    h: Implicit, q: Quadratic, u: np.ndarray, order: np.ndarray, fraction: float, most: int
) -> int:
    """With H implicit. Three sweeps in four leave out the coordinates that last stood still.

    Nesterov's momentum carries on from each sweep, for correlated columns need many. It starts
    anew, from the sweep before, if the value has risen (O'Donoghue and Candès, 2015).
    """
    first, state, count, streak, least = 0.0, unsigned(1), len(order), 0, 0.0
    for sweep in range(most):
        count = count if sweep % 4 else len(order)
        progress, moving, state = 0.0, 0, _shuffle(order, count, state)
        along_means = _along_means(h, u)
        for place in range(count):
            j = order[place]
            move = _visit(h, q, u, j, along_means)
            if move != 0 or u[j] != h.before[j]:
                progress = progress + h.diagonal[j] * move * move
                along_means = along_means + h.means[j] * move
                order[place], order[moving], moving = order[moving], j, moving + 1
        first, count, value = first if sweep else progress, moving, _value(h, q, u)
        done = sweep + 1 == most or (sweep % 4 == 0 and not progress > fraction * first)
        if streak > 1 and value > least:
            momentum, streak = -1.0, 0
        else:
            momentum, streak, least = 0.0 if done else streak / (streak + 3), streak + 1, value
        _carry_on(u, h.before[: len(u)], momentum)
        for k in range(len(h.shift)):
            _carry_on(h.shift[k], h.before[len(u) + k * h.shift.shape[1] :], momentum)
        if done:
            return sweep + 1
    return most


@kernel
def count_columns(rows: Rows, samples: int, counts: np.ndarray) -> None:
    for i in range(samples):
        start, length = span(rows, i)
        for offset in range(length):
            counts[column(rows, start, offset)] += 1


@kernel
def fill_columns(rows: Rows, scales: np.ndarray, cursors: np.ndarray, columns: SparseRows) -> None:
    """Transpose the columns whose cursor, the next free position in ``columns``, is not -1.

    An extra last position takes the other columns' entries: a branch would be hard to predict.
    """
    last = unsigned(len(columns.values) - 1)
    for i in range(len(scales)):
        start, length = span(rows, i)
        for offset in range(length):
            j = column(rows, start, offset)
            at = min(unsigned(cursors[j]), last)
            columns.indices[at], columns.values[at] = i, rows.values[start + offset] * scales[i]
            cursors[j] = at + unsigned(1)


@kernel
def column_sums(
    columns: SparseRows, owners: np.ndarray, weights: np.ndarray, power: int, out: np.ndarray
) -> None:
    """For each coordinate, the sum of its column to a power, by its class's row of ``weights``."""
    for j in range(len(out)):
        (start, length), total = span(columns, owners[j, 1]), 0.0
        for at in range(start, start + length):
            x = columns.values[at]
            total += weights[owners[j, 0], unsigned(columns.indices[at])] * (
                x * x if power == 2 else x
            )
        out[j] = total
