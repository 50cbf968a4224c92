"""The scales of a linear problem: bounds that hold at every point, from the data's norms."""

import numpy as np
from torch import Tensor

from ..common.caching import cached_property
from ..common.vectors import Product
from ..problems.linear_model import LinearModel, on_host
from ..problems.losses import Huber, SquaredHinge
from ..runner.objective import Objective
from ..runner.scales import SAMPLE, Scales


class LinearScales(Scales):
    def __init__(self, objective: Objective, model: LinearModel, origin: Tensor) -> None:
        super().__init__(objective, origin, origin)
        self.model = model
        #: A softmax's largest curvature over that of equal probabilities.
        self._spike = max(1.0, model.classes / 2)

    def peak_curvatures(self) -> np.ndarray:
        """The greatest curvature that each sample's loss will have."""
        model = self.model
        z = np.zeros((model.x.shape[0], model.classes)) if model.offsets is None else model.offsets
        return model.loss.peak_curvature(z, model.targets)

    def _product(self, w: Tensor, size: int, seed: int) -> Product:
        objective, c = self.objective, self.peak_curvatures()
        picks = objective.draw(size, np.random.default_rng([seed, objective.team.rank, 2]))[0]
        return objective.over_ranks(self.model.for_tensors(c if picks is None else c[picks], picks))

    @cached_property
    def _rows(self) -> tuple[float, float]:
        """The mean and the largest smoothness of a single sample's loss."""
        model, objective = self.model, self.objective
        sizes = (model.survey.row_squares + model.intercept) * self.peak_curvatures()[:, 0]
        if model.weights is not None:
            sizes *= model.weights[:, 0]
        factor = self._spike * objective.tilt
        sums, tops = zip(
            *objective.team.gather((factor * sizes.sum(), factor * sizes.max())), strict=True
        )
        return float(sum(sums)) / self.samples, float(max(tops))

    @cached_property
    def smoothness(self) -> float:
        mean, top = self._rows
        # A sample may miss the few rows that matter. Each row is a lower bound, over n.
        size = SAMPLE if top < 20 * mean else self.samples
        return (min(mean, 1.1 * self._spike * self._largest(size, 0)) + self.l2) or 1.0

    def batch_smoothness(self, size: int) -> float:
        """The expected smoothness of Gower and others (2019)."""
        n, worst = self.samples, self._rows[1] + self.l2
        if size == 1:
            return worst or 1.0
        single = (n - size) / (size * (n - 1))
        return single * worst + (1 - single) * self.smoothness

    @cached_property
    def smoothness_bound(self) -> float:
        model = self.model
        if model.loss.smoothness and model.weights is None and self.objective.team.size == 1:
            mean = float(model.survey.mean_square + model.intercept)  # It needs no pass.
            return (model.loss.smoothness * mean + self.l2) or 1.0
        return (self._rows[0] + self.l2) or 1.0

    @property
    def unseen_curvature(self) -> float:
        """Where a loss has straight pieces: as if a step moved one sample in twenty off them."""
        model = self.model
        if not isinstance(model.loss, Huber | SquaredHinge):
            return 0.0
        squares = self.objective.mean_over_ranks(model.survey.column_squares)
        typical = float(np.median(squares[squares > 0])) if squares.any() else 1.0
        return (min(typical, 1.0) if model.intercept else typical) / 20

    @property
    def trace(self) -> float:
        return (self._rows[0] + self.l2 * self.dim) or 1.0

    @property
    def overshoot(self) -> float:
        """How much too long Newton's first step is if it takes the features for uncorrelated.

        For one class on the CPU. Any intercept stays at 0, and the step keeps the mean margin.
        """
        model, survey = self.model, self.model.survey
        means, g = survey.column_means, on_host(self.objective.measure(self.origin).grad)
        diagonal = self.peak_curvatures().mean() * survey.column_squares + self.l2
        step, lead = g[: model.size] / diagonal, means / diagonal
        step -= lead * ((means * step).sum() / ((means * lead).sum() or 1.0))
        v = self.origin.clone()
        v.numpy()[: model.size] = step
        found = float(v.dot(self._product(self.origin, SAMPLE, 0)(v) + self.l2 * v))
        return found / (float((diagonal * step * step).sum()) or 1.0)
