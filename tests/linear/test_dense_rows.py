"""The copies of dense rows that Hessians are made from, against the plain matrix."""

import numpy as np
import pytest
from scipy.special import softmax

import sgdlib_torch as sl
from sgdlib_torch.linear.dense import DenseRows
from sgdlib_torch.problems.linear_model import LinearModel

RANDOM = np.random.default_rng(0)
X, WEIGHTS = RANDOM.normal(size=(6000, 30)), RANDOM.integers(3, size=6000)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["even", "weighted"])
@pytest.mark.parametrize(("intercept", "offset"), [(False, 0), (True, 0), (True, 1e4)])
@pytest.mark.parametrize("classes", [1, 3])
def test_a_rounded_product_keeps_the_curvature(classes, intercept, offset, weights):
    """Even along a direction whose margins are far smaller than the columns' means."""
    random, x = np.random.default_rng(1), X + offset
    kind = sl.SoftmaxRegression if classes > 1 else sl.LogisticRegression
    labels = X[:, : max(2, classes)].argmax(1)
    model = LinearModel(kind(x, labels, intercept=intercept, sample_weight=weights))
    c, v = softmax(X[:, :3], 1)[:, :classes], 1e-50 * random.normal(size=(classes, 30))
    bias = -offset * v.sum(1)
    z = x @ v.T + bias
    u = c * (z - (c * z).sum(1, keepdims=True) * (classes > 1))
    flat = np.append(v, bias[: classes * intercept])
    found = DenseRows.of(model).rounded.hessian_product(model, c)(flat)
    assert found @ flat == pytest.approx(np.average((u * z).sum(1), weights=weights), 1e-5, 0)
    shares = np.ones(len(x)) / len(x) if weights is None else weights / weights.sum()
    expected = (u.T * shares) @ x
    np.testing.assert_allclose(found[: v.size], expected.ravel(), atol=1e-4 * abs(expected).max())


@pytest.mark.parametrize("x", [X + 1e4, X * 1e15], ids=["no intercept to centre", "huge"])
def test_rows_that_float32_would_spoil_are_not_rounded(x):
    assert DenseRows.of(LinearModel(sl.LinearRegression(x, X[:, 0]))).rounded is None


@pytest.mark.parametrize("intercept", [False, True])
def test_a_narrow_gram_matrix_sums_all_blocks(intercept):
    model = LinearModel(sl.LinearRegression(X, X[:, 0], intercept=intercept))
    rows = np.c_[X, np.ones((len(X), int(intercept)))]
    found = DenseRows.of(model).narrow_gram(WEIGHTS / 2)
    np.testing.assert_allclose(found, rows.T * WEIGHTS / 2 @ rows, atol=1e-9)
