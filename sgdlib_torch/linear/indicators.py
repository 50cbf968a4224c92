"""The Gram matrix of a dense table whose columns mostly keep to one value, as one-hot ones do.

Such a column is its usual value plus a sparse vector, also once it has been standardized. Its row
of the matrix is then a sum over the few samples that depart from that value.
"""

from typing import NamedTuple

import numpy as np

from ..problems.linear_model import LinearModel
from .costs import Costs

#: The part of the rows up to which a sum over a column's departures is quicker than BLAS.
_RARE = 0.08
#: The rows that are looked at, and the fewest columns that could repay the look.
_SAMPLE, _NARROWEST = 64, 100


class Indicators(NamedTuple):
    usual: np.ndarray
    #: A mask of the columns that seldom depart from it.
    rare: np.ndarray
    #: What a row adds to the cost of the matrix.
    row_cost: float

    @classmethod
    def of(cls, model: LinearModel) -> "Indicators | None":
        """None unless the model is unweighted least squares, and they would save much."""
        if cls not in model.memo:
            plain = model.loss.quadratic and model.dense and model.on_cpu and model.weights is None
            wide = plain and model.x.shape[0] > model.x.shape[1] >= _NARROWEST
            model.memo[cls] = cls._found(model.x.values.numpy()) if wide else None
        return model.memo[cls]

    @classmethod
    def _found(cls, values: np.ndarray) -> "Indicators | None":
        (n, d), rows = values.shape, values[:: len(values) // _SAMPLE + 1]
        usual = np.sort(rows[:: len(rows) // 7][:7], 0)[3].astype(np.float64)
        shares = (rows != usual).mean(0)
        rare = (shares <= _RARE) & (abs(usual) <= 10)  # A large offset would cancel digits.
        gram_row = Costs(n, d, 1, True).gram_row
        cost = gram_row(d - np.count_nonzero(rare)) + d * (1 + 0.2 * shares[rare].sum())
        return cls(usual, rare, cost) if cost < 0.6 * gram_row(d) else None

    def gram(self, rows: np.ndarray, centre: np.ndarray | None) -> np.ndarray:
        """The sum of ``x x'`` for float64 rows less any centre, with a last column of ones."""
        from scipy.sparse import csc_array

        (count, d), common = rows.shape, np.flatnonzero(~self.rare)
        centre = np.zeros(d) if centre is None else centre
        departs = rows != self.usual
        departs &= self.rare
        entries = np.flatnonzero(departs)
        columns, starts = entries % d, entries.searchsorted(np.arange(count + 1) * d)
        departures = rows.take(entries) - self.usual[columns]
        others = rows.take(common, 1)
        others -= centre[common]

        level, sums = (self.usual - centre) * self.rare, np.bincount(columns, departures, d)
        total = np.empty((d + 1, d + 1))
        total[d, :d], total[d, d] = sums + count * level, count
        total[d, common] = np.ones(count).dot(others)
        lines = csc_array((departures, columns, starts), (d, count)) @ rows
        lines += np.stack([level, -sums], 1).dot(np.stack([total[d, :d], centre]))
        total[:d, :d], total[common, :d], total[:d, d] = lines, lines[:, common].T, total[d, :d]
        total[common[:, None], common] = others.T.dot(others)
        return total
