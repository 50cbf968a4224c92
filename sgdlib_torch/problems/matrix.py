"""The data matrix, dense or sparse, as plain tensors that any device can index."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from ..kernels.rows import Rows

#: The work below which a second thread costs more than it saves, in entries of the matrix.
_ENTRIES_A_THREAD = 50_000


class _Matrix:
    values: Tensor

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
        threads = max(1, min(torch.get_num_threads(), int(work / overhead)))
        return [count * part // threads for part in range(threads + 1)]

    def zero_moments(self) -> np.ndarray:
        """Two sums for each column. Sparse rows find a column's two in one cache line."""
        return np.zeros((2, self.shape[1]), order="C" if isinstance(self, DenseMatrix) else "F")

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "rows"}


@dataclass(frozen=True, eq=False)
class DenseMatrix(_Matrix):
    values: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def take(self, picks: np.ndarray | slice) -> "DenseMatrix":
        return DenseMatrix(take(self.values, picks))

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

    @cached_property
    def rows(self) -> "Rows":
        from ..kernels.rows import DenseRows

        return DenseRows(self.values.numpy().reshape(-1), self.shape[1])


@dataclass(frozen=True, eq=False)
class SparseMatrix(_Matrix):
    """CSR. ``offsets`` repeats ``indptr`` on the host, so that no size is read from a GPU."""

    values: Tensor
    indices: Tensor
    indptr: Tensor
    offsets: np.ndarray
    width: int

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

    @cached_property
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


@dataclass(frozen=True)
class Survey:
    """What one pass over a matrix tells of its scale."""

    row_squares: np.ndarray
    #: Each column's mean and mean square, both about ``centre``.
    moments: np.ndarray
    centre: np.ndarray | None

    @cached_property
    def column_means(self) -> np.ndarray:
        return self.moments[0] if self.centre is None else self.moments[0] + self.centre

    @cached_property
    def column_variances(self) -> np.ndarray:
        mean, square = self.moments
        return np.maximum(square - mean**2, 1e-14 * square)

    @cached_property
    def column_squares(self) -> np.ndarray:
        if self.centre is None:
            return self.moments[1]
        return self.column_variances + self.column_means**2

    @classmethod
    def of(cls, matrix: Matrix, weights: np.ndarray | None = None) -> "Survey":
        """``weights``, whose mean must be 1, make the columns' means weighted ones."""
        from ..kernels.passes import moments
        from ..kernels.threads import in_threads

        host, n = matrix.map(Tensor.cpu), matrix.shape[0]
        # About one of its rows, a dense column with a large offset keeps the digits of its spread.
        heaviest = 0 if weights is None else int(weights.argmax())
        centre = host.values[heaviest].double().numpy() if isinstance(host, DenseMatrix) else None
        norms = np.empty(n)

        def work(start: int, stop: int) -> np.ndarray:
            sums = host.zero_moments()
            moments(host.rows, start, stop, weights, centre, norms, sums)
            return sums

        with np.errstate(all="ignore"):  # The caller reports values that are not finite.
            sums, *others = in_threads(work, host.cuts(n))
            for other in others:
                sums += other
            sums /= n
        return cls(norms, sums, centre)
