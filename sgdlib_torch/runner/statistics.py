"""What is recorded of an iterate, and whether it is optimal."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..problems.linear import LinearProblem
from .objective import Objective
from .scales import Scales

Record = dict[str, float]


class Statistics:
    """Measures iterates. The reference is w = 0 for a linear problem, else the start."""

    def __init__(self, objective: Objective, scales: Scales, start: Tensor) -> None:
        self.objective, self.scales, self.problem = objective, scales, objective.problem
        self.eps = torch.finfo(start.dtype).eps
        self._is_linear = isinstance(self.problem, LinearProblem)
        origin = torch.zeros_like(start) if self._is_linear else scales.origin
        self.at_origin = self.measure(origin)
        self.at_start = self.at_origin if start.equal(origin) else self.measure(start)

    def _gradient(self, w: Tensor) -> tuple[Tensor, Tensor]:
        """The smooth terms' value and gradient."""
        loss, grad, _ = self.objective.measure(w)
        decay = self.objective.oracle.decay * w
        return loss + w.dot(decay) / 2, grad + decay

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
        problem, (smooth, g) = self.problem, self._gradient(w)
        nonsmooth, step = problem._nonsmooth(w), 0.0
        if problem.regularizer is not None:
            step = 1 / self.scales.smoothness_bound
        with self.objective.steady(w) if not self._is_linear else torch.no_grad():
            metrics = problem.test_metrics(w)
        values = {
            "cost": smooth + nonsmooth,
            "smooth": smooth + 0 * w.sum(),  # Not finite if w is not.
            "gnorm": self._mapping(w, g, step).double().norm(),
            "reg": problem._ridge(w) + nonsmooth,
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

    def is_optimal(self, w: Tensor, record: Record, tol: float, at_start: bool) -> bool:
        if not tol:
            return False
        if not self._is_linear:
            # A start that is optimal is its own poor yardstick; the problem's parameters are not.
            reference = self.at_origin if at_start else self.at_start
            return record["gnorm"] <= tol * reference["gnorm"] and math.isfinite(record["cost"])
        first = self.at_origin["gnorm"]
        noise = 10 * self.eps * math.sqrt(self.scales.smoothness_bound * self.at_origin["smooth"])
        if not record["gnorm"] <= (tol * first if first > noise else noise):
            return False
        return self._is_optimal_unscaled(w, record, tol) and not self._separates(w)

    @cached_property
    def _columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Each feature's mean and variance over all ranks."""
        problem, team = self.problem, self.objective.team
        assert isinstance(problem, LinearProblem)
        survey, share = problem._survey, problem.samples / self.objective.samples
        if team.size == 1:
            return survey.column_means, survey.column_variances

        def summed(values: np.ndarray) -> np.ndarray:
            return (
                team.sum(torch.from_numpy(share * values).to(problem.weight.device)).cpu().numpy()
            )

        means = summed(survey.column_means)
        return means, summed(survey.column_variances + (survey.column_means - means) ** 2)

    def _is_optimal_unscaled(self, w: Tensor, record: Record, tol: float) -> bool:
        """The test again, as if the features were standardised, and against the present cost.

        The gradient's norm overlooks a feature on a small scale, and its value at w = 0 is no
        yardstick when the targets have a large offset. This is a diagonal Newton decrement, which
        has neither fault. Its bound is the looser, so that on well-scaled data it adds nothing.
        """
        problem = self.problem
        assert isinstance(problem, LinearProblem)
        if problem.dim != problem.weight.numel() + (
            0 if problem.bias is None else len(problem.bias)
        ):
            return True  # A subclass has changed the parameters.
        means, variances = (torch.from_numpy(values).to(w.device) for values in self._columns)
        g, curvature = self._gradient(w)[1].double(), problem._loss.smoothness
        weights, bias = (
            g[: problem.weight.numel()].view(-1, len(means)),
            g[problem.weight.numel() :],
        )
        if problem.intercept:
            weights -= bias[:, None] * means
        squares = variances if problem.intercept else variances + means**2
        squares = torch.where(squares > 0, squares, means**2 + (means == 0))
        diagonal = torch.cat(
            [(curvature * squares + problem.l2).repeat(len(weights)), bias * 0 + curvature]
        )
        if not (problem.regularizer is None or getattr(problem.regularizer, "separable", False)):
            return True  # Such a prox takes one step for all coordinates.
        decrement = float((self._mapping(w.double(), g, 1 / diagonal) ** 2 / diagonal).sum())
        rounding = (100 * self.eps) ** 2 * self.at_origin["smooth"]
        return decrement <= tol**1.5 * record["cost"] + rounding < math.inf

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
