"""The wide form and the eliminated category, against a solve with the plain Hessian."""

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder

import sgdlib_torch as sl
from sgdlib_torch.linear.category import Category
from sgdlib_torch.linear.costs import Costs
from sgdlib_torch.linear.wide import Wide
from sgdlib_torch.problems.linear_model import LinearModel


def with_ones(x, intercept):
    return np.c_[x, np.ones(len(x))] if intercept else x


@pytest.mark.parametrize("offset", [0, 50])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_wide_form_inverts_the_hessian(weighted, intercept, offset):
    random = np.random.default_rng(0)
    x, g = random.normal(size=(30, 70)) + offset, random.normal(size=(1, 70 + intercept))
    counts = random.integers(3, size=30) if weighted else None
    model = LinearModel(sl.LinearRegression(x, x[:, 0], intercept=intercept, sample_weight=counts))
    ridge = random.uniform(0.1, 1, 70) if weighted else np.full(70, 0.1)
    weights, rows = (random.random((30, 1)) * model.shares)[:, 0], with_ones(x, intercept)
    hessian = rows.T * weights @ rows + np.diag(np.r_[ridge, [0] * intercept])
    solve, error = Wide(model, ridge).inverse(weights[None], coupled=False)
    assert error < 1e-5
    np.testing.assert_allclose(solve(g)[0], np.linalg.solve(hessian, g[0]), 1e-5, 1e-6)


@pytest.mark.parametrize("offset", [0, 5])
@pytest.mark.parametrize("intercept", [False, True])
def test_the_wide_form_couples_a_softmaxs_classes(intercept, offset):
    random = np.random.default_rng(0)
    x, g = random.normal(size=(20, 45)) + offset, random.normal(size=(4, 45 + intercept))
    g -= g.mean(0)
    model = LinearModel(sl.SoftmaxRegression(x, np.arange(20) % 4, intercept=intercept))
    chances = scipy.special.softmax(random.normal(size=(20, 4)), 1)
    hessian = np.diag(np.tile(np.r_[np.full(45, 0.1), [0] * intercept], 4))
    for p, row in zip(chances, with_ones(x, intercept), strict=True):
        hessian += np.kron(np.diag(p) - np.outer(p, p), np.outer(row, row)) / 20
    solve, _ = Wide(model, np.full(45, 0.1)).inverse(chances.T / 20, coupled=True)
    np.testing.assert_allclose(hessian @ solve(g).ravel(), g.ravel(), atol=1e-6)


def panel(form="plain"):
    """A small category, a large one that some rows lack, and two measurements."""
    random = np.random.default_rng(0)
    large = np.eye(901)[random.integers(901, size=3000), :900]
    large *= random.normal(size=(3000, 1)) if form == "slopes" else 1
    x = np.c_[np.eye(12)[random.integers(12, size=3000)], large, random.normal(size=(3000, 2))]
    y = x @ random.normal(size=914) + random.normal(size=3000)
    rows = scipy.sparse.csr_matrix(x)
    if form == "unsorted":
        backward = scipy.sparse.csr_matrix(x[:, ::-1])
        rows = scipy.sparse.csr_matrix((backward.data, 913 - backward.indices, backward.indptr))
    return rows, x, y


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("form", ["plain", "slopes", "weighted"])
def test_an_eliminated_category_inverts_the_hessian(form, intercept):
    (sparse, x, y), random = panel(form), np.random.default_rng(1)
    counts = random.integers(3, size=3000) if form == "weighted" else None
    model = LinearModel(sl.LinearRegression(sparse, y, intercept=intercept, sample_weight=counts))
    category = Category.of(model, Costs(3000, 4.0, 1, False))
    assert category.columns == slice(12, 912)
    ridge = np.r_[random.uniform(1e-3, 1e-2, 914), [0] * intercept]
    c, g, rows = random.random((3000, 1)), random.normal(size=len(ridge)), with_ones(x, intercept)
    hessian = rows.T @ (c * model.shares * rows) + np.diag(ridge)
    solve, error = category.inverse(model, c, ridge)
    assert error < 1e-7
    np.testing.assert_allclose(solve(g[None])[0], np.linalg.solve(hessian, g), 1e-6, 1e-5)


@pytest.mark.parametrize("form", ["plain", "slopes", "unsorted"])
def test_least_squares_on_a_category_needs_no_ridge(form):
    sparse, x, y = panel(form)
    rows = with_ones(x, True)
    least = np.mean((rows @ np.linalg.lstsq(rows, y)[0] - y) ** 2) / 2
    result = sl.solve(sl.LinearRegression(sparse, y, l2=0, intercept=True))
    assert result.status == "converged"
    assert result.history.cost[-1] == pytest.approx(least, 1e-9)


@pytest.mark.parametrize("nested", [False, True])
def test_only_a_category_that_tells_of_other_columns_counts_as_nested(nested):
    towns, others = np.random.default_rng(0).integers(900, size=(2, 9000))
    x = OneHotEncoder().fit_transform(np.c_[towns, (towns if nested else others) % 5, others % 2])
    model = LinearModel(sl.LinearRegression(x, towns))
    assert Category.of(model, Costs(9000, 3.0, 1, False)).nested == nested


def classified(kind):
    if kind == "category":
        sparse, _, y = panel()
        return sl.LogisticRegression, sparse, y > 0
    random = np.random.default_rng(0)
    x = random.normal(size=(150, 5)) @ random.normal(size=(5, 400)) + random.normal(size=(150, 400))
    return sl.SoftmaxRegression, x, random.integers(3, size=150)


@pytest.mark.parametrize("kind", ["category", "wide"])
def test_a_classifier_is_scikit_learns(kind):
    make, x, y = classified(kind)
    problem = make(x, y, l2=0.1 / len(y), intercept=True)
    peer = LogisticRegression(C=10, solver="newton-cg", tol=1e-10).fit(x, y)
    least = float(problem.cost(np.append(peer.coef_, peer.intercept_)))
    assert sl.solve(problem).history.cost[-1] == pytest.approx(least, 1e-8)


@pytest.mark.parametrize("stop", [2, 3, 5])
@pytest.mark.parametrize("kind", ["category", "wide"])
def test_a_checkpoint_resumes_to_the_last_bit(kind, stop, tmp_path):
    make, x, y = classified(kind)
    terms, path = {"l2": 0.1 / len(y), "intercept": True}, tmp_path / "run.pt"
    sl.solve(make(x, y, **terms), tol=0, max_epoch=stop, checkpoint=path)
    resumed = sl.solve(make(x, y, **terms), tol=0, max_epoch=8, checkpoint=path)
    assert resumed.w.equal(sl.solve(make(x, y, **terms), tol=0, max_epoch=8).w)
