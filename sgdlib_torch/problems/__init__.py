"""Objectives as ``nn.Module``s."""

from .base import Problem
from .linear import LinearRegression, LinearSVM, LogisticRegression, SoftmaxRegression
from .model import ModelProblem
from .others import MatrixCompletion, Rosenbrock, SparsePCA, SumQuadratic

__all__ = [
    "LinearRegression",
    "LinearSVM",
    "LogisticRegression",
    "MatrixCompletion",
    "ModelProblem",
    "Problem",
    "Rosenbrock",
    "SoftmaxRegression",
    "SparsePCA",
    "SumQuadratic",
]
