"""Following an L1 path by prediction and correction, without the epoch loop and its records.

The solutions so far predict the next one, and their gradients predict which coordinates it may use,
as in the strong rules (Tibshirani and others, 2012). Proximal Newton steps on those coordinates'
columns correct the prediction. They are short, so one Hessian and its factor serve for many, and
for several values. Then one product with all the data looks for coordinates that were missed.
"""

import math
from collections import deque

import numpy as np
import torch
from torch import Tensor

from ..common.blas import plain_numpy
from ..problems.linear import LinearProblem
from ..problems.linear_model import LinearModel, on_host
from ..problems.variants import with_penalty
from ..runner.objective import Objective
from ..runner.ranks import Team
from .costs import LARGEST, Costs
from .gap import allowed_gap, least_loss
from .path import Solution
from .path_corrector import Corrector, Visit, penalty_value

#: A value below this fraction of the last one is too far for a prediction.
_REACH = 0.6
#: A coordinate is taken along if its gradient is predicted to come this near to its penalty.
_NEAR = 0.97
#: The last step gains at most this part of the gap that is allowed, and leaves far less.
_CLOSE = 1e-2


class Follower:
    """For a model on the CPU that has a separable penalty and a duality gap."""

    def __init__(self, problem: LinearProblem, tol: float) -> None:
        self.model, self.tol = LinearModel(with_penalty(problem, "l1", 1.0)), tol
        self.objective, self.dtype = Objective(self.model, Team()), problem.weight.dtype
        self.costs = Costs.of(self.objective, self.model)
        self.least = least_loss(self.objective, self.model)
        self.trail: deque[Visit] = deque(maxlen=3)
        self.corrector: Corrector | None = None

    def resume_from(self, value: float, w: Tensor) -> None:
        """Take note of a solution that was found in another way."""
        v = on_host(w).copy()
        self.trail.append(Visit(value, v, self.model.pass_at(v).grad))
        self.corrector = None

    @plain_numpy
    def solve(self, value: float) -> Solution | None:
        """The proven solution for a value below the last one, unless it is hard to come by."""
        if not self.trail or value < _REACH * self.trail[-1].value:
            return None
        model, tol, l1 = self.model, self.tol, value * self.model.penalty.l1
        guess, w = self._predicted(value), self.trail[-1].w.copy()
        corrector, self.corrector, close = self.corrector, None, _CLOSE * tol
        for _ in range(6):
            if corrector is None or corrector.others.any():
                nearness = _pull(model, w, guess.grad) / l1
                nearness[(w != 0) | (guess.w != 0) | (l1 == 0)] = math.inf
                if corrector is None or (nearness[corrector.others] >= _NEAR).any():
                    corrector = self._new_corrector(nearness)
            step = None if corrector is None else corrector.correct(w, guess, close)
            if corrector is None or step is None:
                return None
            part = corrector.part
            cost, bound, grad, doubt = corrector.prove(w, step, tol)
            guess, goal = Visit(value, w, grad), allowed_gap(cost, self.least, tol)
            # The part's proof holds for the whole if its dual point is feasible there.
            missed = (_pull(model, w, grad) + doubt > l1)[corrector.others]
            if bound <= goal < math.inf and not missed.any():
                break
            close *= _CLOSE
        else:
            return None
        rounded = torch.from_numpy(w).to(self.dtype)
        if self.dtype != torch.float64:
            v = on_host(rounded)[corrector.places]
            rise = part.pass_at(v).loss + penalty_value(part.penalty, v) - cost
            cost, bound = cost + rise, bound + max(rise, 0.0)
        self.trail.append(guess)
        self.corrector = corrector
        return Solution(rounded, cost, bound + 1e-14 * abs(cost), True) if bound <= goal else None

    def _predicted(self, value: float) -> Visit:
        """On the polynomial through the trail, in the value's logarithm. It ignores any kink."""
        places = [math.log(visit.value / value) for visit in self.trail]
        if len(set(places)) == len(places):
            weights = [math.prod(b / (b - a) for b in places if b != a) for a in places]
            if max(map(abs, weights)) < 10:  # Else the steps were too uneven to go by.
                _, ws, grads = zip(*self.trail, strict=True)
                return Visit(value, np.dot(weights, ws), np.dot(weights, grads))
        return self.trail[-1]._replace(value=value)

    def _new_corrector(self, nearness: np.ndarray) -> Corrector | None:
        """On the coordinates that are near to moving, and some more for the values to come."""
        costs, size = self.costs, int(np.count_nonzero(nearness >= _NEAR))
        # On sparse columns, a solve's sweeps cost less than a large factor.
        if size > LARGEST or not (costs.dense or costs.factor(size) < 200 * costs.full_pass):
            return None
        size, chosen = size + size // 10 + 30, np.ones(len(nearness), bool)
        if size < 0.8 * len(nearness):
            chosen[np.argpartition(-nearness, size)[size:]] = False
        return Corrector(self.objective, self.model, chosen, self.least)


def _pull(model: LinearModel, w: np.ndarray, grad: np.ndarray) -> np.ndarray:
    """How hard the loss pulls each coordinate, in a direction that its bounds leave open."""
    if not model.bounded:
        return abs(grad)
    return np.maximum(-grad * (w < model.penalty.upper), grad * (w > model.penalty.lower))
