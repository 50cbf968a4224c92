"""Cholesky's factors and Gauss's elimination, against NumPy's general solver."""

import numpy as np
import pytest

from sgdlib_torch.linear.cholesky import Cholesky
from sgdlib_torch.linear.quadratics import among, eliminating


def definite(*shape):
    rows = np.random.default_rng(0).normal(size=(*shape, 2 * shape[-1] + 3))
    return rows @ rows.mT


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("shape", "sides"),
    [((1,), (3, 1)), ((9,), (9,)), ((9,), (4, 9)), ((4, 9), (4, 9)), ((1001,), (2, 1001))],
)
def test_a_factor_solves_for_each_row(shape, sides, dtype):
    matrix, rows = definite(*shape), 1e-60 * np.random.default_rng(1).normal(size=sides)
    expected, given = np.linalg.solve(matrix, rows[..., None])[..., 0], rows.copy()
    found = Cholesky(matrix.astype(dtype)).solve(rows)
    digits = 1e-4 if dtype == np.float32 else 1e-10
    np.testing.assert_allclose(found, expected, atol=digits * abs(expected).max())
    np.testing.assert_array_equal(rows, given)


@pytest.mark.parametrize("twins", [False, True])
@pytest.mark.parametrize("free", [[], [7], [0, 3, 7], list(range(8))])
def test_eliminating_keeps_the_minimum(free, twins):
    """With twins, two of the eliminated coordinates have the same column."""
    random = np.random.default_rng(0)
    x, y, u = random.normal(2, size=(30, 8)), random.normal(size=30), random.normal(size=8)
    x[:, 0] = x[:, 3] if twins and len(free) > 1 else x[:, 0]

    def newton(matrix, slope, u):
        u -= np.linalg.solve(matrix, slope)

    rest = among(~np.isin(np.arange(8), free), newton)
    eliminating(np.array(free, int), x.T @ x, x.T @ (x @ u - y), u, rest)
    np.testing.assert_allclose(x @ u, x @ np.linalg.lstsq(x, y)[0], atol=1e-8)
