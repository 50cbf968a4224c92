"""The losses of the linear problems, as functions of margins z with a row for each sample.

``value`` is the definition, which autograd differentiates. The closed forms take tensors or NumPy
arrays alike, since on small data torch's cost for each call would be most of a solve. Targets come
as a column.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from ..kernels.threads import alone

#: A tensor or a NumPy array.
Array = Any


def library(array: Array) -> Any:
    return np if isinstance(array, np.ndarray) else torch


#: NumPy has vector code for exponentials and logarithms in float64 only with AVX-512.
_TORCH_FROM = math.inf if torch.backends.cpu.get_cpu_capability() == "AVX512" else 4000


def _quickest(name: str) -> Callable[[Array], Array]:
    """An elementwise function, by the library that is quicker on an array of that size."""
    by_numpy, by_torch = getattr(np, name), getattr(torch, name)

    def function(x: Array) -> Array:
        if not isinstance(x, np.ndarray):
            return by_torch(x)
        return by_numpy(x) if x.size < _TORCH_FROM else alone(by_torch, torch.from_numpy(x)).numpy()

    return function


_exp, _log1p = _quickest("exp"), _quickest("log1p")


def _x_log_x(x: np.ndarray) -> np.ndarray:
    """NaN below 0, by which a dual point is seen to be infeasible."""
    return x * np.log(x + (x == 0))


class Loss:
    #: The loss's name in ``kernels.losses``, if it has a kernel.
    kernel: ClassVar[str | None] = None
    #: Whether the loss falls for ever as a margin grows, so that a minimum may not exist.
    unbounded_margins: ClassVar[bool] = False
    #: Whether its least value over z is other than 0.
    signed: ClassVar[bool] = False
    #: Whether ``curvature`` is the same everywhere.
    quadratic: ClassVar[bool] = False
    #: The most that the second derivative comes to, if it has a known bound.
    smoothness: ClassVar[float | None] = None
    #: Whether a move u of the margins, up to 1/2, leaves ``dual_moved`` feasible and its gap at
    #: most ``u' curvature u``. For a likelihood that is Pearson's bound on Kullback and Leibler's.
    unbroken: ClassVar[bool] = False

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        """The values, and the derivatives in z."""
        raise NotImplementedError

    def curvature(self, z: Array, slopes: Array, y: Array) -> Array:
        """The second derivative."""
        raise NotImplementedError

    def peak_curvature(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The most that ``curvature`` comes to on the way from the margins z to the optimum."""
        return np.full_like(z, self.smoothness or 1.0)

    def times_curvature(self, curvature: Array, u: Array) -> Array:
        return curvature * u

    def link(self, mean: float) -> float:
        """The one margin that best fits targets of this mean, or 0 if Newton soon gets there."""
        return 0.0

    def dual_moved(
        self, dual: np.ndarray, curvature: np.ndarray, u: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        """Slopes, as they are to first order once the margins have moved by u."""
        return dual + self.times_curvature(curvature, u)

    def nearest_dual(self, dual: np.ndarray, y: np.ndarray) -> np.ndarray:
        """``dual``, with what lies outside the conjugate's domain put on its edge."""
        return dual

    def conjugate(self, dual: np.ndarray, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The convex conjugate at ``dual``, less ``dual * z``; NaN outside its domain."""
        raise NotImplementedError


class Squared(Loss):
    kernel = "SQUARED"
    smoothness = 1.0
    quadratic = unbroken = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).square() / 2

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        residuals = z - y
        return 0.5 * residuals * residuals, residuals

    def curvature(self, z: Array, slopes: Array, y: Array) -> Array:
        return library(z).ones_like(z)

    def conjugate(self, dual: np.ndarray, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return dual * (0.5 * dual - (z - y))


@dataclass
class Huber(Loss):
    delta: float
    kernel = "HUBER"
    smoothness = 1.0

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        size = (z - y).abs()
        beyond = self.delta * (size - self.delta / 2)
        return torch.where(size <= self.delta, (z - y).square() / 2, beyond)

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        residuals = z - y
        slopes = residuals.clip(-self.delta, self.delta)
        return slopes * (residuals - 0.5 * slopes), slopes

    def curvature(self, z: Array, slopes: Array, y: Array) -> Array:
        return library(z).ones_like(z) * (abs(z - y) <= self.delta)

    def nearest_dual(self, dual: np.ndarray, y: np.ndarray) -> np.ndarray:
        return dual.clip(-self.delta, self.delta)

    def conjugate(self, dual: np.ndarray, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.where(abs(dual) <= self.delta, Squared().conjugate(dual, z, y), np.nan)


class Poisson(Loss):
    kernel = "POISSON"
    signed = unbroken = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp() - y * z

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        means = _exp(z)
        return means - y * z, means - y

    def curvature(self, z: Array, slopes: Array, y: Array) -> Array:
        return _exp(z)

    def link(self, mean: float) -> float:
        return 0.0 if 0.6 < mean < 1.6 else float(np.log(mean))

    def peak_curvature(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """There is no bound. A mean goes from its start towards its own count, or the others'."""
        return 2 * np.maximum(np.exp(z), np.maximum(y, y.mean()))

    def nearest_dual(self, dual: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.maximum(dual, -y)

    def conjugate(self, dual: np.ndarray, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        means = y + dual
        return _x_log_x(means) - means - dual * z


class Logistic(Loss):
    kernel = "LOGISTIC"
    unbounded_margins = unbroken = True
    smoothness = 0.25

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return -F.logsigmoid(y * z)

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        wrong = -y * z
        # Beyond the cap the loss is a straight line but for rounding, and the odds might overflow.
        cap = 40.0 if z.itemsize > 2 else 10.0
        capped = np.minimum(wrong, cap) if library(z) is np else wrong.clamp(max=cap)
        odds = _exp(capped)
        return _log1p(odds) + (wrong - capped), y * odds / (-1 - odds)

    def curvature(self, z: Array, slopes: Array, y: Array) -> Array:
        size = abs(slopes)
        return size * (1 - size)

    def link(self, mean: float) -> float:
        return 0.0 if abs(mean) < 0.63 else 2 * float(np.arctanh(mean))

    def nearest_dual(self, dual: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -y * (-y * dual).clip(0, 1)

    def conjugate(self, dual: np.ndarray, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        p = -y * dual
        return _x_log_x(p) + (1 - p) * np.log1p((p == 1) - p) - dual * z


class SquaredHinge(Loss):
    kernel = "SQUARED_HINGE"
    smoothness = 1.0

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return F.relu(1 - y * z).square() / 2

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        short = (1 - y * z).clip(0, None)
        return 0.5 * short * short, -y * short

    def curvature(self, z: Array, slopes: Array, y: Array) -> Array:
        return library(z).ones_like(z) * (slopes != 0)

    def nearest_dual(self, dual: np.ndarray, y: np.ndarray) -> np.ndarray:
        return dual * (y * dual <= 0)

    def conjugate(self, dual: np.ndarray, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.where(y * dual <= 0, Squared().conjugate(dual, z, y), np.nan)


class Softmax(Loss):
    """Its ``curvature`` is the probabilities p; the Hessian is ``diag(p) - p p'``."""

    kernel = "SOFTMAX"
    unbounded_margins = unbroken = True
    smoothness = 0.5

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return -z.log_softmax(1).gather(1, y.long())

    @staticmethod
    def _places(y: Array) -> Array:
        """Each sample's own margin, when they are laid out class after class."""
        return y[:, 0] * len(y) + library(y).arange(len(y), device=y.device)

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        own, behind = self._places(y), (z.T - library(z).amax(z, 1)).ravel()
        odds = _exp(behind)
        # The label's term is kept apart, to keep the digits when its probability is nearly 1.
        label, odds[own], slopes = odds[own], 0, odds.reshape(-1, len(y))
        others = slopes.sum(0)
        odds[own] = -others
        slopes /= others + label
        return (_log1p(others + (label - 1)) - behind[own])[:, None], slopes.T

    def curvature(self, z: Array, slopes: Array, y: Array) -> Array:
        p, own = abs(slopes.T).ravel(), self._places(y)
        p[own] = 1 - p[own]
        return p.reshape(-1, len(y)).T

    def peak_curvature(self, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Equal probabilities. No eigenvalue exceeds 1/2, which is K/2 times theirs."""
        return np.full_like(z, 1 / z.shape[1])

    def times_curvature(self, curvature: Array, u: Array) -> Array:
        pushed = curvature * u
        return pushed - curvature * pushed.sum(-1)[..., None]

    def dual_moved(
        self, dual: np.ndarray, curvature: np.ndarray, u: np.ndarray, y: np.ndarray
    ) -> np.ndarray:
        return self._completed(self._others(super().dual_moved(dual, curvature, u, y), y), y)

    def _others(self, dual: np.ndarray, y: np.ndarray) -> np.ndarray:
        """A copy with 0 for each sample's own class."""
        others = dual.copy("F")
        others.T.ravel()[self._places(y)] = 0
        return others

    def _completed(self, others: np.ndarray, y: np.ndarray) -> np.ndarray:
        others.T.ravel()[self._places(y)] = -others.sum(1)
        return others

    def nearest_dual(self, dual: np.ndarray, y: np.ndarray) -> np.ndarray:
        inside = self._others(dual.clip(0, None), y)
        inside /= np.maximum(inside.sum(1, keepdims=True), 1)
        return self._completed(inside, y)

    def conjugate(self, dual: np.ndarray, z: np.ndarray, y: np.ndarray) -> np.ndarray:
        others, own = self._others(dual, y), z.T.take(self._places(y))
        rest = others.sum(1)
        rest[abs(rest - 1) < 1e-15] = 1
        terms = (_x_log_x(others) - others * (z - own[:, None])).sum(1)
        return (terms + (1 - rest) * np.log1p((rest == 1) - rest))[:, None]


@dataclass
class Elementwise(Loss):
    """A user's ``function(z, y)`` of two vectors. Autograd gives its derivatives."""

    function: Callable[[Tensor, Tensor], Tensor]

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        values = self.function(z[:, 0], y[:, 0].to(z.dtype))
        if not isinstance(values, Tensor) or values.shape != z.shape[:1]:
            raise ValueError(
                "loss(z, y) must return a tensor with each sample's loss, shaped like z. Leave out "
                "any mean or sum, or pass reduction='none'."
            )
        if z.requires_grad and not values.requires_grad:
            raise ValueError(
                "loss(z, y) is cut off from autograd. Compute it from z with torch's operations, "
                "without detach, item or NumPy."
            )
        return values[:, None]

    def _derivatives(self, z: Array, y: Array, order: int) -> list[Array]:
        with torch.inference_mode(False), torch.enable_grad():
            at = torch.asarray(z, device=z.device, copy=True).requires_grad_()
            found = [self.value(at, torch.asarray(y, device=z.device, copy=True))]
            for _ in range(order):
                total = found[-1].sum() + 0 * at.sum()  # It has a gradient, if only of zeros.
                found += torch.autograd.grad(total, at, create_graph=True)
        return [x.detach().numpy() if library(z) is np else x.detach() for x in found]

    def terms(self, z: Array, y: Array) -> tuple[Array, Array]:
        values, slopes = self._derivatives(z, y, 1)
        return values, slopes

    def curvature(self, z: Array, slopes: Array, y: Array) -> Array:
        return self._derivatives(z, y, 2)[2]
