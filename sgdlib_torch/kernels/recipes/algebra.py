"""Dense linear algebra in place. numba's own allocates, and needs SciPy."""

import numpy as np

from .. import products
from ..compiler import inline, unsigned
from ..linker import part

Array = np.ndarray


def _inner(x: Array, y: Array) -> float:
    total = 0.0
    for j in range(unsigned(len(x))):
        total += x[j] * y[j]
    return total


def _add(out: Array, a: float, x: Array) -> None:
    """``out += a x``."""
    for j in range(unsigned(len(out))):
        out[j] += a * x[j]


inner, add = part(_inner), part(_add)
#: For loops over a matrix's rows, which may be too short to repay a call.
_row_inner, _row_add = inline(_inner), inline(_add)


@part
def put(out: Array, a: float, x: Array) -> None:
    """``out = a x``, for another array x."""
    for j in range(unsigned(len(out))):
        out[j] = a * x[j]


@part
def subtract(out: Array, x: Array, y: Array) -> None:
    for j in range(unsigned(len(out))):
        out[j] = x[j] - y[j]


@part
def multiply(out: Array, matrix: Array, x: Array) -> None:
    products.times(matrix, x, out)


@part
def add_rows(out: Array, a: float, x: Array, matrix: Array) -> None:
    """``out += a matrix' x``."""
    products.add_rows(matrix, a, x, out)


@part
def add_outer(matrix: Array, a: float, x: Array, y: Array) -> None:
    """``matrix += a x y'``."""
    for i in range(len(x)):
        _row_add(matrix[i], a * x[i], y)


@part
def factorise(matrix: Array) -> None:
    """Overwrite the lower triangle with L and D of ``L D L'``.

    It does not pivot, so the matrix must be definite, or be two definite blocks of either sign.
    """
    for i in range(len(matrix)):
        row = matrix[i]
        for j in range(i):
            row[j] -= _row_inner(matrix[j][:j], row)
        for j in range(i):
            scaled, row[j] = row[j], row[j] / matrix[j, j]
            row[i] -= scaled * row[j]


@part
def substitute(factor: Array, x: Array) -> None:
    """Overwrite x with its product with the inverse of the matrix that was factorised."""
    for i in range(len(x)):
        x[i] -= _row_inner(x[:i], factor[i])
    for i in range(len(x)):
        x[i] /= factor[i, i]
    for i in range(len(x) - 1, 0, -1):
        _row_add(x[:i], -x[i], factor[i])
