"""Sums over samples. Each kernel reads its rows once, and adds to its outputs.

``picks`` lists the samples, or is empty for all of them; a call covers the positions from
``start`` to ``stop``. Weights have a row for each class, and the intercept apart.
"""

import numpy as np

from .compiler import inline, kernel, unsigned
from .losses import times_curvature, to_slopes
from .rows import DenseRows, Rows, Samples, add_row, column, dot, expect_row, span, weight_of

_BLOCK = 256


@inline
def _pick(picks: np.ndarray, position: int, stop: int) -> tuple[int, int]:
    """The sample at a position, and one to prefetch."""
    later = min(position + 3, stop - 1)
    return (picks[position], picks[later]) if picks.size else (position, later)


@inline
def _picked_span(rows: Rows, picks: np.ndarray, position: int, stop: int) -> tuple[int, int]:
    i, later = _pick(picks, position, stop)
    expect_row(rows, later)
    return span(rows, i)


@inline
def _margins(
    rows: Rows, i: int, later: int, w: np.ndarray, bias: np.ndarray, z: np.ndarray
) -> None:
    for k in range(len(z)):
        z[k] = dot(rows, i, w, k, -1 if k else later) + bias[k]


@inline
def _spread(samples: Samples, i: int, u: np.ndarray, w: np.ndarray, bias: np.ndarray) -> None:
    weight = weight_of(samples, i)
    for k in range(len(u)):
        if u[k] != 0:
            add_row(samples.rows, i, weight * u[k], w, k)
            bias[k] += weight * u[k]


@kernel
def loss_and_gradient(
    samples: Samples,
    picks: np.ndarray,
    start: int,
    stop: int,
    w: np.ndarray,
    bias: np.ndarray,
    grad: np.ndarray,
    bias_grad: np.ndarray,
    slopes: np.ndarray,
) -> float:
    """The summed loss. ``slopes`` receives each position's unweighted derivatives."""
    total = 0.0
    for first in range(start, stop, _BLOCK):
        block = 0.0  # Summed apart, to keep the digits that a line search compares.
        for position in range(first, min(first + _BLOCK, stop)):
            (i, later), z = _pick(picks, position, stop), slopes[position]
            _margins(samples.rows, i, later, w, bias, z)
            block += weight_of(samples, i) * to_slopes(samples.loss, z, samples.targets[i], True)
            _spread(samples, i, z, grad, bias_grad)
        total += block
    return total


@inline
def _row_start(rows: DenseRows, picks: np.ndarray, position: int, stop: int) -> int:
    return _picked_span(rows, picks, min(position, stop - 1), stop)[0]


@kernel
def loss_and_gradient_by_fours(
    samples: Samples,
    picks: np.ndarray,
    start: int,
    stop: int,
    w: np.ndarray,
    bias: np.ndarray,
    grad: np.ndarray,
    bias_grad: np.ndarray,
    slopes: np.ndarray,
    z: np.ndarray,
) -> float:
    """The same for dense rows and many classes: four rows share each load of w and of ``grad``.

    ``z`` is scratch, with four rows.
    """
    rows, total, block = samples.rows, 0.0, 0.0
    x, width = rows.values, unsigned(rows.width)
    for first in range(start, stop, 4):
        a, b = _row_start(rows, picks, first, stop), _row_start(rows, picks, first + 1, stop)
        c, d = _row_start(rows, picks, first + 2, stop), _row_start(rows, picks, first + 3, stop)
        for k in range(len(w)):
            za = zb = zc = zd = bias[k]
            for j in range(width):
                za, zb = za + x[a + j] * w[k, j], zb + x[b + j] * w[k, j]
                zc, zd = zc + x[c + j] * w[k, j], zd + x[d + j] * w[k, j]
            z[0, k], z[1, k], z[2, k], z[3, k] = za, zb, zc, zd
        for row in range(4):
            weight = 0.0  # Of a row past the end.
            if first + row < stop:
                i = _pick(picks, first + row, stop)[0]
                weight = weight_of(samples, i)
                block += weight * to_slopes(samples.loss, z[row], samples.targets[i], True)
                for k in range(len(w)):
                    slopes[first + row, k] = z[row, k]
            for k in range(len(w)):
                z[row, k] *= weight
        for k in range(len(w)):
            za, zb, zc, zd = z[0, k], z[1, k], z[2, k], z[3, k]
            bias_grad[k] += za + zb + zc + zd
            for j in range(width):
                grad[k, j] += za * x[a + j] + zb * x[b + j] + zc * x[c + j] + zd * x[d + j]
        if (first - start) % _BLOCK == 0:
            total, block = total + block, 0.0
    return total + block


@kernel
def hessian_product(
    samples: Samples,
    picks: np.ndarray,
    start: int,
    stop: int,
    v: np.ndarray,
    bias: np.ndarray,
    out: np.ndarray,
    bias_out: np.ndarray,
    slopes: np.ndarray,
    u: np.ndarray,
) -> float:
    """The summed Hessian times v, at the point that gave ``slopes``. ``u`` is scratch."""
    for position in range(start, stop):
        i, later = _pick(picks, position, stop)
        _margins(samples.rows, i, later, v, bias, u)
        times_curvature(samples.loss, slopes[position], samples.targets[i], u)
        _spread(samples, i, u, out, bias_out)
    return 0.0


@kernel
def moments(
    rows: Rows,
    start: int,
    stop: int,
    weights: np.ndarray | None,
    centre: np.ndarray | None,
    norms: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each row's squared norm; each column's weighted sum and sum of squares about ``centre``."""
    for i in range(start, stop):
        first, length = span(rows, i)
        norm, weight = 0.0, 1.0
        if weights is not None:
            weight = weights[i]
        for offset in range(length):
            j, x = column(rows, first, offset), np.float64(rows.values[first + offset])
            norm += x * x
            if centre is not None:
                x -= float(centre[j])
            sums[0, j] += weight * x
            sums[1, j] += weight * x * x
        norms[i] = norm


@kernel
def half_gram(
    rows: Rows,
    picks: np.ndarray,
    start: int,
    stop: int,
    weights: np.ndarray,
    places: np.ndarray,
    out: np.ndarray,
    kept_places: np.ndarray,
    kept_values: np.ndarray,
) -> None:
    """``X' diag(weights) X`` with each pair of columns on one side of the diagonal only.

    ``places`` gives each column's index in ``out``, or -1. Its last entry is the intercept's.
    """
    for position in range(start, stop):
        first, length = _picked_span(rows, picks, position, stop)
        count = 0
        for offset in range(length):
            place = places[column(rows, first, offset)]
            kept_places[count], kept_values[count] = place, rows.values[first + offset]
            count += place >= 0
        kept_places[count], kept_values[count] = places[-1], 1.0
        count += places[-1] >= 0
        for a in range(count):
            line = out[unsigned(kept_places[a])]
            scale = weights[position] * kept_values[a]
            for b in range(unsigned(a + 1)):
                line[unsigned(kept_places[b])] += scale * kept_values[b]


@kernel
def scaled_rows(
    rows: Rows, picks: np.ndarray, start: int, stop: int, scales: np.ndarray, out: np.ndarray
) -> None:
    """Copy dense rows, each times its scale. A spare column of ``out`` gets the scale."""
    for position in range(start, stop):
        first, length = _picked_span(rows, picks, position, stop)
        line, scale = out[position], scales[position]
        line[-1] = scale
        for offset in range(length):
            line[offset] = scale * rows.values[first + offset]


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
