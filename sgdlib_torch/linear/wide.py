"""Newton's equation for dense data with few samples, by Woodbury's identity on n by n matrices."""

from collections.abc import Callable
from functools import reduce
from operator import iadd

import numpy as np

from ..common.blas import plain_numpy
from ..common.samples import stretches
from ..kernels.threads import in_threads
from ..problems.linear_model import LinearModel
from ..problems.matrix import BLAS_EFFORT, BLOCK
from .cholesky import Cholesky, diagonal_of
from .dense import DenseRows
from .preconditioners import Solve, about


def is_mild(model: LinearModel, ridge: float) -> bool:
    """Whether the ridge is so strong that even float32 bears the identity's difference."""
    return (model.loss.smoothness or np.inf) * model.survey.mean_square < 5e5 * ridge


class Wide:
    """For a ``ridge`` that is above 0 on every feature.

    Attributes:
        products: ``X diag(1 / ridge) X'``.
        centred: Whether that X is less its mean row, which the intercept then absorbs.
    """

    def __init__(self, model: LinearModel, ridge: np.ndarray) -> None:
        self.model, self.ridge, self.x = model, ridge, model.x.values.numpy()
        self.shares = np.full((len(self.x), 1), model.shares)[:, 0]
        products = self._in_place()
        self.centred = products is None and model.intercept
        self.products = self._by_blocks() if products is None else products

    def _in_place(self) -> np.ndarray | None:
        """With no copy of the rows, which costs as much as the product; if they allow it."""
        model, x, ridge = self.model, self.x, self.ridge[0]
        if model.weights is not None or np.count_nonzero(self.ridge != ridge):
            return None
        rounds = len(x) > 128 and not model.loss.quadratic and is_mild(model, ridge)
        if rounds and (kept := DenseRows.of(model).rounded) and kept.centre is None:
            x = kept.array[:, : x.shape[1]]
        elif x.itemsize < 8:
            return None
        products = self._summed(lambda first, last: x[:, first:last] @ x[:, first:last].T)
        spread = products.sum() < 0.9 * len(x) * products.trace()  # A large mean cancels digits.
        return np.divide(products, ridge, dtype=np.float64) if spread else None

    def _by_blocks(self) -> np.ndarray:
        n, scales = len(self.x), self.ridge**-0.5

        def block(start: int, stop: int) -> np.ndarray:
            columns = self.x[:, start:stop]
            columns = columns - self.shares @ columns if self.centred else columns.astype(float)
            columns *= scales[start:stop]
            return columns @ columns.T

        def part(first: int, last: int) -> np.ndarray:
            blocks = stretches(last - first, max(BLOCK // n, 4 * n))
            return reduce(iadd, (block(first + a, first + b) for a, b in blocks))

        return self._summed(part)

    def _summed(self, part: Callable[[int, int], np.ndarray]) -> np.ndarray:
        """Over a stretch of the columns for each thread."""
        n, d = self.x.shape
        threads = len(self.model.x.cuts(n, BLAS_EFFORT * (4 + n / 20))) - 1
        cuts = [d * i // threads for i in range(threads + 1)]
        return reduce(iadd, in_threads(plain_numpy(part), cuts))

    def inverse(self, weights: np.ndarray, coupled: bool) -> tuple[Solve, float]:
        """For the samples' ``weights``, in one row or one for each class; and its relative error.

        The unknowns are the changes u in the slopes: ``(products + 1 / weights) u = X g / ridge``.
        If ``coupled``, the weights are a softmax's probabilities, and each sample's u must sum to
        0 over the classes (Rasmussen and Williams, 2006, section 3.5).
        """
        model, x, d = self.model, self.x.astype(np.float64, copy=False), self.x.shape[1]
        stiffness = weights * self.products.diagonal() + 1
        top = weights.max() or 1.0
        single = len(x) > 128 and stiffness.max() < 1e3 and top > 1e-15 and not model.loss.quadratic
        inner = np.empty((len(weights), len(x), len(x)), np.float32 if single else np.float64)
        inner[:] = self.products
        diagonal_of(inner)[:] += 1 / np.maximum(weights, 1e-20 * top)
        factor = Cholesky(inner if len(inner) > 1 else inner[0])
        # How u answers a shift of the intercept.
        answers = factor.solve(np.ones(weights.shape)) if model.intercept else 0 * weights
        totals = answers.sum(1, keepdims=True) if model.intercept else 1.0
        coupling = None
        if coupled:
            summed = factor.summed_inverses() - (answers / totals).T @ answers
            coupling = Cholesky(summed + model.intercept * summed.trace() / len(x) ** 2)

        def slopes(z: np.ndarray, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            u = factor.solve(z)
            shift = ((pull if model.intercept else 0) - u.sum(1, keepdims=True)) / totals
            return u + shift * answers, shift

        def solve(g: np.ndarray) -> np.ndarray:
            z = (g[:, :d] / self.ridge) @ x.T
            z = z - (z @ self.shares)[:, None] if self.centred else z
            u, shift = slopes(z, g[:, d:])
            if coupling:
                u, shift = slopes(z - coupling.solve(u.sum(0)), g[:, d:])
            u = u - g[:, d:] * self.shares if self.centred else u
            step = np.empty(g.shape)
            step[:, :d], step[:, d:] = (g[:, :d] - u @ x) / self.ridge, shift
            return step

        error = max(factor.error, 1e-14 * stiffness.sum())
        return about(self.shares @ x if self.centred else None, solve), error
