"""The rule behind ``solver="auto"``."""

from typing import Any

from torch import nn

from ..problems import ModelProblem, Problem
from .hessians import STEP_COST, Costs, LinearHessians
from .objective import Objective
from .scales import LinearScales, Scales
from .settings import Settings

#: Beyond this many parameters, a dense Hessian is too slow for the inner loop of a prox.
_LARGEST_PROX_NEWTON = 2000


def choose(objective: Objective, scales: Scales, settings: Settings) -> str:
    problem, linear = objective.problem, objective.linear
    smooth = problem.regularizer is None
    if _is_network(problem):
        return "Adam" if smooth or getattr(problem.regularizer, "separable", False) else "SGD-CM"
    if settings.lr is not None or settings.schedule != "fix":  # The user has steps in mind.
        return "SVRG"
    if linear is None:
        return "L-BFGS" if smooth else "FISTA"

    compiled = linear.on_cpu and objective.team.size == 1 and settings.backend != "torch"
    if not smooth:
        if compiled and problem.l1:
            return "Newton-CD"
        return "Subsampled-Newton" if problem.dim <= _LARGEST_PROX_NEWTON else "FISTA"
    if compiled and _suits_dual(objective, scales):
        return "SDCA"
    if settings.backend == "compiled":
        return "Newton-CD"
    # With so few samples the Hessian is l2 I plus a low rank, which a diagonal metric would spoil.
    wide = linear.x.shape[1] > max(objective.samples, LinearHessians.LARGEST)
    return "Newton-CG" if wide else "Subsampled-Newton"


def wants_history(given: dict[str, Any]) -> bool:
    """Whether any option acts at records. If none does, SDCA is spared their extra passes."""
    acting = "record_every", "callback", "store_w", "verbose", "checkpoint"
    return given.get("f_opt") is not None or any(given.get(name) for name in acting)


def _is_network(problem: Problem) -> bool:
    """Whether line searches on all the data would be misled by noise, or be too slow."""
    noisy = (nn.modules.dropout._DropoutNd, nn.modules.batchnorm._BatchNorm)
    if any(isinstance(module, noisy) and module.training for module in problem.modules()):
        return True
    return isinstance(problem, ModelProblem) and not problem.convex and problem.dim > 10_000


def _suits_dual(objective: Objective, scales: Scales) -> bool:
    """SDCA pays when a Hessian is dear and the dual is well conditioned."""
    linear = objective.linear
    assert linear is not None
    if linear.classes > 1 or not scales.l2:
        return False
    costs, (n, d) = Costs.of(objective, linear), linear.x.shape
    hessian = costs.factor(d) + min(n, costs.rows(d, True, 0)) * costs.gram_row(d, True)
    if costs.dense or hessian < 15 * costs.full_pass:
        return False
    # The dual's condition number is at most about this. With more features than samples, and none
    # that dominates the rows, the rows are nearly orthogonal and it is far less.
    condition = scales.batch_smoothness(1) / (scales.l2 * n)
    squares = linear.problem._survey.column_squares
    spread_out = d >= n and squares.max() <= 0.05 * squares.sum()
    if condition > (1000 if spread_out else 3):
        return False
    # With many rows for each feature, Newton's steps on the Hessian's diagonal are quicker, unless
    # the features are correlated, or a pass costs less than the rest of a step.
    assert isinstance(scales, LinearScales)
    return n <= 2 * d or costs.full_pass < STEP_COST or scales.overshoot > 1.5
