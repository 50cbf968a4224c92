"""The Hessian of a linear problem as a matrix, on all samples or on an importance sample."""

from collections.abc import Callable
from functools import reduce
from itertools import combinations, pairwise
from operator import iadd

import numpy as np
import torch

from ..common.blas import plain_numpy
from ..common.samples import stretches
from ..kernels.threads import in_threads
from ..problems.linear_model import LinearModel, on_host
from ..problems.matrix import BLAS_EFFORT, BLOCK, DenseMatrix, take
from .dense import DenseRows
from .indicators import Indicators


def by_importance(sizes: np.ndarray, count: int, offset: float) -> tuple[np.ndarray, np.ndarray]:
    """About ``count`` terms, each as likely as it is large, and the reciprocals of their chances.

    Systematic sampling: evenly spaced marks on the line of the chances laid end to end. If there is
    room for all terms that are not zero, it takes them all.
    """
    if np.count_nonzero(sizes) <= count:
        picks = np.flatnonzero(sizes)
        return picks, np.ones(len(picks))
    chances = np.minimum(sizes * (count / sizes.sum()), 1.0)
    while 0 < chances.sum() < 0.7 * count:  # A few huge terms must not use up the others' room.
        rest = chances < 1
        room = count - len(rest) + np.count_nonzero(rest)
        chances[rest] = np.minimum(sizes[rest] / sizes[rest].sum() * room, 1.0)
    marks = np.zeros(len(sizes) + 1)
    np.floor(chances.cumsum() + offset, out=marks[1:])
    picks = (marks[1:] > marks[:-1]).nonzero()[0]
    return picks, 1 / chances[picks]


def complements(p: np.ndarray) -> np.ndarray:
    """``1 - p`` for a softmax's rows, as the others' sum: that keeps its digits if p is near 1."""
    return p @ (1 - np.eye(p.shape[1]))


