"""The quadratic model of proximal Newton, minimised by sweeps over the data's own columns."""

from functools import cached_property

import numpy as np

from ..kernels import coordinate
from ..kernels.rows import SparseRows
from ..problems.linear_model import LinearModel
from .gram import complements


class Columns:
    """A sweep costs the columns' non-zeros, where a matrix would cost their number squared."""

    def __init__(self, model: LinearModel) -> None:
        self.model, self.n, self.d = model, model.x.shape[0], model.x.shape[1]

    @cached_property
    def counts(self) -> np.ndarray:
        """The entries in each column, and in an intercept's."""
        counts = np.full(self.d + 1, self.n)
        if not self.model.dense:
            counts[:-1] = 0
            coordinate.count_columns(self.model.x.rows, self.n, counts)
        return counts

    def _transposed(self, features: np.ndarray, scales: np.ndarray, ones: bool) -> SparseRows:
        indptr = (
            np.concatenate([[0], self.counts[features], [self.n] * ones]).cumsum().astype(np.int64)
        )
        values = np.empty(indptr[-1] + 1)
        indices = np.zeros(len(values), np.uint32 if self.n < 2**32 else np.uint64)
        if ones:
            values[indptr[-2] : -1], indices[indptr[-2] : -1] = scales, np.arange(self.n)
        cursors = np.full(self.d, -1)
        cursors[features] = indptr[: len(features)]
        columns = SparseRows(values, indices, indptr, self.n)
        coordinate.fill_columns(self.model.x.rows, scales, cursors, columns)
        return columns

    def minimise(
        self,
        features: np.ndarray,
        kept: np.ndarray,
        c: np.ndarray,
        q: coordinate.Quadratic,
        ridge: np.ndarray,
        u: np.ndarray,
        fraction: float,
        most: int,
    ) -> int:
        """Move u, the coordinates in ``kept``, towards the minimum. Returns the sweeps made."""
        model, owners, order = self.model, np.argwhere(kept).copy("C"), np.arange(len(u))
        weights = abs(c.T * np.transpose(model.shares)).copy("C")
        diagonal, means = np.zeros((2, len(u)))
        coupled, start = model.classes > 1, u.copy()
        scales = np.ones((1, self.n)) if coupled else np.sqrt(weights)
        columns = self._transposed(features, scales[0], model.intercept)
        p = np.ascontiguousarray(c.T) if coupled else np.empty((0, 0))
        own = weights * complements(c).T if coupled else np.ones_like(scales)
        coordinate.column_sums(columns, owners, np.ascontiguousarray(own), 2, diagonal)
        eliminated = model.intercept and not coupled
        if eliminated:
            coordinate.column_sums(columns, owners, scales, 1, means)
            root, order = np.sqrt(means[-1]) or 1.0, order[:-1]
            means /= root
            q = q._replace(
                slope=q.slope - means * (q.slope[-1] / root) * (np.arange(len(u)) < len(order))
            )
        diagonal = np.maximum(diagonal - means**2, 1e-13 * diagonal) + ridge + 1e-290
        shift = np.zeros((model.classes + coupled, self.n))
        scratch, c = (shift, np.append(u, shift)), weights if coupled else p
        implicit = coordinate.Implicit(
            columns, owners, c, p, means, diagonal, ridge, start, *scratch
        )
        sweeps = coordinate.sweep_columns(implicit, q, u, order, fraction, most)
        if eliminated:
            u[-1] -= (q.slope[-1] / root + means @ (u - start)) / root
        return int(sweeps)
