"""Solving a quadratic for its unpenalized coordinates in terms of the rest, by Gauss's method."""

import numpy as np

from .compiler import kernel, unsigned


@kernel
def eliminate(
    matrix: np.ndarray, slope: np.ndarray, free: np.ndarray, lines: np.ndarray, boost: float
) -> None:
    """Leave the quadratic that remains, in which the ``free`` coordinates have no urge to move.

    ``lines`` gets a row for each of them, with its own move last. Its last row is scratch.
    """
    size, sizes = len(slope), lines[-1]
    for j in range(size):
        sizes[j] = matrix[j, j]
    for k in range(len(free)):
        b, line = free[k], lines[k]
        pivot = max(matrix[b, b], 0.0) + boost * (sizes[b] - matrix[b, b])
        inverse = 1 / pivot if pivot > 0 else 0.0
        line[size], slope[b], matrix[b, b] = slope[b] * inverse, 0.0, 0.0
        for j in range(size):
            line[j], matrix[b, j] = matrix[b, j] * inverse, 0.0
        for i in range(size):
            coupling, matrix[i, b] = matrix[i, b], 0.0
            if coupling != 0:
                slope[i] -= coupling * line[size]
                for j in range(unsigned(size)):
                    matrix[i, j] -= coupling * line[j]
    for j in range(size):  # What the differences have left of a diagonal may be all rounding.
        matrix[j, j] = max(matrix[j, j], 0.0) * (1 + boost) + 1e-14 * sizes[j] + 1e-290


@kernel
def substitute(free: np.ndarray, lines: np.ndarray, start: np.ndarray, u: np.ndarray) -> None:
    """Let the ``free`` coordinates follow the others, which have moved from ``start`` to u."""
    for k in range(len(free) - 1, -1, -1):
        move = lines[k, len(u)]
        for j in range(len(u)):
            move += lines[k, j] * (u[j] - start[j])
        u[free[k]] = start[free[k]] - move
