"""Solving with a symmetric matrix that is positive definite, or nearly so."""

from functools import reduce
from operator import iadd

import numpy as np
import torch

from ..common.blas import scipy_linalg

#: Boosts of the diagonal, well above rounding, which would move the iterate along a null space.
DOUBLE_BOOST, SINGLE_BOOST = 1e-12, 2e-6
#: Beyond this size torch's threads outweigh the lower cost of a call to SciPy's LAPACK.
_THREADED = 1000


def diagonal_of(matrix: np.ndarray) -> np.ndarray:
    """A view to write to, of a C-ordered matrix or of each in a stack."""
    if matrix.ndim == 2:
        return matrix.ravel()[:: len(matrix) + 1]
    return matrix.reshape(len(matrix), -1)[:, :: matrix.shape[-1] + 1]


def lower_factor(matrix: np.ndarray) -> np.ndarray | None:
    """In Fortran's order, with anything above the diagonal; None if there is no factor."""
    if len(matrix) > _THREADED and torch.get_num_threads() > 1:
        tensor, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix.T))
        return None if failed else np.asfortranarray(tensor.numpy())
    lapack = scipy_linalg().lapack
    lower, info = (lapack.dpotrf if matrix.itemsize == 8 else lapack.spotrf)(matrix.T, 1, 0)
    return None if info else lower


def substituted(lower: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The inverse of ``lower lower'`` times a vector."""
    blas = scipy_linalg().blas
    solve = blas.dtrsv if lower.itemsize == 8 else blas.strsv
    return solve(lower, solve(lower, v, lower=1), lower=1, trans=1, overwrite_x=1)


class Cholesky:
    """The factor of a matrix, or of each in a stack, whose diagonal it overwrites.

    The diagonal gets the least of some boosts that makes a factor exist. They are relative to
    itself, or to the ``sizes`` that it had before some coordinates were eliminated.

    Attributes:
        error: About the part of a solution that the boost and the rounding may spoil.
    """

    def __init__(self, matrix: np.ndarray, sizes: np.ndarray | None = None) -> None:
        matrix, self._single = np.ascontiguousarray(matrix), matrix.itemsize == 4
        stack, self._stacked = matrix.reshape(-1, *matrix.shape[-2:]), matrix.ndim > 2
        diagonal = diagonal_of(stack)
        least, boost = abs(diagonal), SINGLE_BOOST if self._single else DOUBLE_BOOST
        sizes = least if sizes is None else sizes
        if np.count_nonzero(sizes) < sizes.size:
            least = np.where(sizes == 0, sizes.max() or 1, least)
            sizes = np.where(sizes == 0, least, sizes)
        while True:
            np.add(least, boost * sizes, out=diagonal)
            self._lower = [lower for lower in map(lower_factor, stack) if lower is not None]
            if len(self._lower) == len(stack):
                pivots = np.array([lower.diagonal() for lower in self._lower])
                if (pivot := np.minimum.reduce(pivots * pivots / sizes, None)) > 0:
                    break
            boost *= 10
            if boost > 1e3:  # The matrix is not finite.
                matrix[:], least[:], sizes[:] = 0, 1, 1
        self.error = float(boost / pivot)

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """The inverse times each row. For a stack, there is a row for each matrix."""
        if not self._single:
            return self._solved(rows)
        size = float(abs(rows).max() or 1.0)  # The rows may lie outside the range of float32.
        return self._solved((rows / size).astype(np.float32)).astype(np.float64) * size

    def summed_inverses(self) -> np.ndarray:
        """Over the stack, in float64. Only the diagonal and what lies above it are right."""
        lapack = scipy_linalg().lapack
        invert = lapack.spotri if self._single else lapack.dpotri
        return reduce(iadd, (invert(lower, 1)[0].T for lower in self._lower)).astype(np.float64)

    def _solved(self, rows: np.ndarray) -> np.ndarray:
        lower = self._lower[0]
        if rows.size == len(lower):
            return substituted(lower, rows.ravel()).reshape(rows.shape)
        if self._stacked:
            return np.array([*map(substituted, self._lower, rows)])
        lapack = scipy_linalg().lapack
        return (lapack.spotrs if self._single else lapack.dpotrs)(lower, rows.T, 1)[0].T
