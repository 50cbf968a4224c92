"""Factors, eliminations and Woodbury's identity, against NumPy's general solver."""

import numpy as np
import pytest

import sgdlib_torch as sl
from sgdlib_torch.linear.cholesky import Cholesky
from sgdlib_torch.linear.preconditioners import between_classes, row_products, through_margins
from sgdlib_torch.linear.quadratics import among, eliminating
from sgdlib_torch.problems.linear_model import LinearModel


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


@pytest.mark.parametrize("weights", [None, np.arange(12) % 3], ids=["even", "weighted"])
@pytest.mark.parametrize("intercept", [False, True])
def test_a_wide_softmax_gets_newtons_step_through_its_margins(intercept, weights):
    random = np.random.default_rng(0)
    x, w = random.normal(3, size=(12, 40)), 0.05 * random.normal(size=(3, 40 + intercept))
    terms = {"l2": 0.1, "intercept": intercept, "sample_weight": weights}
    problem = sl.SoftmaxRegression(x, np.arange(12) // 4, **terms)
    model, ridge = LinearModel(problem), np.full(40, 0.1)
    p, w = problem.probability(model.flat(w), x), model.flat(w)
    solve = through_margins(model, row_products(model, ridge), ridge, p)[0]
    g = problem.full_grad(w).numpy()
    expected = np.linalg.lstsq(problem.full_hess(w).numpy(), g, 1e-12)[0]
    found = model.flat(
        between_classes(solve, model.by_class(model.penalty.l2)[0])(model.by_class(g))
    )
    error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    assert error < (1e-3 if intercept else 1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_a_wide_softmax_with_a_free_feature_among_unequal_ones_is_proven(seed):
    """The samples' products need a ridge, and any that stands in is too large for some column."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(60, 300)) * 10 ** random.uniform(-3, 3, 300)
    terms = {"l2": 1e-2, "intercept": True, "penalty_weights": np.arange(300) > 0}
    result = sl.solve(sl.SoftmaxRegression(x, random.integers(4, size=60), **terms), max_epoch=100)
    assert result.status == "converged"
