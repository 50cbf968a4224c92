"""The rule behind ``solver="auto"``."""

from typing import Any

from torch import nn

from ..linear.costs import LARGEST, Costs
from ..linear.engine import array_obstacle
from ..linear.hessians import STEP_COST, LinearHessians
from ..linear.scales import LinearScales
from ..problems import ModelProblem, Problem
from ..problems.linear_model import LinearModel
from ..prox import GroupLasso, is_convex
from ..runner.objective import Objective
from ..runner.scales import Scales
from ..runner.settings import Settings
from .solvers import Solver

#: Beyond this many parameters, a dense Hessian is too slow for the inner loop of a prox.
_LARGEST_PROX_NEWTON = 2000


def choose(objective: Objective, scales: Scales, settings: Settings) -> str:
    problem, model = objective.problem, objective.oracle
    smooth = problem.regularizer is None
    if not isinstance(model, LinearModel) and _is_network(problem):
        return "Adam" if smooth or getattr(problem.regularizer, "separable", False) else "SGD-CM"
    if settings.lr is not None or settings.schedule != "fix":  # The user has steps in mind.
        return "SVRG"
    if not isinstance(model, LinearModel):
        return "L-BFGS" if smooth else "FISTA"
    if not is_convex(problem.regularizer):  # Newton's line between proximal points may climb.
        return "FISTA"

    if array_obstacle(objective) or settings.backend == "torch":
        if not smooth:
            return "Subsampled-Newton" if model.dim <= _LARGEST_PROX_NEWTON else "FISTA"
        # With so few samples the Hessian is l2 I plus a low rank, which a diagonal would spoil.
        wide = model.x.shape[1] > max(objective.samples, LARGEST)
        return "Newton-CG" if wide else "Subsampled-Newton"
    if smooth:
        return _for_smooth(objective, model, scales)
    # The weights in use are seldom many more than the margins, and groups need their matrix.
    grouped = (
        type(model.regularizer) is GroupLasso
        and min(model.dim, 4 * objective.samples) <= LARGEST / 2
    )
    if model.separable or grouped:
        return "Newton-CD"
    return "Subsampled-Newton" if model.dim <= _LARGEST_PROX_NEWTON else "FISTA"


def adjust(
    solver: Solver, settings: Settings, options: dict[str, Any], given: dict[str, Any]
) -> bool:
    """Set the defaults of a user who just wants the optimum. Returns whether records are spared."""
    if settings.max_epoch is None and (solver.full_batch or not solver.has_step):
        settings.max_epoch = 1000  # An iteration here is one pass.
    if solver.name != "SDCA":
        return False
    options.setdefault("revisits", 4)
    # A record would add a pass to SDCA's one, so they are rare unless some option acts at them.
    acting = "record_every", "callback", "store_w", "verbose", "checkpoint"
    if given.get("f_opt") is not None or any(given.get(name) for name in acting):
        return False
    settings.record_every *= 10
    return True


def _is_network(problem: Problem) -> bool:
    """Whether line searches on all the data would be misled by noise, or be too slow."""
    noisy = (nn.modules.dropout._DropoutNd, nn.modules.batchnorm._BatchNorm)
    if any(isinstance(module, noisy) and module.training for module in problem.modules()):
        return True
    return isinstance(problem, ModelProblem) and not problem.convex and problem.dim > 10_000


def _for_smooth(objective: Objective, model: LinearModel, scales: Scales) -> str:
    """Newton-PCG, but for two kinds of problem on which a pass does more in another method."""
    if not isinstance(scales, LinearScales):
        return "Newton-PCG"
    costs, (n, d) = Costs.of(objective, model), model.x.shape
    matrix = (costs.factor(d) + min(n, 2 * d) * costs.gram_row(d)) / costs.full_pass
    # Sampled Newton takes one pass a step, where PCG takes three. That outweighs the cost of its
    # step once passes are dear, provided that it has a good stand-in for the Hessian: a matrix, or
    # the diagonal if the features are uncorrelated.
    dear = costs.full_pass > 2.5 * STEP_COST and n > 2 * d and not model.loss.quadratic
    fits = matrix < LinearHessians.FIRST_BUDGET
    if model.classes > 1:  # PCG is kept while it could have the whole Hessian, classes coupled.
        return "Subsampled-Newton" if dear and fits and model.dim > LARGEST else "Newton-PCG"
    if dear and (fits or scales.overshoot <= 1.5):
        return "Subsampled-Newton"
    if model.dense or n > 2 * d or matrix < 15 or not 0 < scales.least_l2 == scales.l2:
        return "Newton-PCG"
    # SDCA pays when the dual is well conditioned. With more features than samples, and none that
    # dominates the rows, the rows are nearly orthogonal and it is far better than this bound.
    condition, squares = scales.batch_smoothness(1) / (scales.l2 * n), model.survey.column_squares
    spread_out = d >= n and squares.max() <= 0.05 * squares.sum()
    return "SDCA" if condition <= (1000 if spread_out else 3) else "Newton-PCG"
