"""The engine of a run whose epochs its group may take for it."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ...common.modules import seeded
from ...kernels.clock import clock
from ...optim import Optimizer
from ...optim.core.evaluation import random_state, set_random_state
from ..batching import step_sizes
from ..engine import OptimizerEngine

if TYPE_CHECKING:
    from .group import Group


class Member(OptimizerEngine):
    """It keeps an ordinary optimizer, so it can always go on alone and saves the same state.

    Attributes:
        point: The iterate. The module's parameters serve all the members in turn.
        opens: Whether its optimizer works at an epoch's start.
        mixed: Whether it may meet a batch of one size while another member meets the other.
        position: How many of this epoch's steps it has taken; None before the epoch's start.
        share: Its part of the seconds of an epoch that the group has already taken.
        error: What that epoch raised.
    """

    def __init__(self, group: "Group", *arguments: Any) -> None:
        super().__init__(*arguments)
        self.group, self.point, self.has_state = group, self.objective.current(), False
        begin = getattr(type(self.optimizer), "begin_epoch", None)
        start = getattr(type(self.optimizer), "start_epoch", None)
        self.opens = start and (start, begin) != (Optimizer.start_epoch, Optimizer.begin_epoch)
        reorders = self.batching._partition is not None and self.batching._order != "cyclic"
        self.mixed = group.width > 1 and reorders and len(set(self.batching.sizes)) > 1
        self.position: int | None = None
        self.share: float | None = None
        self.error: Exception | None = None
        self._random: Any = None

    @property
    def w(self) -> Tensor:
        return self.point.clone()

    def run_epoch(self, epoch: int, deadline: float) -> None:
        if self.share is None:
            self.group.run_epoch({self: epoch}, deadline - clock.now())
        else:
            self.objective.owed += self.share
        error, self.share, self.error = self.error, None, None
        if error is not None:
            raise error

    def plan_epoch(self, epoch: int) -> None:
        count = self.batching.count
        self._epoch, self._plan = epoch, self.batching.epoch(epoch) if count > 1 else None
        self.lrs = step_sizes(self.settings, self.lr, self.steps, count)
        self.position = self.measured = self._random = None

    def random(self) -> Any:
        """Its own state of torch's generators, as its steps alone have left it."""
        if self._random is None:
            with seeded(self._seed_of(self._epoch), self.point.device):
                self._random = random_state(self.point.device)
        return self._random

    def batches(self) -> tuple[np.ndarray, ...]:
        """Each step's samples as a row, filled up with the last; its batch, size and lr."""
        if self._plan is None:
            return np.zeros((1, 1), np.int64), np.zeros(1, np.int64), self.batching.sizes, self.lrs
        order, bounds, visits = self._plan
        places = bounds[:-1, None] + np.arange(self.batching.sizes[0])
        samples = order[np.minimum(places, bounds[1:, None] - 1)].astype(np.int64, copy=False)
        return samples, visits.astype(np.int64, copy=False), np.diff(bounds), self.lrs

    def go_alone(self, stop: int, deadline: float) -> None:
        """Take the epoch's steps before ``stop`` as the torch backend does."""
        self.objective.assign(self.point)
        set_random_state(self.random(), self.point.device)
        try:
            if self.position is None and hasattr(self.optimizer, "start_epoch"):
                self.optimizer.start_epoch(self._full_closure)
            for position in range(self.position or 0, stop):
                self._step(position, self.lrs[position])
                self.position, self.has_state = position + 1, True
                if clock.now() > deadline:
                    break
        except Exception as error:  # It is this run's, and must not end the others' epoch.
            self.error = error
        self.point, self._random = self.objective.current(), random_state(self.point.device)

    def state_dict(self) -> dict[str, Any]:
        self.objective.assign(self.point)
        # The state is views of the whole group's, all of which a file would hold.
        return tree_map_only(Tensor, torch.clone, super().state_dict())

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.objective.assign(self.point)
        super().load_state_dict(state)
        self.point, self.has_state = self.objective.current(), self.steps > 0
