"""Some rows of a matrix on the CPU, few enough to stay in the cache between two products.

A block has a matrix's two products, for float64 arrays with a class after another in memory.
"""

from typing import NamedTuple

import numpy as np


class DenseBlock(NamedTuple):
    """BLAS does the arithmetic, so a dense problem needs no compilation.

    Unlike ``@``, ``dot`` lets the other threads run even if its result is short.
    """

    values: np.ndarray

    def times(self, w: np.ndarray) -> np.ndarray:
        return w.dot(self.values.T).T  # BLAS is faster with the long side last.

    def transposed_times(self, u: np.ndarray) -> np.ndarray:
        return u.T.dot(self.values)


class CompiledBlock(NamedTuple):
    """Dense rows, for a few classes."""

    values: np.ndarray

    def times(self, w: np.ndarray) -> np.ndarray:
        from ..kernels.products import margins

        z = np.empty((len(w), len(self.values)))
        margins(self.values, np.ascontiguousarray(w), z)
        return z.T

    def transposed_times(self, u: np.ndarray) -> np.ndarray:
        from ..kernels.products import spread

        out = np.zeros((u.shape[1], self.values.shape[1]))
        spread(self.values, np.ascontiguousarray(u.T), out)
        return out


class SparseBlock(NamedTuple):
    """The positions from ``start`` to ``stop`` of ``picks``, or of all rows if that is empty."""

    values: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    width: int
    picks: np.ndarray
    start: int
    stop: int

    def times(self, w: np.ndarray) -> np.ndarray:
        from ..kernels.passes import margins

        z = np.empty((len(w), self.stop - self.start))
        margins(*self, np.ascontiguousarray(w), z)
        return z.T

    def transposed_times(self, u: np.ndarray) -> np.ndarray:
        from ..kernels.passes import spread

        out = np.zeros((u.shape[1], self.width))
        spread(*self, np.ascontiguousarray(u.T), out)
        return out


Block = DenseBlock | CompiledBlock | SparseBlock
