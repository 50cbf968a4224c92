"""The regularizer's side of the duality gap, at one iterate w.

For a regularizer r and a vector v, each class gives:

- ``gap``: the most that ``r(w) + v.w`` exceeds ``r(u) + v.u`` by, for any u;
- ``excess``: what keeps v from being minus a subgradient of r, at w or next to it;
- ``feasible_scale``: the largest factor of v, up to 1, whose gap is finite without the L2 term;
- ``unpenalized``: a mask of the coordinates that have no kink at 0.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from ..problems.linear_model import LinearModel, Penalty, on_host

EPS = float(np.finfo(np.float64).eps)


@cache
def separable_kernels() -> Any:
    """Late, since a smooth problem does without numba."""
    from ..kernels import separable

    return separable


def least_subgradient(penalty: Penalty, w: np.ndarray, g: np.ndarray) -> np.ndarray:
    """What is left of g once L1 and the bounds have pulled back."""
    separable_kernels().pull_back(penalty, w, g, least := np.empty(len(w)))
    return least


def unscalable(penalty: Penalty, v: np.ndarray) -> np.ndarray:
    """A mask of the coordinates where no multiple of v but 0 has a finite gap."""
    open_ended = np.where(v > 0, penalty.lower == -math.inf, penalty.upper == math.inf)
    return open_ended & (penalty.l1 == 0) & (penalty.l2 == 0)


class Ridge(NamedTuple):
    w: np.ndarray
    l2: np.ndarray

    def unpenalized(self) -> np.ndarray:
        return np.ones(len(self.w), bool)

    def excess(self, v: np.ndarray) -> np.ndarray:
        return v + self.l2 * self.w

    def feasible_scale(self, v: np.ndarray) -> float:
        return 1.0

    def gap(self, v: np.ndarray) -> float:
        g = self.excess(v)
        return float(g.dot(g / (self.l2 + (g == 0)))) / 2


class Separable(NamedTuple):
    w: np.ndarray
    penalty: Penalty

    def unpenalized(self) -> np.ndarray:
        return self.penalty.l1 == 0

    def excess(self, v: np.ndarray) -> np.ndarray:
        return least_subgradient(self.penalty, self.w, v + self.penalty.l2 * self.w)

    def feasible_scale(self, v: np.ndarray) -> float:
        return separable_kernels().feasible_scale(self.penalty, v) * (1 - 2 * EPS)

    def gap(self, v: np.ndarray) -> float:
        return separable_kernels().gap(self.penalty, self.w, v)


class Operator(NamedTuple):
    """A norm, a cone, or a set with a ``support``, known only by its prox and its value.

    The dual ball of a cone or of total variation has no room around 0, so no scale brings a rounded
    v into it. Hence v counts as inside if it is within ``noise``, its rounding, of the ball.
    """

    w: np.ndarray
    model: LinearModel
    noise: np.ndarray | float

    def _tensor(self, flat: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(flat[: self.model.size].reshape(self.model.shape))

    def _prox(self, flat: np.ndarray, step: float) -> np.ndarray:
        moved = on_host(self.model.regularizer(self._tensor(flat), step))
        return np.append(moved, flat[self.model.size :])

    def _value(self, flat: np.ndarray) -> float:
        return float(self.model.regularizer.value(self._tensor(flat)))

    def _beyond(self, v: np.ndarray) -> np.ndarray:
        """0 if -v is in the dual ball."""
        beyond = self._prox(-v, 1.0)
        return beyond * (abs(beyond) > 4 * EPS * abs(v).max() + self.noise)

    def unpenalized(self) -> np.ndarray:
        probe = 2 + np.cos(np.arange(self.model.dim))
        return self._prox(probe, 1e100) == probe

    def excess(self, v: np.ndarray) -> np.ndarray:
        w, size = self.w, self.model.size
        g = v + self.model.penalty.l2 * w
        step = 1e-3 * (abs(w[:size]).max() or 1.0) / (abs(g[:size]).max() or 1.0)
        moved = w - step * g
        subgradient = (moved - self._prox(moved, step)) / step
        if getattr(self.model.regularizer, "homogeneous", False):
            subgradient -= self._prox(subgradient, 1.0)  # The difference rounds it off the ball.
        return g + subgradient

    def feasible_scale(self, v: np.ndarray) -> float:
        if not getattr(self.model.regularizer, "homogeneous", False):
            return 1.0
        scale = 1.0
        for _ in range(50):  # What lies beyond the ball shows a smaller scale to try.
            beyond = self._beyond(scale * v)
            if not beyond.any():
                return scale
            scale = min(scale, self._value(beyond) / -(v @ beyond)) * (1 - 1e-14)
        return 0.0

    def gap(self, v: np.ndarray) -> float:
        w, model, l2 = self.w, self.model, self.model.penalty.l2
        if v[model.size :].any():
            return math.inf
        here, gap = self._value(w) + v @ w + (l2 * w) @ w / 2, math.inf
        if hasattr(model.regularizer, "support"):
            gap = here + float(model.regularizer.support(self._tensor(-v)))
        elif not self._beyond(v).any():
            gap = here
        if model.l2:
            u = self._prox(-v / model.l2, 1 / model.l2)
            gap = min(gap, here - self._value(u) - v @ u - (l2 * u) @ u / 2)
        return float(gap)


Side = Ridge | Separable | Operator


def side_of(model: LinearModel, w: np.ndarray, noise: np.ndarray | float) -> Side:
    if model.regularizer is None:
        return Ridge(w, model.penalty.l2)
    return Separable(w, model.penalty) if model.separable else Operator(w, model, noise)
