"""Variance-reduced methods in the metric of a low-rank sketch of the Hessian."""

from typing import Any

import torch
from torch import Tensor

from ..common.vectors import Scalar
from .base import FixedBatchOptimizer, HessianOptimizer, Params
from .core.evaluation import Batch
from .loopless import Katyusha
from .parts.curvature import LowRankHessian, largest_eigenvalue, nystrom, subspace_iteration
from .parts.estimates import Snapshot, Table
from .parts.matrices import LowRank
from .parts.part import Memory
from .variance_reduced import SVRG


class SSSVRG(HessianOptimizer, SVRG):
    """SVRG with a sub-sampled Hessian (Kolte, Erdogdu and Ozgur, 2015).

    Each epoch samples a Hessian, raises its eigenvalues below the top ``rank`` to the next one and
    adds ``delta``. Steps move along its inverse times SVRG's estimate. No d x d matrix is formed.
    """

    parts = (Snapshot, LowRankHessian)

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1e-3,
        *,
        rank: int = 20,
        delta: float = 0.0,
        **common: Any,
    ) -> None:
        super().__init__(params, lr, defaults={"rank": rank, "delta": delta}, **common)

    def update(self, w: Tensor, batch: Batch) -> Tensor:
        v = Snapshot(self).estimate(w, batch)
        if self.memory["epoch_steps"] == 0:
            self._renew(w, batch)
        return self.descend(w, v, LowRankHessian(self))

    def _renew(self, w: Tensor, batch: Batch) -> None:
        LowRankHessian(self).refresh(w, batch, subspace_iteration)


class _Sketchy(HessianOptimizer):
    """A Nystrom metric P, and the step ``lr / L`` for a batch's smoothness L in that metric."""

    adapts_step = True

    def __init__(
        self,
        params: Params,
        lr: Scalar = 0.5,
        *,
        rank: int = 10,
        delta: float = 0.0,
        **common: Any,
    ) -> None:
        super().__init__(params, lr, defaults={"rank": rank, "delta": delta}, **common)

    def init(self, w: Tensor) -> Memory:
        return super().init(w) | {"scale": w.new_ones(())}

    def sketch(self, w: Tensor, batch: Batch, refresh: bool) -> tuple[LowRankHessian, Tensor]:
        """P and 1 / L."""
        if refresh:
            self._renew(w, batch)
        return LowRankHessian(self), self.memory["scale"]

    def _renew(self, w: Tensor, batch: Batch) -> None:
        metric, memory = LowRankHessian(self), self.memory
        metric.refresh(w, batch, nystrom)
        root = metric.power(-0.5)
        smoothness = torch.stack([self._smoothness(w, batch, root) for _ in range(3)]).max()
        # P lies below a Hessian, so a smoothness under 1 is the luck of a small batch.
        scale = 1 / smoothness.clamp(min=1)
        memory["scale"] = torch.where(scale > 0, scale, memory["scale"])

    def _smoothness(self, w: Tensor, batch: Batch, root: LowRank) -> Tensor:
        product = self.hessian(w, batch, like_batch=True)
        return largest_eigenvalue(lambda v: root @ product(root @ v), w, self.memory["step"], 5)


class SketchySVRG(_Sketchy, SVRG):
    """SVRG with a Nystrom preconditioner P (Frangella, Rathore, Zhao and Udell, 2024).

    Each epoch sketches a sub-sampled Hessian to ``rank``, and measures the largest eigenvalue L of
    ``P^-1/2 H P^-1/2`` on other samples. The step is ``lr / L``, so ``lr`` has no unit.

    Args:
        delta: Added to P's eigenvalues. A loss with straight pieces, such as Huber's or a hinge,
            needs it, since its Hessian can vanish; ``solve`` derives it for those two.
    """

    parts = (Snapshot, LowRankHessian)

    def update(self, w: Tensor, batch: Batch) -> Tensor:
        v = Snapshot(self).estimate(w, batch)
        return self.descend(w, v, *self.sketch(w, batch, refresh=self.memory["epoch_steps"] == 0))


class SketchySAGA(_Sketchy, FixedBatchOptimizer):
    """SAGA with the preconditioner and step of ``SketchySVRG``, renewed once a pass."""

    parts = (Table, LowRankHessian)

    def update(self, w: Tensor, batch: Batch) -> Tensor:
        m, (_, p) = len(self.batch_sizes), self.current_batch()
        v = batch.with_decay(m * p * Table(self).renew(w, batch) + self.memory["table_mean"], w)
        return self.descend(w, v, *self.sketch(w, batch, refresh=self.memory["step"] % m == 0))


class SketchyKatyusha(_Sketchy, Katyusha):
    """Katyusha with the preconditioner and step of ``SketchySVRG``, and the options of both.

    In the metric P, the strong convexity is taken to be mu over P's least eigenvalue.
    """

    parts = (Snapshot, LowRankHessian)

    def update(self, w: Tensor, batch: Batch) -> Tensor:
        v = Snapshot(self).estimate(w, batch)
        metric, scale = self.sketch(w, batch, refresh=self.memory["epoch_steps"] == 0)
        return self.accelerate(w, v, batch, metric, scale, self.memory["eigenvalues"][-1])

    def _shortest_scale(self) -> Scalar:
        return self.recall("scale", 1.0) / self.recall("eigenvalues", [1.0])[0]
