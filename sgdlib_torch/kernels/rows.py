"""Access to the rows of a matrix. A kernel is written once and compiled for either layout."""

from typing import Any, NamedTuple

import numpy as np

from .compiler import by_type, inline, prefetch, unsigned

_LINE = 8  # Numbers in a cache line.
_PIECE = 64  # Numbers of a dense row that are read between prefetches.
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

    def count_pieces(self, length: int) -> int:
        return (length + unsigned(_PIECE - 1)) // unsigned(_PIECE)

    def piece(self, number: int, length: int, later: int) -> range:
        first = unsigned(number) * unsigned(_PIECE)
        if later >= 0:
            for line in range(0, _PIECE, _LINE):
                column: int = min(int(np.int64(first)) + line, self.width)
                prefetch(self.values, later * self.width + column)
        return range(first, min(first + unsigned(_PIECE), length))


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

    def count_pieces(self, length: int) -> int:
        return 1

    def piece(self, number: int, length: int, later: int) -> range:
        if later >= 0:
            expect_row(self, later)
        return range(length)


Rows = DenseRows | SparseRows

#: Where row i starts in ``values``, and its length.
span = by_type("span")
#: The column of ``values[start + offset]``.
column = by_type("column")
#: Prefetch what ``span`` will read; prefetch a row.
expect_span, expect_row = by_type("expect_span"), by_type("expect_row")
#: A row's offsets come in pieces, each of which prefetches the same piece of the row ``later``,
#: unless that is -1. So memory and arithmetic are both kept busy.
count_pieces, piece = by_type("count_pieces"), by_type("piece")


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
def dot(rows: Rows, i: int, w: np.ndarray, k: int, later: int) -> float:
    """Row i times ``w[k]``."""
    start, length = span(rows, i)
    total = 0.0
    for number in range(count_pieces(rows, length)):
        for offset in piece(rows, number, length, later):
            total += rows.values[start + offset] * w[k, column(rows, start, offset)]
    return total


@inline
def add_row(rows: Rows, i: int, scale: float, w: np.ndarray, k: int) -> None:
    """Add a multiple of row i to ``w[k]``."""
    start, length = span(rows, i)
    for offset in range(length):
        w[k, column(rows, start, offset)] += scale * rows.values[start + offset]


@inline
def look_ahead(samples: Samples, order: np.ndarray, position: int, table: np.ndarray) -> int:
    """Prefetch what a walk through ``order`` needs soon. Returns the row to prefetch, or -1."""
    if position + 8 >= len(order):
        return -1
    later = order[position + 8]
    expect_span(samples.rows, later)
    prefetch(samples.targets, later)
    prefetch(table, later * table.shape[1])
    return order[position + 4]
