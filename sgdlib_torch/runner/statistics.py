"""What is recorded of an iterate."""

from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ..common.devices import widened, widest_float
from ..common.vectors import add_scaled
from ..prox import L1
from .objective import Objective
from .scales import Scales

Record = dict[str, float]


class Statistics:
    """Measures iterates, and knows the records of the start and of the oracle's origin."""

    def __init__(self, objective: Objective, scales: Scales, start: Tensor) -> None:
        self.objective, self.scales, self.problem = objective, scales, objective.problem
        self.oracle, self.start = objective.oracle, start
        origin = self.oracle.origin(scales.origin)
        self.at_origin = self.measure(origin)
        same = start is origin or start.equal(origin)
        self.at_start = self.at_origin if same else self.measure(start)

    @property
    def first_cost(self) -> float:
        """The cost that a run with a safe step has no reason to exceed."""
        return self.at_start["cost"]

    def gradient(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The mean loss, and the smooth terms' gradient."""
        loss, grad, *_ = self.objective.measure(w)
        return loss, add_scaled(grad, self.objective.oracle.decay, w)

    def mapping(self, w: Tensor, g: Tensor, step: float | Tensor) -> Tensor:
        """The gradient mapping ``(w - prox(w - step g)) / step``: g itself, if there is no prox."""
        problem = self.problem
        if problem.regularizer is None:
            return g
        free, mapping = w - step * g, g.clone()
        steps = self.oracle.pieces(step) if isinstance(step, Tensor) else None
        pieces = zip(*map(self.oracle.pieces, (w, free, mapping)), strict=True)
        for i, (x, moved, out) in enumerate(pieces):
            t = step if steps is None else steps[i]
            if (
                type(problem.regularizer) is L1
            ):  # The same value, without a difference that a short step would erase.
                out.copy_((x / t).clamp(out - problem.l1, out + problem.l1))
            else:
                out += (moved - problem.regularizer(moved, t)) / t
        return mapping

    @property
    def mapping_step(self) -> float:
        return 0.0 if self.problem.regularizer is None else 1 / self.scales.smoothness_bound

    def terms(self, w: Tensor) -> dict[str, Any]:
        """``cost``, ``gnorm``, ``reg``, and the ``smooth`` terms, which overflow if w does."""
        oracle, (loss, g) = self.oracle, self.gradient(w)
        ridge, nonsmooth = oracle.ridge(w), oracle.nonsmooth(w)
        smooth = loss + ridge if oracle.l2 else loss
        return {
            "cost": smooth + nonsmooth,
            "smooth": smooth + 0 * w.sum(),
            "gnorm": widened(self.mapping(w, g, self.mapping_step)).norm(),
            "reg": ridge + nonsmooth,
        }

    def measure(self, w: Tensor) -> Record:
        """The ``terms``, and any test metrics."""
        record = self.terms(w)
        if self.oracle.pure:
            metrics = self.problem.test_metrics(w)
        else:
            with self.objective.steady(w):
                metrics = self.problem.test_metrics(w)
        record |= metrics
        if unread := {name: x for name, x in record.items() if not isinstance(x, float)}:
            wide = partial(torch.as_tensor, dtype=widest_float(w.device), device=w.device)
            stacked = torch.stack([wide(x).detach() for x in unread.values()])
            record |= zip(unread, stacked.tolist(), strict=True)  # The one read from the device.
        if self.objective.team.size > 1:
            record |= self._over_ranks({name: record[name] for name in metrics})
        return record

    @cached_property
    def _test_shards(self) -> list[tuple[int, list[str]]]:
        problem = self.problem
        names = list(problem.test_metrics(self.scales.origin))
        return self.objective.team.gather((self.oracle.test_samples() * bool(names), names))

    def _over_ranks(self, metrics: Record) -> Record:
        team = self.objective.team
        names = max(self._test_shards)[1]
        if not names:
            return metrics
        share = self._test_shards[team.rank][0] / sum(size for size, _ in self._test_shards)
        return dict(zip(names, team.add(*(share * metrics.get(n, 0) for n in names)), strict=True))
