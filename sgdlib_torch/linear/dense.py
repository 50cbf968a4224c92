"""A dense model's rows in the forms that Hessians want: centred, scaled, and in either type."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from ..common.samples import stretches
from ..problems.blocks import DenseBlock
from ..problems.linear_model import LinearModel
from ..problems.matrix import BLOCK, DenseMatrix

#: A column is constant if its variance is less than this part of its mean square.
_CONSTANT = 1e-26
#: Below these parts, it needs centring in float32, and in float64.
_SINGLE_SPREAD, _DOUBLE_SPREAD = 3e-3, 1e-8
#: The most bytes of a copy that is kept for a whole run.
_KEPT = 2**26


class DenseRows:
    """One for each model, since it keeps what it has worked out."""

    def __init__(self, model: LinearModel) -> None:
        self.values = model.x.values.numpy()
        self.intercept = model.intercept
        self.weights = model.weights
        self.survey = model.survey

    @classmethod
    def of(cls, model: LinearModel) -> "DenseRows":
        if cls not in model.memo:
            model.memo[cls] = cls(model)
        return model.memo[cls]

    @cached_property
    def _sample(self) -> tuple[np.ndarray, float]:
        """Some rows' mean, and the least part of a column's mean square that is its variance."""
        rows = self.values[:: len(self.values) // 32 + 1]
        if self.weights is not None:
            picks = np.flatnonzero(self.weights)
            rows = self.values[picks[:: len(picks) // 32 + 1]]
        rows = rows.astype(np.float64, copy=False)
        mean = np.ones(len(rows)) @ rows / len(rows)
        variance, square = np.square(rows - mean).sum(0) / len(rows), mean * mean
        self._level, self._squares = variance < _CONSTANT * square, variance + square
        # A small constant is most likely an indicator, scaled or not, of something rare.
        square[self._level & (square <= 1 + 1e-9)] = 0
        return mean, 1 - float((square / (square + variance + 1e-300)).max())

    @cached_property
    def _centre(self) -> np.ndarray:
        """Centred, a constant column would be mere rounding, and pass for a tiny feature."""
        mean = self._sample[0]
        if not np.count_nonzero(self._level):
            return mean
        at, centre = self._level.nonzero()[0], mean.copy()
        n, total = len(self.values), np.zeros(len(at))
        for start, stop in stretches(n, max(8, BLOCK // len(at))):
            squares = np.square(self.values[start:stop, at] - mean[at])
            weights = 1.0 if self.weights is None else self.weights[start:stop]
            total += (squares * weights).sum(0)
        centre[at[total / n < _CONSTANT * mean[at] ** 2]] = 0
        return centre

    def suits_single(self, centred: bool) -> bool:
        """Whether float32 has the range for the rows' products, and the digits for their spread."""
        spread, squares = self._sample[1] >= _SINGLE_SPREAD, self._squares
        in_range = self.survey.mean_square < 1e20 and not ((squares > 0) & (squares < 1e-20)).any()
        return bool(in_range and (spread or (centred and self.intercept)))

    def centre(self, single: bool) -> np.ndarray | None:
        """About the mean row, if an intercept absorbs it and it would cancel digits that matter."""
        cancels = self.intercept and self._sample[1] < (
            _SINGLE_SPREAD if single else _DOUBLE_SPREAD
        )
        return self._centre if cancels else None

    @cached_property
    def _transposed(self) -> list[tuple[slice, np.ndarray]]:
        """Blocks in float64, with ones for an intercept. A long axis is far quicker to scale."""
        (n, d), blocks = self.values.shape, []
        for start, stop in stretches(n, BLOCK // 3 // d):
            columns = np.empty((d + self.intercept, stop - start))
            columns[:d], columns[d:] = self.values[start:stop].T, 1
            blocks.append((slice(start, stop), columns))
        return blocks

    def narrow_gram(self, weights: np.ndarray) -> np.ndarray:
        """The sum of ``weight x x'`` over all rows, for few features. It keeps a copy of them."""
        roots, total = np.sqrt(weights), np.zeros(())
        for at, columns in self._transposed:
            scaled = columns * roots[at]
            total = scaled.dot(scaled.T) + total
        return total

    @cached_property
    def rounded(self) -> "Rounded | None":
        """The rows in float32, unless they are too many to keep or need more digits."""
        if 4 * self.values.size > _KEPT or not self.suits_single(centred=True):
            return None
        (n, d), centre = self.values.shape, self.centre(single=True)
        rows = np.empty((n, d + self.intercept), np.float32)
        rows[:, d:] = 1
        if centre is None:
            rows[:, :d] = self.values
        else:
            np.subtract(self.values, centre, out=rows[:, :d], casting="same_kind")
        return Rounded(torch.from_numpy(rows), centre)

    def copied(
        self,
        picks: np.ndarray,
        scales: np.ndarray,
        features: np.ndarray | None,
        centre: np.ndarray | None,
    ) -> np.ndarray:
        """The rows of ascending ``picks`` less any ``centre``, times ``scales``, in their type.

        An intercept's column comes last.
        """
        d, consecutive = self.values.shape[1], picks[-1] - picks[0] < len(picks)
        count = d if features is None else len(features)
        out = np.empty((len(picks), count + self.intercept), scales.dtype)
        out[:, count:], width = scales[:, None], count if consecutive else d
        for start, stop in stretches(len(picks), max(8, BLOCK // max(width, 1))):
            at = picks[start:stop]
            rows = self.values[at[0] : at[-1] + 1] if consecutive else self.values.take(at, 0)
            rows = rows if features is None else rows.take(features, 1)
            part = out[start:stop, :count]
            if centre is not None:
                rows = np.subtract(rows, centre, out=part, casting="same_kind")
            elif rows.dtype != part.dtype:  # A cast within the product would be far slower.
                part[:], rows = rows, part
            np.multiply(rows, scales[start:stop, None], out=part)
        return out


@dataclass(frozen=True, eq=False)
class Rounded(DenseMatrix):
    """Rows less any ``centre``, with ones for an intercept, in float32: half as much to read.

    They serve only for a step's direction. The cost and its proof come from the data itself.
    """

    centre: np.ndarray | None

    def _block(self, picks: np.ndarray | None, start: int, stop: int) -> DenseBlock:
        return DenseBlock(self.array[start:stop])

    def scaled(self, picks: np.ndarray, scales: np.ndarray) -> np.ndarray:
        rows = self.array.take(picks, 0)
        return np.multiply(rows, scales[:, None], out=rows)

    def hessian_product(
        self, model: LinearModel, c: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """As the model's. Rounding costs it only half as many digits as it does a Gram matrix."""
        c, centre = c.astype(np.float32), self.centre
        weights = None if model.weights is None else model.weights.astype(np.float32)

        def product(v: np.ndarray) -> np.ndarray:
            v = model.by_class(v).copy()
            if centre is not None:
                v[:, -1] += v[:, :-1].dot(centre)
            size = abs(v).max() or 1.0  # It may lie outside the range of float32.
            single = (v / size).astype(np.float32)

            def work(at: slice, rows: DenseBlock) -> np.ndarray:
                u = model.loss.times_curvature(c[at], rows.times(single))
                return rows.transposed_times(u if weights is None else u * weights[at])

            sums = self.sum_over_blocks(work, None, model.classes**0.7 / 2).astype(np.float64)
            if centre is not None:
                sums[:, :-1] += sums[:, -1:] * centre
            return model.flat(sums) * (size / len(c))

        return product
