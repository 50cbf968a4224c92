"""The record of a linear problem's iterate, in float64 on the host."""

import math
from typing import Any

import torch
from torch import Tensor

from ..common.blas import plain_numpy
from ..problems.linear_model import LinearModel, on_host
from ..runner.statistics import Statistics
from .conjugates import separable_kernels


class LinearStatistics(Statistics):
    """On small data, torch's cost for each call would make the records most of a solve."""

    oracle: LinearModel

    @property
    def first_cost(self) -> float:
        return max(self.at_start["cost"], self.at_origin["cost"])

    @plain_numpy
    def terms(self, w: Tensor) -> dict[str, Any]:
        model = self.oracle
        if not (model.separable and model.on_cpu):
            return super().terms(w)
        v = on_host(w)
        known = model.recalled(v) or self.objective.measure(w)
        if model.regularizer is None:
            pull, nonsmooth = model.penalty.l2 * v, 0.0
            g, ridge = on_host(known.grad) + pull, 0.5 * float(pull.dot(v))
            square = g.dot(g)
        else:
            ridge, nonsmooth, square, outside = separable_kernels().measure(
                model.penalty, v, on_host(known.grad), self.mapping_step
            )
            if outside and outside > torch.finfo(w.dtype).eps ** 0.5 * abs(v).max():  # As in Box.
                nonsmooth = math.inf
        smooth, gnorm = float(known.loss) + ridge, math.sqrt(square)
        if abs(smooth) > 1e38 and abs(smooth) > torch.finfo(w.dtype).max:
            smooth = math.inf
        return {
            "cost": smooth + nonsmooth,
            "smooth": smooth,
            "gnorm": gnorm,
            "reg": ridge + nonsmooth,
        }