class Grams:
    """Builds ``X' diag(weights) X`` and what is made of it. An intercept is a last column of ones.

    Args:
        columns: Restricts it to some features.
        single: Makes dense products in float32 if the data allows. That is twice as fast, and
            enough for a matrix that only sets the direction.
        centred: Takes ``centre`` from dense rows first, where a large mean would cancel digits.
    """

    def __init__(
        self,
        model: LinearModel,
        columns: np.ndarray | None = None,
        single: bool = False,
        centred: bool = False,
    ) -> None:
        self.model, self.x, self.columns = model, model.x, columns
        single = (
            single and model.dense and model.on_cpu and DenseRows.of(model).suits_single(centred)
        )
        # Some columns are a copy in any case, so centring them costs nothing.
        eager = single or columns is not None
        centre = DenseRows.of(model).centre(eager) if centred and model.dense else None
        self.centre = centre if columns is None or centre is None else centre[columns]
        # Least squares makes one matrix, which would not repay a copy.
        again = single and centred and columns is None and not model.loss.quadratic
        self._rounded = DenseRows.of(model).rounded if again else None
        self.intercept = model.intercept
        self.features = self.x.shape[1] if columns is None else len(columns)
        self.width = self.features + self.intercept
        self.dtype = np.float32 if single else np.float64

    @property
    def coordinates(self) -> np.ndarray:
        """For each class, where in the flat vector its columns lie."""
        classes, d = self.model.classes, self.x.shape[1]
        columns = np.arange(d) if self.columns is None else self.columns
        if classes == 1:
            return (np.concatenate([columns, [d]]) if self.intercept else columns)[None]
        k = np.arange(classes)[:, None]
        return np.hstack([k * d + columns, *([classes * d + k] if self.intercept else [])])

    def mean_curvature(self, c: np.ndarray) -> np.ndarray:
        """Each sample's weight in one block: for softmax, the mean of its K - 1 eigenvalues."""
        return (
            self.class_curvatures(c).mean(0)
            if self.model.classes > 1
            else (self.model.shares * abs(c))[:, 0]
        )

    def class_curvatures(self, p: np.ndarray) -> np.ndarray:
        """As ``mean_curvature``, with a row for each class of a softmax."""
        classes = self.model.classes
        return (self.model.shares * (classes / (classes - 1)) * p * complements(p)).T

    def sample(
        self, weights: np.ndarray, count: int, offset: float
    ) -> tuple[np.ndarray, np.ndarray]:
        if count >= len(weights):
            picks = np.flatnonzero(weights)
            return picks, np.ones(len(picks))
        return by_importance(
            weights * (self.model.survey.row_squares + self.intercept), count, offset
        )

    def gram(self, picks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The sum over ascending ``picks`` of ``weight x x'``, for weights of 0 or more."""
        if not len(picks):
            return np.zeros((self.width, self.width), self.dtype)
        if not self.model.on_cpu:
            return self._on_device(picks, weights)
        return self._dense(picks, weights) if self.model.dense else self._sparse(picks, weights)

    @property
    def places(self) -> np.ndarray:
        """Each feature's index in the matrix, and then the intercept's; -1 if it has none."""
        places = np.full(self.x.shape[1] + 1, -1)
        places[slice(-1) if self.columns is None else self.columns] = np.arange(self.features)
        places[-1] = self.features if self.intercept else -1
        return places

    def half(self, picks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """``gram`` for sparse rows, with each pair of columns on one side of the diagonal only."""
        from ..kernels.grams import add_rows, room

        places, weights = self.places, np.ascontiguousarray(weights)

        def work(start: int, stop: int) -> np.ndarray:
            half, at = np.zeros((self.width, self.width)), slice(start, stop)
            add_rows(self.x.rows, picks[at], weights[at], places, half, room(len(places)))
            return half

        return reduce(iadd, in_threads(work, self.x.cuts(len(picks), self.x.entries_a_row / 4)))

    def _sparse(self, picks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        from ..kernels.grams import mirror

        mirror(matrix := self.half(picks, weights))
        return matrix

    def _rows(self, picks: np.ndarray, scales: np.ndarray) -> np.ndarray:
        if self._rounded is not None:
            return self._rounded.scaled(picks, scales)
        return DenseRows.of(self.model).copied(picks, scales, self.columns, self.centre)

    def _summed(self, work: Callable[[slice], np.ndarray], count: int, width: int) -> np.ndarray:
        """The sum of ``work``, a Gram matrix of this width, over blocks of ``count`` rows."""
        # Each block's matrix has to be mirrored and added, so a wide one takes many rows.
        longest = max(BLOCK // width, min(16 * width, 8 * BLOCK // width), 4 * width)
        if count <= longest and count * width**2 < 64 * BLOCK:
            return work(slice(0, count))

        def part(first: int, last: int) -> np.ndarray:
            blocks = stretches(last - first, longest)
            return reduce(iadd, (work(slice(first + a, first + b)) for a, b in blocks))

        effort = BLAS_EFFORT * (3 + width / 30) * width / self.x.entries_a_row
        return reduce(iadd, in_threads(plain_numpy(part), self.x.cuts(count, effort)))

    def _dense(self, picks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        def work(at: slice) -> np.ndarray:
            rows = self._rows(picks[at], np.sqrt(weights[at], dtype=self.dtype))
            return rows.T.dot(rows)

        return self._summed(work, len(picks), self.width)

    def _unweighted(self) -> np.ndarray:
        """The mean of ``x x'``, with no copy of the rows: that costs as much as the product."""
        values, indicators = self.x.values.numpy(), Indicators.of(self.model)

        def work(at: slice) -> np.ndarray:
            rows = values[at].astype(np.float64, copy=False)
            if indicators:
                return indicators.gram(rows, self.centre)[: self.width, : self.width]
            if not self.intercept:
                return rows.T.dot(rows)
            total = np.empty((self.width, self.width))
            total[:-1, :-1], total[-1, -1] = rows.T.dot(rows), len(rows)
            total[-1, :-1] = total[:-1, -1] = np.ones(len(rows)).dot(rows)
            return total

        total = self._summed(work, len(values), self.width)
        total /= len(values)
        if self.intercept:  # The proof will want it.
            self.model.mean_row = total[-1].copy()
            if self.centre is not None:
                self.model.mean_row[:-1] += self.centre
        return total

    def _on_device(self, picks: np.ndarray, weights: np.ndarray) -> np.ndarray:
        like = self.x.values
        total = like.new_zeros(())
        roots = torch.from_numpy(np.sqrt(weights)).to(like.dtype).to(like.device)
        for start, stop in stretches(len(picks), max(256, 16 * BLOCK // self.x.shape[1])):
            rows = self.x.take(picks[start:stop]).dense()
            rows = rows if self.columns is None else take(rows.T, self.columns).T
            rows = torch.cat([rows, rows.new_ones(len(rows), int(self.intercept))], 1)
            rows = (rows * roots[start:stop, None]).to(
                torch.promote_types(like.dtype, torch.float32)
            )
            total = total + rows.T @ rows
        return on_host(total)

    def moments(self, weights: np.ndarray) -> np.ndarray:
        """Over all samples: the weighted sum of each column and of a last of ones; then squares."""
        model, x, total = self.model, self.model.host.x, weights.sum()
        if model.weights is None and weights.min() == weights.max():  # As at w = 0.
            sums = total * np.stack([model.survey.column_means, model.survey.column_squares])
        elif isinstance(x, DenseMatrix):
            sums = x.moments(weights, np.zeros(x.shape[1]))
        else:
            sums = x.sweep(np.ascontiguousarray(weights))[1]
        return np.hstack([sums, np.full((2, 1), total)])

    def block(self, weights: np.ndarray, count: int, generator: "Draws") -> np.ndarray:
        """The Gram matrix of all samples with these weights, estimated from ``count`` of them."""
        if (
            count >= len(weights)
            and self.model.weights is None
            and np.count_nonzero(weights) == len(weights)
        ):
            return self.gram(np.arange(len(weights)), weights)
        picks, factors = self.sample(weights, count, generator.random())
        block = self.gram(picks, weights[picks] * factors)
        if len(picks) and factors.max() > 1:
            self._cover_rare_columns(block, weights, np.arange(self.width))
        return block

    def _cover_rare_columns(
        self, matrix: np.ndarray, weights: np.ndarray, columns: np.ndarray
    ) -> None:
        """A column that the sample all but missed would get a huge step. Use its true diagonal."""
        at = np.flatnonzero(columns < self.features)
        chosen = columns[at] if self.columns is None else self.columns[columns[at]]
        found, survey = matrix[at, at], self.model.survey
        if self.model.dense:  # A rare column shows as a gap, with no pass over all rows.
            at, chosen = at[found == 0], chosen[found == 0]
            if len(at):
                matrix[at, at] = weights.sum() * survey.column_variances[chosen]
        elif (found < 0.1 * weights.sum() * survey.column_squares[chosen]).any():
            matrix[at, at] = np.maximum(found, self.moments(weights)[1, chosen])

    def hessian(
        self, c: np.ndarray, count: int, generator: "Draws", kept: np.ndarray | None = None
    ) -> np.ndarray:
        """The whole Hessian in the order of ``coordinates``, or of those in the mask ``kept``."""
        classes, width = self.model.classes, self.width
        weights = self.mean_curvature(c)
        if classes == 1:
            return self.block(weights, count, generator)
        picks, factors = self.sample(weights, count, generator.random())
        p, shares = c[picks], factors * (self.model.shares * np.ones((len(c), 1)))[picks, 0]
        kept = np.ones((classes, width), bool) if kept is None else kept
        couple = (
            self._by_products
            if self.model.dense and self.model.on_cpu and len(picks)
            else self._by_pairs
        )
        total: np.ndarray = couple(picks, shares, p, kept)
        columns = kept.nonzero()[1]
        if len(picks) and factors.max() > 1:
            self._cover_rare_columns(total, weights * (1 - 1 / classes), columns)
        if self.intercept:  # A shift of all intercepts changes nothing, so keep it from drifting.
            bias = np.flatnonzero(columns == self.features)
            total[bias[:, None], bias] += weights.sum() / classes
        return total

    def remembered(
        self, c: np.ndarray, count: int, generator: "Draws", kept: np.ndarray | None
    ) -> np.ndarray:
        """``hessian``. That of least squares on all columns is made once, and then copied from."""
        model, key = self.model, (Grams, self.centre is None)
        exact = model.loss.quadratic and count >= len(c) and self.dtype == np.float64
        if exact and self.columns is None and key not in model.memo:
            plain = model.dense and model.weights is None and self.centre is None
            shortcut = plain or Indicators.of(model)
            model.memo[key] = self._unweighted() if shortcut else self.hessian(c, count, generator)
        if not (exact and key in model.memo):
            return self.hessian(c, count, generator, kept)
        if self.columns is None:
            return model.memo[key].copy()
        chosen = self.coordinates[0]
        return model.memo[key].take(chosen, 0).take(chosen, 1)

    def _by_pairs(
        self, picks: np.ndarray, shares: np.ndarray, p: np.ndarray, kept: np.ndarray
    ) -> np.ndarray:
        """``diag(p) - p p'`` is the sum over pairs of ``p_k p_l (e_k - e_l)(e_k - e_l)'``."""
        total: np.ndarray = np.zeros((kept.sum(),) * 2, self.dtype)
        spans = _spans(kept)
        for k, other in combinations(range(len(kept)), 2):
            block = self.gram(picks, shares * p[:, k] * p[:, other])
            for a, b in (k, other), (other, k):
                total[spans[a], spans[a]] += block[kept[a]][:, kept[a]]
                total[spans[a], spans[b]] = -block[kept[a]][:, kept[b]]
        return total

    def _by_products(
        self, picks: np.ndarray, shares: np.ndarray, p: np.ndarray, kept: np.ndarray
    ) -> np.ndarray:
        """``-p p'`` for all classes in one product. A class's own block would cancel there."""
        spans, size = _spans(kept), int(kept.sum())

        def work(at: slice) -> np.ndarray:
            columns = self._rows(picks[at], np.sqrt(shares[at], dtype=self.dtype)).T.copy()
            own = p[at].T.astype(self.dtype)
            spread = np.sqrt(p[at] * complements(p[at])).T.astype(self.dtype)
            stacked, blocks = np.empty((size, columns.shape[1]), self.dtype), []
            for k, span in enumerate(spans):
                chosen = columns[kept[k]]
                np.multiply(chosen, own[k], out=stacked[span])
                chosen *= spread[k]
                blocks.append(chosen @ chosen.T)
            total = stacked @ stacked.T
            np.negative(total, out=total)
            for span, block in zip(spans, blocks, strict=True):
                total[span, span] = block
            return total

        return self._summed(work, len(picks), size)


def _spans(kept: np.ndarray) -> list[slice]:
    return [slice(a, b) for a, b in pairwise([0, *kept.sum(1).cumsum()])]


class Draws:
    """Stands in for a generator where one number is wanted a call: a low-discrepancy sequence."""

    def __init__(self, count: int = 0) -> None:
        self.count = count

    def random(self) -> float:
        self.count += 1
        return self.count * 0.6180339887498949 % 1
