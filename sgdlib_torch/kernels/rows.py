"""Access to the rows of a matrix. A kernel is written once and compiled for either layout."""

from typing import Any, NamedTuple

import numpy as np

from .compiler import by_type, inline, prefetch, unsigned

_LINE = 8  # Numbers in a cache line.
_PREFETCHED = 256  # Beyond this many numbers of a row, the processor's own prefetcher takes over.


class DenseRows(NamedTuple):
    values: np.ndarray  # Flat, row after row.
    width: int

    def span(self, i: int) -> tuple[int, int]:
        return unsigned(i * self.width), unsigned(self.width)

    def column(self, start: int, offset: int) -> int:
        return offset

    def expect_span(self, i: int) -> None:
        pass

    def expect_row(self, i: int) -> None:
        for offset in range(0, min(self.width, _PREFETCHED), _LINE):
            prefetch(self.values, i * self.width + offset)


class SparseRows(NamedTuple):
    values: np.ndarray
    indices: np.ndarray  # Unsigned; no column occurs twice in a row.
    indptr: np.ndarray
    width: int

    def span(self, i: int) -> tuple[int, int]:
        start = self.indptr[unsigned(i)]
        return unsigned(start), unsigned(self.indptr[unsigned(i + 1)] - start)

    def column(self, start: int, offset: int) -> int:
        return unsigned(self.indices[start + offset])

    def expect_span(self, i: int) -> None:
        prefetch(self.indptr, i)

    def expect_row(self, i: int) -> None:
        start = self.indptr[i]
        for position in range(start, min(self.indptr[i + 1], start + _PREFETCHED) + _LINE, _LINE):
            prefetch(self.values, position)
            prefetch(self.indices, position)


Rows = DenseRows | SparseRows

#: Where row i starts in ``values``, and its length.
span = by_type("span")
#: The column of ``values[start + offset]``.
column = by_type("column")
#: Prefetch what ``span`` will read; prefetch a row.
expect_span, expect_row = by_type("expect_span"), by_type("expect_row")


class Samples(NamedTuple):
    """A linear problem's data."""

    rows: Any
    targets: np.ndarray  # -1 or 1, a real number, or a class's index.
    weights: np.ndarray  # With a mean of 1; empty if all are equal.
    loss: int
    intercept: float  # 1 with an intercept, else 0.


@inline
def weight_of(samples: Samples, i: int) -> float:
    return samples.weights[i] if samples.weights.size else 1.0


@inline
def dot(rows: Rows, i: int, w: np.ndarray, k: int) -> float:
    """Row i times ``w[k]``."""
    start, length = span(rows, i)
    total = 0.0
    for offset in range(length):
        total += rows.values[start + offset] * w[k, column(rows, start, offset)]
    return total


@inline
def add_row(rows: Rows, i: int, scale: float, w: np.ndarray, k: int) -> None:
    """Add a multiple of row i to ``w[k]``."""
    start, length = span(rows, i)
    for offset in range(length):
        w[k, column(rows, start, offset)] += scale * rows.values[start + offset]


@inline
def look_ahead(samples: Samples, order: np.ndarray, position: int, table: np.ndarray) -> None:
    """Prefetch what a walk through ``order`` needs soon, since random rows miss the cache."""
    if position + 8 < len(order):
        later = order[position + 8]
        expect_span(samples.rows, later)
        prefetch(samples.targets, later)
        prefetch(table, later * table.shape[1])
        expect_row(samples.rows, order[position + 3])
