"""The problems of the paper and of SGDLibrary that are not linear models."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import prox
from ..optim.checks import COUNT, NON_NEGATIVE, check
from .arrays import as_floats, as_matrix, as_numpy, check_length, finite_vector
from .base import Problem


class MatrixCompletion(Problem):
    """``mean (W[i, j] - y)^2 / 2 + nuclear * |W|_*`` over the observed entries of a matrix.

    Args:
        x_train: The positions ``(i, j)``, a row for each observed entry.
        y_train: Their values.
        shape: The shape of W; by default the least that holds every position.
    """

    convex = True

    def __init__(
        self,
        x_train: Any,
        y_train: Any,
        x_test: Any = None,
        y_test: Any = None,
        *,
        nuclear: float = 1e-3,
        shape: tuple[int, int] | None = None,
    ) -> None:
        super().__init__(regularizer=prox.NuclearNorm(nuclear))
        self.positions, self.values = _entries(x_train, y_train, "train")
        self.test_positions = self.test_values = None
        seen = self.positions
        if x_test is not None and len(x_test):
            self.test_positions, self.test_values = _entries(x_test, y_test, "test")
            seen = torch.cat([seen, self.test_positions])
        least = (seen.amax(0) + 1).tolist()
        if shape is not None and (shape[0] < least[0] or shape[1] < least[1]):
            raise ValueError(f"shape is {shape}, but the positions need at least {tuple(least)}.")
        self.samples = len(self.values)
        self.matrix = nn.Parameter(self.values.new_zeros(shape or least))

    def loss(self, indices: Tensor) -> Tensor:
        indices = indices.to(self.values.device, non_blocking=True)
        i, j = self.positions[indices].T
        return (self.matrix[i, j] - self.values[indices]).square().mean() / 2

    def prediction(self, w: Any, x: Any = None) -> Tensor:
        """The entries at the positions x, by default at the test set's."""
        if x is None and self.test_positions is None:
            raise ValueError("The problem has no test set. Pass the positions: prediction(w, x).")
        i, j = (self.test_positions if x is None else torch.as_tensor(x)).T  # type: ignore[union-attr]
        return self._vector(w).view_as(self.matrix)[i, j]

    def mse(self, y_pred: Any) -> float:
        if self.test_values is None:
            raise ValueError("The problem has no test set. Build it with x_test and y_test.")
        predicted = finite_vector(y_pred, "y_pred")
        check_length(len(predicted), "y_pred", (len(self.test_values), -1), "x_test")
        return float(np.mean((predicted - self.test_values.cpu().numpy()) ** 2))

    def test_metrics(self, w: Any) -> dict[str, Tensor]:
        if self.test_values is None:
            return {}
        return {"test_mse": (self.prediction(w) - self.test_values).square().mean()}


def _entries(x: Any, y: Any, part: str) -> tuple[Tensor, Tensor]:
    positions, values = as_numpy(x, f"x_{part}"), finite_vector(y, f"y_{part}")
    if (
        positions.shape[1:] != (2,)
        or positions.dtype.kind not in "iu"
        or not len(positions)
        or positions.min() < 0
    ):
        raise ValueError(f"x_{part} must have a row (i, j) of whole numbers from 0 for each entry.")
    check_length(len(values), f"y_{part}", (len(positions), -1), f"x_{part}")
    dtype = torch.float32 if as_floats(y, f"y_{part}").dtype == np.float32 else torch.float64
    return torch.from_numpy(positions.astype(np.int64)), torch.from_numpy(values).to(dtype)


class _SparseInBall:
    """``weight * |x|_1`` on the unit ball. Its prox thresholds, then projects."""

    separable = False

    def __init__(self, weight: float) -> None:
        self.l1, self.ball = prox.L1(weight), prox.L2Ball(1.0)

    def __call__(self, x: Tensor, step: float | Tensor) -> Tensor:
        return self.ball(self.l1(x, step), step)

    def value(self, x: Tensor) -> Tensor:
        return self.l1.value(x) + self.ball.value(x)

    def __repr__(self) -> str:
        return f"{self.l1} within {self.ball}"


class SparsePCA(Problem):
    """``-mean (x.w)^2 / 2 + l1 |w|_1`` for ``|w| <= 1``: a sparse leading principal component.

    Centre ``x_train`` first. The problem is not convex, and w = 0 is stationary, so it starts from
    the columns' normalised mean squares.
    """

    def __init__(self, x_train: Any, *, l1: float = 0.1) -> None:
        check("l1", l1, NON_NEGATIVE)
        super().__init__(regularizer=_SparseInBall(l1))
        self._x, survey = as_matrix(x_train, "x_train")
        self.samples = self._x.shape[0]
        start = torch.from_numpy(survey.column_squares).to(self._x.values)
        self.component = nn.Parameter(nn.functional.normalize(start, dim=0))

    def loss(self, indices: Tensor) -> Tensor:
        picks = self._picks(indices)
        assert picks is not None
        return -self._x.take(picks).times(self.component[None]).square().mean() / 2

    def _apply(self, fn: Any, recurse: bool = True) -> Problem:
        self._x = self._x.map(fn)
        return super()._apply(fn, recurse)


class SumQuadratic(Problem):
    """The mean of ``w.A_i w / 2 + b_i.w``. It takes the regularizers of ``Problem``.

    Args:
        a: The matrices, of shape ``(samples, d, d)``; or their diagonals, ``(samples, d)``.
        b: Of shape ``(samples, d)``.
    """

    def __init__(self, a: Any, b: Any, **regularizers: Any) -> None:
        super().__init__(**regularizers)
        self.a = torch.tensor(as_floats(a, "a"))
        self.b = torch.tensor(as_floats(b, "b")).to(self.a)
        if self.a.ndim == 2:
            self.a = self.a.diag_embed()
        shape = tuple(self.b.shape)
        if len(shape) != 2 or 0 in shape or self.a.shape != (*shape, shape[1]):
            raise ValueError(
                f"a and b must have the shapes (samples, d, d) and (samples, d), not "
                f"{tuple(self.a.shape)} and {shape}."
            )
        if not (self.a.isfinite().all() and self.b.isfinite().all()):
            raise ValueError("a or b has NaN or infinite values. Every value must be finite.")
        mean = self.a.mean(0)
        self.samples, self.convex = len(self.b), bool(torch.linalg.eigvalsh(mean + mean.T)[0] >= 0)
        self.w = nn.Parameter(self.b.new_zeros(shape[1]))

    def loss(self, indices: Tensor) -> Tensor:
        indices = indices.to(self.a.device, non_blocking=True)
        return ((self.a[indices] @ self.w / 2 + self.b[indices]) @ self.w).mean()


class Rosenbrock(Problem):
    """The mean of ``100 (w[i+1] - w[i]^2)^2 + (1 - w[i])^2``, each i a sample.

    It starts from (-1.2, 1, -1.2, ...), and its minimum is 0, at w = 1.
    """

    def __init__(self, dim: int = 2) -> None:
        check("dim - 1", dim - 1, COUNT)
        super().__init__(dim - 1)
        self.w = nn.Parameter(
            torch.tensor([-1.2, 1.0], dtype=torch.float64).repeat(dim)[:dim].clone()
        )

    def loss(self, indices: Tensor) -> Tensor:
        indices = indices.to(self.w.device, non_blocking=True)
        here, after = self.w[indices], self.w[indices + 1]
        return (100 * (after - here**2) ** 2 + (1 - here) ** 2).mean()
