"""The data matrix, dense or sparse, as plain tensors that any device can index."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import iadd
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..common.blas import plain_numpy
from ..common.caching import cached_property
from ..common.samples import stretches
from ..kernels.threads import in_threads
from .blocks import Block, DenseBlock, SparseBlock

if TYPE_CHECKING:
    from ..kernels.rows import Rows

#: The work below which a second thread costs more than it saves, in entries of the matrix.
_ENTRIES_A_THREAD = 50_000
#: The entries in a copy of some rows that stays in the cache between two operations.
BLOCK = 2**17
#: Threads take turns at Python between BLAS's calls, so they need more work to pay.
BLAS_EFFORT = 0.12
#: The most rows in a block. Longer arrays for the samples would take fresh pages of memory.
_LONGEST = 2**14
#: The longest product of vectors for which OpenBLAS wakes no threads.
_UNTHREADED = 10_000
EVERY_SAMPLE = np.empty(0, np.int64)


class _Matrix:
    values: Tensor
    #: The work of an entry in a pass over blocks.
    _effort = BLAS_EFFORT

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    @property
    def entries_a_row(self) -> float:
        return max(1.0, self.values.numel() / self.shape[0])

    def cuts(self, count: int, effort: float = 1.0) -> list[int]:
        """Where to split ``count`` rows among torch's number of threads, or fewer if idle."""
        work = count * (self.entries_a_row + 10) * effort
        # Each thread clears a vector of sums, which then has to be added to the others.
        overhead = _ENTRIES_A_THREAD + 4 * self.shape[1]
        threads = max(1, min(torch.get_num_threads(), int(work / overhead), count))
        return [count * part // threads for part in range(threads + 1)]

    def _block(self, picks: np.ndarray | None, start: int, stop: int) -> Block:
        raise NotImplementedError

    def _entries_a_block(self, picks: np.ndarray | None) -> int:
        raise NotImplementedError

    @plain_numpy
    def sum_over_blocks(
        self,
        work: Callable[[slice, Any], Any],
        picks: np.ndarray | None = None,
        effort: float = 1.0,
    ) -> Any:
        """The sum of ``work(positions, block)``, a number or a new array, on the CPU's threads."""
        count = self.shape[0] if picks is None else len(picks)
        longest = min(_LONGEST, max(64, int(self._entries_a_block(picks) / self.entries_a_row)))

        def part(first: int, last: int) -> Any:
            blocks = ((first + a, first + b) for a, b in stretches(last - first, longest))
            return reduce(iadd, (work(slice(*at), self._block(picks, *at)) for at in blocks))

        cuts = self.cuts(count, self._effort * effort)
        return part(*cuts) if len(cuts) == 2 else reduce(iadd, in_threads(plain_numpy(part), cuts))

    def fill(self, out: np.ndarray, work: Callable[[Any], np.ndarray], effort: float) -> np.ndarray:
        """Set ``out``, which has an entry for each row, to ``work`` of each block."""

        def write(at: slice, block: Block) -> int:
            out[at] = work(block)
            return 0

        self.sum_over_blocks(write, None, effort)
        return out


@dataclass(frozen=True, eq=False)
class DenseMatrix(_Matrix):
    values: Tensor

    @cached_property
    def shape(self) -> tuple[int, int]:
        n, d = self.values.shape
        return n, d

    def take(self, picks: np.ndarray | slice) -> "DenseMatrix":
        return DenseMatrix(take(self.values, picks))

    def columns(self, features: np.ndarray) -> "DenseMatrix":
        """Some ascending columns, on the CPU."""
        return DenseMatrix(torch.from_numpy(self.array.take(features, 1)))

    def times(self, w: Tensor) -> Tensor:
        """``X w'``, for w with a row for each class."""
        return (w @ self.values.T).T  # BLAS is faster with the long side last.

    def transposed_times(self, u: Tensor) -> Tensor:
        """``u' X``, for u with a row for each sample."""
        return u.T @ self.values

    def dense(self) -> Tensor:
        return self.values

    def map(self, convert: Callable[[Tensor], Tensor]) -> "DenseMatrix":
        return DenseMatrix(convert(self.values))

    def _block(self, picks: np.ndarray | None, start: int, stop: int) -> Block:
        rows = self.array[slice(start, stop) if picks is None else picks[start:stop]]
        return DenseBlock(rows.astype(np.float64, copy=False))

    def _entries_a_block(self, picks: np.ndarray | None) -> int:
        return 4 * BLOCK if picks is None and self.values.itemsize == 8 else BLOCK  # Or a copy.

    def sum_of_squares(self) -> float:
        values = self.array
        if values.size > 16 * BLOCK or values.itemsize < 8:
            return self.sum_over_blocks(lambda _, x: np.vdot(x.values, x.values), effort=0.3)
        flat = values.reshape(-1)
        whole = len(flat) - len(flat) % _UNTHREADED
        parts, rest = flat[:whole].reshape(-1, _UNTHREADED), flat[whole:]
        return float(rest.dot(rest) + (np.vecdot(parts, parts).sum() if whole else 0))

    def row_squares(self) -> np.ndarray:
        values = self.array
        if values.size <= 8 * BLOCK and values.itemsize == 8:
            return np.vecdot(values, values)
        return self.fill(np.empty(len(values)), lambda x: np.vecdot(x.values, x.values), 0.5)

    def moments(self, weights: np.ndarray | None, centre: np.ndarray) -> np.ndarray:
        """Each column's weighted sum and sum of squares, about ``centre``."""
        factors = np.ones(self.shape[0]) if weights is None else weights

        def work(at: slice, block: DenseBlock) -> np.ndarray:
            sums, own = np.zeros((2, len(centre))), factors[at]
            for start, stop in stretches(len(own), max(8, BLOCK // 2 // len(centre))):
                rows = block.values[start:stop] - centre
                sums[0] += own[start:stop].dot(rows)
                sums[1] += own[start:stop].dot(np.square(rows, out=rows))
            return sums

        return self.sum_over_blocks(work, effort=2)

    @property
    def array(self) -> np.ndarray:
        """The values on the CPU. Keep no such view: sending a tensor to a process moves it."""
        return self.values.numpy()

    @property
    def rows(self) -> "Rows":
        from ..kernels.rows import DenseRows

        return DenseRows(self.array.reshape(-1), self.shape[1])


@dataclass(frozen=True, eq=False)
class SparseMatrix(_Matrix):
    """CSR. ``offsets`` repeats ``indptr`` on the host, so that no size is read from a GPU."""

    values: Tensor
    indices: Tensor
    indptr: Tensor
    offsets: np.ndarray
    width: int
    _effort = 3 * BLAS_EFFORT

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.offsets) - 1, self.width

    def take(self, picks: np.ndarray | slice) -> "SparseMatrix":
        if isinstance(picks, slice):
            ends = slice(picks.start, picks.stop + 1)
            offsets = self.offsets[ends]
            entries = slice(offsets[0], offsets[-1])
            values, indices = self.values[entries], self.indices[entries]
            first = int(offsets[0])
            return SparseMatrix(
                values, indices, self.indptr[ends] - first, offsets - first, self.width
            )
        offsets = np.zeros(len(picks) + 1, np.int64)
        np.cumsum(self.offsets[picks + 1] - self.offsets[picks], out=offsets[1:])
        rows = torch.from_numpy(picks).to(self.values.device, non_blocking=True)
        starts = self.indptr[rows]
        lengths, total = self.indptr[rows + 1] - starts, int(offsets[-1])
        indptr = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)])
        source = (starts - indptr[:-1]).repeat_interleave(lengths, output_size=total)
        source += torch.arange(total, device=source.device)
        return SparseMatrix(self.values[source], self.indices[source], indptr, offsets, self.width)

    def columns(self, features: np.ndarray) -> "SparseMatrix":
        indices, chosen = self.indices.numpy(), np.zeros(self.width, bool)
        chosen[features] = True
        entries, places = np.flatnonzero(chosen.take(indices)), np.empty(self.width, indices.dtype)
        offsets, places[features] = entries.searchsorted(self.offsets), np.arange(len(features))
        parts = self.values.numpy()[entries], places.take(indices[entries]), offsets
        values, renumbered, indptr = map(torch.from_numpy, parts)
        return SparseMatrix(values, renumbered, indptr, offsets, len(features))

    def _block(self, picks: np.ndarray | None, start: int, stop: int) -> Block:
        return SparseBlock._make(
            (*self.rows, EVERY_SAMPLE if picks is None else picks, start, stop)
        )

    def _entries_a_block(self, picks: np.ndarray | None) -> int:
        return 4 * BLOCK + 16 * self.width  # Each block's sums have to be added to the others'.

    def _row_of_entries(self) -> Tensor:
        return torch.repeat_interleave(self.indptr.diff(), output_size=len(self.values))

    def times(self, w: Tensor) -> Tensor:
        terms = self.values[:, None] * w.T.index_select(0, self.indices)
        return w.new_zeros(self.shape[0], len(w)).index_add(0, self._row_of_entries(), terms)

    def transposed_times(self, u: Tensor) -> Tensor:
        terms = self.values[:, None] * u[self._row_of_entries()]
        return u.new_zeros(self.width, u.shape[1]).index_add_(0, self.indices, terms).T

    def dense(self) -> Tensor:
        places = (self._row_of_entries(), self.indices.long())
        return self.values.new_zeros(self.shape).index_put_(places, self.values)

    def map(self, convert: Callable[[Tensor], Tensor]) -> "SparseMatrix":
        values = convert(self.values)
        indices, indptr = self.indices.to(values.device), self.indptr.to(values.device)
        return replace(self, values=values, indices=indices, indptr=indptr)

    def sweep(self, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """In one pass on the CPU: the rows' squares; the columns' weighted sums and squares."""
        from ..kernels.passes import moments

        norms, factors = np.empty(self.shape[0]), np.empty(0) if weights is None else weights

        def work(start: int, stop: int) -> np.ndarray:
            sums = np.zeros((self.width, 2))
            moments(self.rows, start, stop, factors, norms, sums)
            return sums

        sums, *others = in_threads(work, self.cuts(len(norms)))
        for other in others:
            sums += other
        return norms, sums.T

    @property
    def rows(self) -> "Rows":
        from ..kernels.rows import SparseRows

        indices = self.indices.numpy()
        unsigned = indices.view(np.uint32 if indices.itemsize == 4 else np.uint64)
        return SparseRows(self.values.numpy(), unsigned, self.offsets, self.width)


Matrix = DenseMatrix | SparseMatrix


def take(tensor: Tensor, picks: np.ndarray | slice) -> Tensor:
    """Rows of a tensor, picked on its own device."""
    if isinstance(picks, slice):
        return tensor[picks]
    return tensor.index_select(0, torch.from_numpy(picks).to(tensor.device, non_blocking=True))


class Survey:
    """The scale of a matrix on the CPU. ``weights``, with a mean of 1, make its means weighted.

    Attributes:
        mean_square: The plain mean of the rows' squared norms.
    """

    @np.errstate(all="ignore")  # The caller reports values that are not finite.
    def __init__(self, matrix: Matrix, weights: np.ndarray | None = None) -> None:
        self._weights, (n, d) = weights, matrix.shape
        if isinstance(matrix, SparseMatrix):
            self.row_squares, sums = matrix.sweep(weights)
            self._moments, self._centre = sums / n, np.zeros(1)
        else:
            self._dense = matrix
            if d < 48 or n * d <= 8 * BLOCK:  # Only on much data is it worth sparing a pass.
                self.mean_square = matrix.sum_of_squares() / n
                return
        self.mean_square = np.add.reduce(self.row_squares) / n

    @cached_property
    @np.errstate(all="ignore")
    def row_squares(self) -> np.ndarray:
        return self._dense.row_squares()

    @cached_property
    def _centre(self) -> np.ndarray:
        """About one of its rows, a dense column with a large offset keeps its spread's digits."""
        first = 0 if self._weights is None else self._weights.argmax()
        return self._dense.array[first].astype(float)

    @cached_property
    def _moments(self) -> np.ndarray:
        """For dense columns they take a pass of their own, which most runs never need."""
        return self._dense.moments(self._weights, self._centre) / self._dense.shape[0]

    @cached_property
    def column_means(self) -> np.ndarray:
        return self._moments[0] + self._centre

    @cached_property
    def column_variances(self) -> np.ndarray:
        mean, square = self._moments
        return np.maximum(square - mean**2, 1e-14 * square)

    @cached_property
    def column_squares(self) -> np.ndarray:
        return (
            self.column_variances + self.column_means**2 if self._centre.any() else self._moments[1]
        )
