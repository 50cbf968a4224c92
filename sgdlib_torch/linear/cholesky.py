"""Solving with a symmetric matrix that is positive definite, or nearly so."""

import numpy as np
import torch
from torch.linalg import cholesky_ex, solve_triangular

#: Boosts of the diagonal, well above rounding, which would move the iterate along a null space.
DOUBLE_BOOST, SINGLE_BOOST = 1e-12, 2e-6
#: NumPy has no triangular solve, but up to this size its inverse costs less than calling torch's.
_SMALL = 40


def diagonal_of(matrix: np.ndarray) -> np.ndarray:
    """A view to write to, of a C-ordered matrix or of each in a stack."""
    return matrix.reshape(*matrix.shape[:-2], -1)[..., :: matrix.shape[-1] + 1]


class Cholesky:
    """The factor of a matrix, or of each in a stack, which it overwrites.

    The diagonal gets the least of some relative boosts that makes a factor exist.

    Attributes:
        error: About the part of a solution that the boost and the rounding may spoil.
    """

    def __init__(self, matrix: np.ndarray) -> None:
        matrix, self._single = np.ascontiguousarray(matrix), matrix.itemsize == 4
        diagonal = diagonal_of(matrix)
        sizes, boost = abs(diagonal), SINGLE_BOOST if self._single else DOUBLE_BOOST
        if np.count_nonzero(sizes) < sizes.size:
            sizes[sizes == 0] = sizes.max() or 1
        self._small = matrix.shape[-1] <= _SMALL and not self._single
        while True:
            np.multiply(sizes, 1 + boost, out=diagonal)
            try:
                lower = _factor(matrix)
                pivots = lower.diagonal(0, -2, -1)
                if (pivot := np.minimum.reduce(pivots * pivots / sizes, None)) > 0:
                    break
            except np.linalg.LinAlgError:
                pass
            boost *= 10
            if boost > 1e3:  # The matrix is not finite.
                matrix[:], sizes[:] = 0, 1
        self.error = float(boost / pivot)
        # Inverting the upper factor exchanges no rows, so the columns' scales do not matter.
        self._held = np.linalg.inv(lower.mT) if self._small else lower

    def solve(self, rows: np.ndarray) -> np.ndarray:
        """The inverse times each row. For a stack, there is a row for each matrix."""
        held, size = self._held, None
        stacked = rows.ndim < held.ndim
        rows = rows[..., None, :] if stacked else rows
        if self._small:
            solved = rows @ held @ held.mT
        else:
            if self._single:  # The rows may lie outside the range of float32.
                size = np.float64(abs(rows).max() or 1.0)
                rows = (rows / size).astype(np.float32)
            lower = torch.from_numpy(held)
            half = solve_triangular(lower, torch.from_numpy(rows.mT), upper=False)
            solved = solve_triangular(lower.mT, half, upper=True).numpy().mT
        solved = solved[..., 0, :] if stacked else solved
        return solved if size is None else solved * size


def _factor(matrix: np.ndarray) -> np.ndarray:
    """NumPy's is the quicker call, and torch's has threads and float32."""
    if matrix.shape[-1] <= 200 and matrix.itemsize == 8:
        return np.linalg.cholesky(matrix)
    lower, failed = cholesky_ex(torch.from_numpy(matrix.mT))
    if failed.numpy().any():
        raise np.linalg.LinAlgError
    return lower.numpy()
