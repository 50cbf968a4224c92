"""Proximal Newton steps from a prediction on a path, and the proof of where they end.

The last step brings its own dual point. If its matrix was made with the curvatures c and it moves
the margins by u, take ``t = slopes + c u``. The mean of ``t x`` is then the quadratic model's
gradient, which the penalty balances, so of the two brackets in ``gap`` only the loss's is left.
Where an ``unbroken`` loss's margins move by h, its curvature changes by at most a factor exp(h); a
softmax's by exp(2h). With F that factor since the matrix was made, the bracket is at most
``7 F mean(c u^2)``, provided that ``4 F |u| <= 1``. That needs no pass over the data.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch

from ..kernels import active_set
from ..kernels.coordinate import Quadratic
from ..problems.linear_model import LinearModel, Pass, Penalty
from ..runner.objective import Objective
from .cholesky import DOUBLE_BOOST, diagonal_of
from .conjugates import EPS, least_subgradient
from .costs import CALL, Costs
from .gap import DualityGap, allowed_gap
from .gram import Draws, Grams
from .quadratics import start_active_set

#: The matrix is made anew once its steps have cost this many times itself,
_LIFE = 5
#: or if a step gains more than this part of what the last one did.
_SLOW = 0.04
#: Steps whose gains fall more slowly than this leave more error behind, so they go on for longer.
_QUICK = 1e-3
#: A direction is flat if its samples have less than this part of the mean curvature.
_FLAT = 1e-4


class Visit(NamedTuple):
    value: float
    w: np.ndarray
    #: The data term's gradient at w.
    grad: np.ndarray


class Step(NamedTuple):
    """Its vectors have an entry for each coordinate that may move."""

    start: Pass
    penalty: Penalty
    end: np.ndarray
    move: np.ndarray
    #: The quadratic model's gradient at the end, and its curvature along the move.
    slope: np.ndarray
    square: float


class Proof(NamedTuple):
    cost: float
    bound: float
    #: For all the model's coordinates: the mean of ``t x``, to within ``doubt``.
    grad: np.ndarray
    doubt: np.ndarray | float


def penalty_value(penalty: Penalty, w: np.ndarray) -> float:
    return float(penalty.l1.dot(abs(w)) + (penalty.l2 * w).dot(w) / 2)


class Corrector:
    """It works on some coordinates of a model.

    Attributes:
        others: A mask of the coordinates that it leaves at 0.
        part, places: The model on the columns that it needs, and where in the whole its own lie.
        spent: What the steps on the present matrix have cost.
        margins, peak: Where the matrix was made, and the largest curvature there.
        noise: The rounding of a gradient, within which an equation counts as met.
        adrift: Whether a direction is flat and has no penalty, as when a free feature separates
            its samples. Nothing would then bring the weights back from a wrong prediction.
    """

    def __init__(
        self, objective: Objective, model: LinearModel, chosen: np.ndarray, least: float
    ) -> None:
        features = np.flatnonzero(chosen[: model.size].reshape(model.classes, -1).any(0))
        self.objective, self.model, self.least = objective, model, least
        self.others, self.part = ~chosen, model.on_columns(features)
        self.places = self.part.flat(Grams(model, features).coordinates)
        self.unit = Penalty(*(terms[self.places] for terms in model.penalty))
        self.grams, self.kept = Grams(self.part), self.part.by_class(chosen[self.places])
        self.moving = self.grams.coordinates[self.kept]
        self.at = self.places[self.moving]
        self.own = Penalty(*(terms[self.at] for terms in model.penalty))
        self.longest_row = math.sqrt(self.part.survey.row_squares.max() + model.intercept)
        self.scales = model.per_coordinate(np.sqrt(model.survey.column_squares), 1.0)
        costs, size = Costs.of(objective, self.part), len(self.moving)
        self.step_cost, self.spent = costs.full_pass + 2 * CALL + 2.0 * size**2, 0.0
        self.matrix_cost = costs.samples * costs.gram_row(len(features), True) + costs.factor(size)
        self.active: active_set.ActiveSet | None = None

    def correct(self, w: np.ndarray, guess: Visit, close: float) -> Step | None:
        """Move w, the last solution, until a step gains this part of the cost, or only rounding.

        Returns that step; None if the steps failed.
        """
        part, moving, v, u = self.part, self.moving, guess.w[self.places], w[self.at]
        part.penalty = self.unit._replace(l1=guess.value * self.unit.l1)
        penalty, grad = self.own._replace(l1=guess.value * self.own.l1), guess.grad[self.at]
        if self.active is None:
            known = part.pass_at(v)
            grad = known.grad[moving]
            self._build(known, penalty, u)
        # The first step is in the quadratic model about the guess, which need not be feasible.
        last, last_cost, last_square = u.copy(), math.inf, math.inf
        self._step(grad + penalty.l2 * v[moving] + self.matrix.dot(u - v[moving]), penalty, u)
        stale = self.spent > _LIFE * self.matrix_cost
        for _ in range(40):
            v[moving], self.spent = u, self.spent + self.step_cost
            known = part.pass_at(v)
            cost = known.loss + penalty_value(penalty, u)
            if not (math.isfinite(cost) and cost <= last_cost + 1e-12 * abs(cost)):
                u, stale = (u + last) / 2, True
                continue
            if stale:
                self._build(known, penalty, u)
            if self.adrift:
                return None
            last, grad = u.copy(), known.grad[moving] + penalty.l2 * u
            self._step(slope := grad.copy(), penalty, u)
            move = u - last
            square = abs(float(move.dot(slope - grad)))
            stuck = square > 0.8 * last_square and last_cost - cost <= 1e-15 * abs(cost)
            rate = square / last_square
            if square * max(1, rate / _QUICK) <= close * (cost - self.least) or stuck:
                w[self.at] = u
                return Step(known, penalty, u, move, slope, square)
            stale = rate > _SLOW and not stale
            last_cost, last_square = cost, square
        return None

    def prove(self, w: np.ndarray, step: Step, tol: float) -> Proof:
        """The gap on these coordinates, at the end of the step: by that step if it will do."""
        part, whole = self.part, len(self.places) == len(w)
        start, penalty, end, move, slope, square = step
        own, terms = slope - penalty.l2 * end, penalty_value(penalty, end)
        cost = start.loss + move.dot(start.grad[self.moving] + own) / 2 + terms
        if (bound := self._bound(step)) <= allowed_gap(cost, self.least, tol):
            grad = start.grad if whole else self.model.mean_of_rows(start.slopes)
            grad[self.at] = own
            return Proof(cost, bound, grad, self.scales * math.sqrt(self.peak * square))
        part.latest = part.pass_at(w[self.places])
        gap = DualityGap(self.objective, part, torch.from_numpy(part.latest.w))
        cost, bound = gap.loss + terms, gap.quick
        # As with a free feature, whose slope is never quite 0.
        if bound > 10 * allowed_gap(cost, self.least, tol):
            bound = gap.thorough(100)
        return Proof(cost, bound, gap.v if whole else self.model.mean_of_rows(gap.dual), 0.0)

    def _bound(self, step: Step) -> float:
        loss, (start, penalty, end, move, slope, square) = self.part.loss, step
        left = least_subgradient(penalty, end, slope - self.boost * move)
        if not (loss.unbroken and (abs(left) <= self.noise).all()):
            return math.inf
        if loss.quadratic:
            return square
        reach = self.longest_row * math.sqrt(move.dot(move))
        drift = abs(start.margins - self.margins).max() + reach
        factor = np.exp(min(self.part.classes, 2) * drift)
        return float(7 * factor * square) if 4 * factor * reach <= 1 else math.inf

    def _build(self, known: Pass, penalty: Penalty, u: np.ndarray) -> None:
        c = self.part.loss.curvature(known.margins, known.slopes, self.part.targets)
        self.matrix, self.spent = self.grams.hessian(c, len(c), Draws(), self.kept), 0.0
        self.margins, self.peak, diagonal = known.margins, c.max(), diagonal_of(self.matrix)
        size = math.sqrt((self.part.shares * known.slopes**2).sum())
        self.noise = 50 * EPS * (size * self.scales[self.at] + penalty.l1)
        self.adrift = self._is_adrift(c)
        self.boost = 100 * DOUBLE_BOOST * (diagonal + penalty.l2) + 1e-290
        diagonal += penalty.l2 + self.boost
        self.active = start_active_set(self.matrix, Quadratic(u, *penalty[1:]), u)

    @cached_property
    def _loose(self) -> np.ndarray:
        return np.flatnonzero(self.own.l1 + self.own.l2 == 0)

    @cached_property
    def _even(self) -> np.ndarray:
        """The matrix on the ``_loose`` coordinates if all samples had a curvature of 1."""
        c = np.full(self.margins.shape, 1 / self.part.classes)
        matrix = self.grams.hessian(c, len(c), Draws(), self.kept)
        return matrix[self._loose][:, self._loose] * self.part.classes

    def _is_adrift(self, c: np.ndarray) -> bool:
        if len(self._loose) == self.part.classes * self.part.intercept:
            return False
        least = _FLAT * c.mean() * self._even
        scales = (self.matrix.diagonal()[self._loose] + least.diagonal() + 1e-290) ** -0.5
        spare = (self.matrix[self._loose][:, self._loose] - least) * scales * scales[:, None]
        return not (np.isfinite(spare).all() and np.linalg.eigvalsh(spare)[0] > -1e-10)

    def _step(self, grad: np.ndarray, penalty: Penalty, u: np.ndarray) -> None:
        assert self.active is not None
        q = Quadratic(grad, *penalty[1:])
        active_set.minimise(self.matrix, q, u, self.active, 100 + len(u))
