"""The losses of the linear problems, as functions of margins z with a row for each sample.

``value`` is the definition, which autograd differentiates. ``slopes`` and ``curvature`` are its
derivatives in closed form. Targets come as a column.
"""

from typing import ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F


class Loss:
    #: The loss's name in ``kernels.losses``.
    kernel: ClassVar[str]
    #: A bound on the second derivative.
    smoothness: ClassVar[float] = 1.0
    #: Whether the loss falls for ever as a margin grows, so that a minimum may not exist.
    unbounded_margins: ClassVar[bool] = False

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def slopes(self, z: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError

    def curvature(self, slopes: Tensor, y: Tensor) -> Tensor:
        """The second derivative, from the first."""
        raise NotImplementedError

    def times_curvature(self, slopes: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return self.curvature(slopes, y) * u


class Squared(Loss):
    kernel = "SQUARED"

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return (z - y).square() / 2

    def slopes(self, z: Tensor, y: Tensor) -> Tensor:
        return z - y

    def curvature(self, slopes: Tensor, y: Tensor) -> Tensor:
        return torch.ones_like(slopes)


class Logistic(Loss):
    kernel = "LOGISTIC"
    smoothness = 0.25
    unbounded_margins = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return -F.logsigmoid(y * z)

    def slopes(self, z: Tensor, y: Tensor) -> Tensor:
        return -y * torch.sigmoid(-y * z)

    def curvature(self, slopes: Tensor, y: Tensor) -> Tensor:
        return slopes.abs() * (1 - slopes.abs())


class SquaredHinge(Loss):
    kernel = "SQUARED_HINGE"

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return F.relu(1 - y * z).square() / 2

    def slopes(self, z: Tensor, y: Tensor) -> Tensor:
        return -y * F.relu(1 - y * z)

    def curvature(self, slopes: Tensor, y: Tensor) -> Tensor:
        return (slopes != 0).to(slopes.dtype)


class Softmax(Loss):
    kernel = "SOFTMAX"
    smoothness = 0.5
    unbounded_margins = True

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return -z.log_softmax(1).gather(1, y.long())

    def slopes(self, z: Tensor, y: Tensor) -> Tensor:
        others = z.softmax(1).scatter_(1, y.long(), 0.0)
        return others.scatter_(1, y.long(), -others.sum(1, keepdim=True))

    def curvature(self, slopes: Tensor, y: Tensor) -> Tensor:
        """The probabilities p; the Hessian is ``diag(p) - p p'``."""
        return slopes.scatter_add(1, y.long(), torch.ones_like(y, dtype=slopes.dtype)).clamp_(min=0)

    def times_curvature(self, slopes: Tensor, y: Tensor, u: Tensor) -> Tensor:
        p = self.curvature(slopes, y)
        return p * (u - (p * u).sum(1, keepdim=True))
