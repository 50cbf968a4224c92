"""Which samples, and which step size, each step of a run has. Both backends follow it."""

import math
from typing import NamedTuple

import numpy as np

from ..optim.batches import batch_bounds, visiting_order
from ..optim.schedules import RULES
from .objective import Objective
from .settings import Settings


class EpochPlan(NamedTuple):
    order: np.ndarray  # This rank's samples, batch after batch.
    bounds: np.ndarray  # Where each step's samples start in `order`, then the end.
    visits: np.ndarray  # The index of each step's batch.


class Batching:
    """An epoch's batches depend only on the seed and the epoch's number."""

    def __init__(
        self, objective: Objective, settings: Settings, fixed: bool, order: str = "shuffle"
    ) -> None:
        assert settings.batch_size is not None
        self.count = min(math.ceil(objective.samples / settings.batch_size), max(objective.shards))
        self._n, self._seed, self._rank = (
            objective.problem.samples,
            settings.seed,
            objective.team.rank,
        )
        self._bounds = batch_bounds(self._n, self.count)
        #: Each batch's size over all ranks.
        self.sizes = np.sum([np.diff(batch_bounds(n, self.count)) for n in objective.shards], 0)
        self._order = order if settings.shuffle else "cyclic"
        self._partition: np.ndarray | None = None
        if fixed or self._order != "shuffle":
            mixed = settings.shuffle and self.count != self._n
            self._partition = self._samples("shuffle" if mixed else "cyclic", 0)

    def _samples(self, order: str, epoch: int) -> np.ndarray:
        return visiting_order(self._n, order, self._seed + (self._rank << 32), epoch)

    def epoch(self, epoch: int) -> EpochPlan:
        if self._partition is None:
            return EpochPlan(self._samples("shuffle", epoch), self._bounds, np.arange(self.count))
        visits = visiting_order(self.count, self._order, self._seed, epoch)
        if self.count == self._n:
            return EpochPlan(visits, self._bounds, visits)
        lengths = np.diff(self._bounds)[visits]
        bounds = np.concatenate([[0], lengths.cumsum()])
        positions = np.repeat(self._bounds[visits] - bounds[:-1], lengths) + np.arange(bounds[-1])
        return EpochPlan(self._partition[positions], bounds, visits)


def step_sizes(settings: Settings, lr: float, first: int, count: int) -> np.ndarray:
    """The schedule's values for ``count`` steps, from step ``first`` on."""
    rule, steps = settings.schedule, np.empty(count)
    if not callable(rule):
        k = 0 if rule == "fix" else np.arange(first, first + count)
        steps[:] = RULES[rule](k, lr, settings.schedule_lambda)
        return steps
    steps[:] = [float(rule(k, lr)) for k in range(first, first + count)]
    bad = np.flatnonzero(~((steps >= 0) & np.isfinite(steps)))
    if len(bad):
        raise ValueError(
            f"The schedule gave the step {steps[bad[0]]} for k = {first + bad[0]}. It must return "
            "a finite number, 0 or more."
        )
    return steps
