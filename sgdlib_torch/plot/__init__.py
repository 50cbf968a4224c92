"""Figures from results.

Each function takes a ``Comparison``, a ``Result`` or a mapping of labels to results, and draws on
``ax`` or else on a new pyplot figure. None calls ``show`` or changes matplotlib's settings.
"""

from ._curves import convergence, sparsity
from ._fits import classification, regression
from ._paths import animation
from ._search import step_sensitivity

__all__ = [
    "animation",
    "classification",
    "convergence",
    "regression",
    "sparsity",
    "step_sensitivity",
]
