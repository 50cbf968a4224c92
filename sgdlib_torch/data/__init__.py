"""Synthetic data for each problem, and a reader of LIBSVM, CSV/TSV and npz files."""

from ._dataset import Dataset
from ._generators import (
    make_logistic,
    make_matrix_completion,
    make_multiclass,
    make_quadratics,
    make_regression,
    make_rosenbrock,
    make_sparse_pca,
)
from ._load import load

__all__ = [
    "Dataset",
    "load",
    "make_logistic",
    "make_matrix_completion",
    "make_multiclass",
    "make_quadratics",
    "make_regression",
    "make_rosenbrock",
    "make_sparse_pca",
]
