"""What is recorded of an iterate, and whether it is optimal."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..optim.space import add_scaled
from ..problems.linear import LinearProblem
from .objective import Objective
from .scales import Scales

Record = dict[str, float]


class Statistics:
    """Measures iterates. The reference is w = 0 for a linear problem, else the start."""

    def __init__(self, objective: Objective, scales: Scales, start: Tensor) -> None:
        self.objective, self.scales, self.problem = objective, scales, objective.problem
        self.eps, self._start = torch.finfo(start.dtype).eps, start
        self._is_linear = isinstance(self.problem, LinearProblem)
        origin = torch.zeros_like(start) if self._is_linear else scales.origin
        self.at_origin = self.measure(origin)
        self.at_start = self.at_origin if start.equal(origin) else self.measure(start)

    def _gradient(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The mean loss, and the smooth terms' gradient."""
        loss, grad, _ = self.objective.measure(w)
        return loss, add_scaled(grad, self.objective.oracle.decay, w)

    def _mapping(self, w: Tensor, g: Tensor, step: float | Tensor) -> Tensor:
        """The gradient mapping ``(w - prox(w - step g)) / step``: g itself, if there is no prox."""
        problem = self.problem
        if problem.regularizer is None:
            return g
        free, mapping = w - step * g, g.clone()
        steps = problem._pieces(step) if isinstance(step, Tensor) else None
        pieces = zip(*map(problem._pieces, (w, free, mapping)), strict=True)
        for i, (x, moved, out) in enumerate(pieces):
            t = step if steps is None else steps[i]
            if problem.l1:  # The same value, without a difference that a short step would erase.
                out.copy_((x / t).clamp(out - problem.l1, out + problem.l1))
            else:
                out += (moved - problem.regularizer(moved, t)) / t
        return mapping

    def measure(self, w: Tensor) -> Record:
        """``cost``, ``smooth`` (its smooth terms), ``gnorm``, ``reg`` and any test metrics."""
        problem, (loss, g) = self.problem, self._gradient(w)
        ridge, nonsmooth, step = problem._ridge(w), problem._nonsmooth(w), 0.0
        smooth = loss + ridge if self.objective.oracle.l2 else loss
        if problem.regularizer is not None:
            step = 1 / self.scales.smoothness_bound
        with self.objective.steady(w) if not self._is_linear else torch.no_grad():
            metrics = problem.test_metrics(w)
        values = {
            "cost": smooth + nonsmooth,
            "smooth": smooth + 0 * w.sum(),  # Not finite if w is not.
            "gnorm": self._mapping(w, g, step).double().norm(),
            "reg": ridge + nonsmooth,
            **metrics,
        }
        stacked = torch.stack(
            [torch.as_tensor(x).to(w.device, torch.float64) for x in values.values()]
        )
        record = dict(zip(values, stacked.tolist(), strict=True))  # The one read from the device.
        return record | self._over_ranks({name: record[name] for name in metrics})

    @cached_property
    def _test_shards(self) -> list[tuple[int, list[str]]]:
        problem = self.problem
        names = list(problem.test_metrics(self.scales.origin))
        return self.objective.team.gather((problem._test_samples() * bool(names), names))

    def _over_ranks(self, metrics: Record) -> Record:
        team = self.objective.team
        names = team.size > 1 and max(self._test_shards)[1]
        if not names:
            return metrics
        share = self._test_shards[team.rank][0] / sum(size for size, _ in self._test_shards)
        return dict(zip(names, team.add(*(share * metrics.get(n, 0) for n in names)), strict=True))

    def is_optimal(self, w: Tensor, record: Record, tol: float, drop: float | None) -> bool:
        """``drop`` is how much the last epoch is known to have lowered the cost; None at first."""
        if not tol:
            return False
        if not self._is_linear:
            return self._is_stationary(w, record, tol, drop is None)
        first = self.at_origin["gnorm"]
        noise = 10 * self.eps * math.sqrt(self.scales.smoothness_bound * self.at_origin["smooth"])
        if not record["gnorm"] <= (tol * first if first > noise else noise):
            return False
        return self._is_optimal_unscaled(w, record, tol, drop or 0.0) and not self._separates(w)

    def _gnorm_near(self, w: Tensor, least: float) -> float:
        """A yardstick that owes nothing to the start: gnorm about a tenth of w away."""
        nearby = self.problem._nearby(w, 0.1 * max(least, float(w.norm()) / math.sqrt(len(w))))
        step = 0.0 if self.problem.regularizer is None else 1 / self.scales.smoothness_bound
        return float(self._mapping(nearby, self._gradient(nearby)[1], step).double().norm())

    @cached_property
    def _gnorm_near_start(self) -> float:
        return self._gnorm_near(self._start, 0.0) if self._start.any() else 0.0

    def _is_stationary(self, w: Tensor, record: Record, tol: float, at_start: bool) -> bool:
        """The test for any problem. A start very near or very far is a poor yardstick alone."""
        reference = (self.at_origin if at_start else self.at_start)["gnorm"]
        if self.at_start["gnorm"] <= tol**0.5 * self._gnorm_near_start < math.inf:
            reference = max(reference, self._gnorm_near_start)
        if not (record["gnorm"] <= tol * reference and math.isfinite(record["cost"])):
            return False
        return not record["gnorm"] > tol**0.75 * self._gnorm_near(w, 1.0)

    def is_negligible(self, progress: float, tol: float | None) -> bool:
        """Whether a run whose cost changes by so little an epoch may be optimal to ``tol``."""
        return tol is not None and progress < 10 * tol**2 * self.at_origin["smooth"]

    def _over_shards(self, values: np.ndarray) -> Tensor:
        """The mean over all samples, from this rank's mean over its own."""
        team, own = self.objective.team, torch.from_numpy(values).to(self.scales.origin.device)
        if team.size == 1:
            return own
        return team.sum(own * (self.problem.samples / self.objective.samples))

    @cached_property
    def _standardised(self) -> tuple[Tensor | None, Tensor]:
        """The features' means if an intercept absorbs them, and each coordinate's L, less l2."""
        problem = self.problem
        assert isinstance(problem, LinearProblem)
        survey, means = problem._survey, None
        if problem.intercept:
            means = self._over_shards(survey.column_means)
            offsets = survey.column_means - means.cpu().numpy()
            squares = self._over_shards(survey.column_variances + offsets**2)
            squares = torch.where(squares > 0, squares, means**2)
        else:
            squares = self._over_shards(survey.column_squares)
        classes = problem.weight.numel() // len(squares)
        of_bias = squares.new_ones(classes * problem.intercept)
        return means, torch.cat([*[squares] * classes, of_bias]).mul_(problem._loss.smoothness)

    def _is_optimal_unscaled(self, w: Tensor, record: Record, tol: float, drop: float) -> bool:
        """The test again, as if the features were standardised, and against the present cost.

        The gradient's norm overlooks a feature on a small scale, and its value at w = 0 is no
        yardstick when the targets have a large offset. This is a diagonal Newton decrement, which
        has neither fault. Its bound is the looser, so that on well-scaled data it adds nothing.
        """
        problem, share = self.problem, 1.0
        assert isinstance(problem, LinearProblem)
        if problem._loss.unbounded_margins:  # Its curvature and its rounding vanish with its value.
            share = min(1.0, abs(record["cost"] - record["reg"]) / problem._loss.smoothness)
        rounding = share * self.eps**2 * self.at_origin["smooth"]
        bound = tol**1.5 * record["cost"] + 1e4 * rounding
        plain = problem.regularizer is None and not problem.intercept
        if plain and record["gnorm"] < math.sqrt(problem.l2 * bound) < math.inf:
            return True  # No coordinate's curvature is below l2.
        if drop > tol**0.5 * record["cost"] + 4 * rounding:
            return False  # So long a step leaves rounding in flat directions, unseen in g.
        means, curvatures = self._standardised
        if len(w) != len(curvatures):
            return True  # A subclass has changed the parameters.
        steps = share * curvatures
        steps[: problem.weight.numel()] += problem.l2
        steps.reciprocal_().nan_to_num_(1.0, 1.0)
        g = self._gradient(w)[1].double()
        separable = problem.regularizer is None or getattr(problem.regularizer, "separable", False)
        if not separable:  # Such a prox takes one step for all coordinates, so it comes first.
            g = self._mapping(w.double(), g, 1 / self.scales.smoothness_bound)
        if means is not None:
            classes = len(g) // (len(means) + 1)
            g[:-classes].view(classes, -1).addr_(g[-classes:].clone(), means, alpha=-1)
        mapping = self._mapping(w.double(), g, steps) if separable else g
        return float(mapping.dot(mapping * steps)) <= bound < math.inf

    def _separates(self, w: Tensor) -> bool:
        """Whether w puts every sample on its own side, so that a longer w always does better."""
        problem = self.problem
        assert isinstance(problem, LinearProblem)
        if problem.l2 or problem.regularizer is not None or not problem._loss.unbounded_margins:
            return False
        slopes = self.objective.measure(w).slopes
        if slopes is None:
            return False
        wrong = slopes.abs().amax(1, keepdim=True) >= 0.5
        if problem._weights is not None:
            wrong &= problem._weights > 0
        return not self.objective.team.add(float(wrong.any()))[0]
