"""Sums over samples. Each kernel reads its rows once, and adds to its outputs.

``picks`` lists the samples, or is empty for all of them; a call covers the positions from
``start`` to ``stop``.
"""

import numpy as np

from .compiler import in_order, inline, kernel, unsigned
from .losses import to_slopes
from .rows import Rows, Samples, SparseRows, add_row, column, dot, span, weight_of

_BLOCK = 256


@inline
def _pick(picks: np.ndarray, position: int, stop: int) -> tuple[int, int]:
    """The sample at a position, and one to prefetch."""
    later = min(position + 3, stop - 1)
    return (picks[position], picks[later]) if picks.size else (position, later)


@inline
def _are_short(rows: Rows, count: int, picks: np.ndarray) -> bool:
    """Short rows in order need no prefetch, and their sums overlap by themselves."""
    return rows.values.size < 30 * count and not picks.size


@in_order
def _short_dot(rows: Rows, i: int, w: np.ndarray, k: int) -> float:
    (start, length), total = span(rows, i), 0.0
    for offset in range(length):
        total += rows.values[start + offset] * w[k, column(rows, start, offset)]
    return total


@kernel
def margins(
    values: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    width: int,
    picks: np.ndarray,
    start: int,
    stop: int,
    w: np.ndarray,
    z: np.ndarray,
) -> None:
    """Set each row of z to the sparse rows times that row of w. Plain arrays make a quick call."""
    rows = SparseRows(values, indices, indptr, width)
    for k in range(len(w)):
        if _are_short(rows, len(indptr) - 1, picks):
            for i in range(start, stop):
                z[k, unsigned(i - start)] = _short_dot(rows, i, w, k)
        else:
            for position in range(start, stop):
                i, later = _pick(picks, position, stop)
                z[k, unsigned(position - start)] = dot(rows, i, w, k, later if picks.size else -1)


@kernel
def spread(
    values: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    width: int,
    picks: np.ndarray,
    start: int,
    stop: int,
    u: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add to each row of ``out`` the sparse rows, each times its entry in that row of u."""
    rows = SparseRows(values, indices, indptr, width)
    for k in range(len(u)):
        for position in range(start, stop):
            i, scale = _pick(picks, position, stop)[0], u[k, unsigned(position - start)]
            if scale != 0:
                add_row(rows, i, scale, out, k)


@kernel
def loss_and_gradient(
    samples: Samples,
    picks: np.ndarray,
    start: int,
    stop: int,
    w: np.ndarray,
    bias: float,
    grad: np.ndarray,
    slopes: np.ndarray,
    margins: np.ndarray,
) -> float:
    """For one class, the summed loss. It writes each position's slope and ``x.w + b`` too."""
    total = 0.0
    for first in range(start, stop, _BLOCK):
        block = 0.0  # Summed apart, to keep the digits that a line search compares.
        for position in range(first, min(first + _BLOCK, stop)):
            (i, later), z = _pick(picks, position, stop), slopes[position]
            z[0] = margins[position, 0] = dot(samples.rows, i, w, 0, later) + bias
            block += weight_of(samples, i) * to_slopes(samples, i, z, True)
            if z[0] != 0:
                add_row(samples.rows, i, weight_of(samples, i) * z[0], grad, 0)
        total += block
    return total


@kernel
def hessian_product(
    samples: Samples,
    picks: np.ndarray,
    start: int,
    stop: int,
    v: np.ndarray,
    bias: float,
    out: np.ndarray,
    c: np.ndarray,
) -> float:
    """For one class and each position's weighted curvature c. Returns the intercept's entry."""
    rows, total = samples.rows, 0.0
    if _are_short(rows, len(samples.targets), picks):
        for i in range(unsigned(start), unsigned(stop)):
            push = c[i] * (_short_dot(rows, i, v, 0) + bias)
            add_row(rows, i, push, out, 0)
            total += push
        return total
    for position in range(start, stop):
        if c[position] != 0:
            i, later = _pick(picks, position, stop)
            push = c[position] * (dot(rows, i, v, 0, later) + bias)
            add_row(rows, i, push, out, 0)
            total += push
    return total


@kernel
def moments(
    rows: Rows, start: int, stop: int, weights: np.ndarray, norms: np.ndarray, sums: np.ndarray
) -> None:
    """Each row's squared norm; each column's sum and sum of squares, by ``weights`` if any."""
    for i in range(start, stop):
        first, length = span(rows, i)
        norm, weight = 0.0, weights[i] if weights.size else 1.0
        for offset in range(length):
            j, x = column(rows, first, offset), np.float64(rows.values[first + offset])
            norm += x * x
            sums[j, 0] += weight * x
            sums[j, 1] += weight * x * x
        norms[i] = norm


@kernel
def index_faults(indices: np.ndarray, indptr: np.ndarray, width: int) -> tuple[bool, bool]:
    """Whether any index is out of range, and whether any row does not ascend."""
    first, stop = indptr[0], indptr[-1]
    outside, descents = False, 0
    for position in range(unsigned(first), unsigned(stop)):
        outside |= (indices[position] < 0) | (indices[position] >= width)
    for position in range(unsigned(first + 1), unsigned(stop)):
        descents += indices[position] <= indices[position - unsigned(1)]
    for i in range(1, len(indptr) - 1):  # Those from one row to the next do not count.
        if first < indptr[i] < indptr[i + 1]:
            descents -= indices[indptr[i]] <= indices[indptr[i] - 1]
    return outside, descents > 0


@kernel
def has_repeats(indices: np.ndarray, indptr: np.ndarray, last_row: np.ndarray) -> bool:
    """Whether a row names a column twice. ``last_row`` starts as -1 for each column."""
    for i in range(len(indptr) - 1):
        for position in range(indptr[i], indptr[i + 1]):
            if last_row[indices[position]] == i:
                return True
            last_row[indices[position]] = i
    return False
