"""The copies of dense rows that Hessians are made from, against the plain matrix."""

import gc
import weakref

import numpy as np
import pytest
from scipy.special import expit, softmax

import sgdlib_torch as sl
from sgdlib_torch.linear.dense import DenseRows
from sgdlib_torch.linear.narrow import Narrow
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


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize(("intercept", "offset"), [(False, 0), (True, 0), (True, 1e4)])
@pytest.mark.parametrize("classes", [1, 3])
def test_a_narrow_hessian_sums_all_blocks(classes, intercept, offset, single):
    x, weights = X[1:] + offset, WEIGHTS[1:]  # The blocks then differ in length.
    kind = sl.SoftmaxRegression if classes > 1 else sl.LogisticRegression
    labels = X[1:, : max(2, classes)].argmax(1)
    model = LinearModel(kind(x, labels, intercept=intercept, sample_weight=weights))
    narrow = Narrow(model, single, np.full(30, offset) if offset else None)
    rows = np.c_[x - offset, np.ones((len(x), int(intercept)))]
    p = softmax(X[1:, :3], 1)[:, :classes]
    c = p[:, :, None] * (np.eye(classes) - p[:, None] * (classes > 1))
    expected = np.einsum("i,ikl,ia,ib->kalb", weights / weights.sum(), c, rows, rows, optimize=True)
    found = narrow.hessian(p).reshape(expected.shape)
    np.testing.assert_allclose(found, expected, 1e-12, (1e-6 if single else 1e-12) * expected.max())


def test_a_narrow_hessian_keeps_its_digits_where_a_class_is_certain():
    model = LinearModel(sl.SoftmaxRegression(np.ones((3, 1)), [0, 1, 2]))
    p = np.tile([1.0, 1e-20, 3e-20], (3, 1))
    np.testing.assert_allclose(Narrow(model, False, None).hessian(p)[0], [4e-20, -1e-20, -3e-20])


@pytest.mark.parametrize("options", [{"l2": 0.01}, {"l1": 0.01}])
@pytest.mark.parametrize("kind", [sl.LinearRegression, sl.LogisticRegression])
def test_a_solve_lets_go_of_the_data_at_once(kind, options):
    """In a cycle, the data and its copies would pile up until the collector came by."""
    sl.solve(kind(X, X[:, 0] > X[:, 1], intercept=True, **options))  # Compiling makes cycles.
    problem = kind(X, X[:, 0] > X[:, 1], intercept=True, **options)
    alive = weakref.ref(problem)
    gc.disable()
    try:
        sl.solve(problem)
        del problem
        assert alive() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("l2", [1e-1, 1e-3, 1e-6])
@pytest.mark.parametrize(("common", "offset"), [(0, 0), (3, 0), (0, 1e3)])
def test_wide_rows_reach_the_optimum_whether_or_not_their_products_are_rounded(common, offset, l2):
    random = np.random.default_rng(2)
    x = random.normal(size=(150, 400)) + common * random.normal(size=(150, 1))
    y = np.sign(x[:, 0] + random.normal(size=150))
    result = sl.solve(sl.LogisticRegression(x + offset, y, l2=l2, intercept=True), max_epoch=30)
    w, b = result.w[:-1].numpy(), float(result.w[-1])
    slopes = -y * expit(-y * ((x + offset) @ w + b)) / 150
    assert result.status == "converged"
    assert np.linalg.norm(slopes @ x + l2 * w) <= 1e-3 * l2 * np.linalg.norm(w)
