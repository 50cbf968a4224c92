"""Newton's equation for a sparse table, with the columns of its largest category eliminated.

One-hot columns share no row, so their block of the Hessian is diagonal. What is left to factor is
the Schur complement on the other columns, as when a regression absorbs a fixed effect.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ..problems.linear_model import LinearModel
from .cholesky import DOUBLE_BOOST, Cholesky, diagonal_of
from .costs import LARGEST, Costs
from .gram import Grams
from .preconditioners import Solve


def _is_nested(rows: Any, order: np.ndarray, own: slice) -> bool:
    """Whether rows of one level, which are neighbours in the order, share more other columns."""
    from ..kernels.grams import count_shared

    at = np.arange(1, len(order), len(order) // 200 + 1)
    near, far = (
        count_shared(rows, order[at], order[at - gap], own.start, own.stop)
        for gap in (1, len(order) // 2)
    )
    return bool(near - far > len(at) / 4)


class Category(NamedTuple):
    columns: slice
    others: np.ndarray
    levels: Any
    #: Of the matrix and its factor.
    cost: float
    #: Whether a level tells of other columns, as a town of its region. If not, a diagonal will do.
    nested: bool

    @classmethod
    def of(cls, model: LinearModel, costs: Costs) -> "Category | None":
        """The longest run of columns that share no row; None unless it saves more than it costs."""
        if model.dense or model.classes > 1 or not model.on_cpu:
            return None
        if cls not in model.memo:
            plain = costs.matrix(model.dim) if model.dim <= LARGEST else math.inf
            found = cls._found(model, costs) if plain > cls._cost(costs, 0, 0) else None
            model.memo[cls] = found if found and found.cost < plain else None
        return model.memo[cls]

    @staticmethod
    def _cost(costs: Costs, others: int, pairs: float) -> float:
        rows = costs.samples * costs.gram_row(LARGEST)
        return rows + pairs + 4 * costs.full_pass + costs.factor(others)

    @classmethod
    def _found(cls, model: LinearModel, costs: Costs) -> "Category | None":
        from ..kernels import grams

        (n, d), rows = model.x.shape, model.x.rows
        nearest = np.full(d, d)
        if not grams.find_neighbours(rows, n, nearest):
            return None
        lengths = np.minimum.accumulate(nearest[::-1])[::-1] - np.arange(d)
        first, count = int(lengths.argmax()), int(lengths.max())
        if not 0 < d - count <= LARGEST:
            return None
        levels = grams.Levels(np.zeros(count + 2, np.int64), np.empty(n, np.int64), np.empty(n))
        grams.sort_by_level(rows, first, levels, np.empty(n, np.int64))
        # About how many of the other columns each level meets.
        met = np.minimum(np.diff(levels.starts[:-1]) * model.x.entries_a_row**0.5, d - count)
        others = np.concatenate([np.arange(first), np.arange(first + count, d)])
        cost = cls._cost(costs, len(others), float(met.dot(met)) / 2)
        columns = slice(first, first + count)
        return cls(columns, others, levels, cost, _is_nested(rows, levels.order, columns))

    def inverse(self, model: LinearModel, c: np.ndarray, ridge: np.ndarray) -> tuple[Solve, float]:
        """For curvatures of 0 or more; and its relative error. A solve takes two passes."""
        from ..kernels import grams

        rest, own = Grams(model, self.others), self.columns
        weights, kept = rest.mean_curvature(c), rest.coordinates[0]
        diagonal = (rest.moments(weights)[1, own] + ridge[own]) * (1 + DOUBLE_BOOST)
        inverse = 1 / np.where(diagonal > 0, diagonal, np.inf)
        half = rest.half(np.arange(len(c)), weights)
        diagonal_of(half)[:] += ridge[kept]
        sizes = half.diagonal().copy()
        scratch = grams.room(len(ridge)), grams.room(len(kept)), np.full(len(kept), -1)
        arguments = model.x.rows, self.levels, weights, inverse, rest.places, half
        grams.subtract_levels(*arguments, *scratch)
        grams.mirror(half)
        factor, product = Cholesky(half, sizes), model.hessian_product(c)

        def solve(g: np.ndarray) -> np.ndarray:
            g, first, step = g[0], np.zeros(len(ridge)), np.zeros(len(ridge))
            first[own] = g[own] * inverse
            step[kept] = factor.solve((g - product(first))[kept])
            step[own] = (g - product(step))[own] * inverse
            return step[None]

        return solve, factor.error
