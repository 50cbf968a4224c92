"""Least squares on dense one-hot tables, against the plain matrix and scikit-learn."""

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import sgdlib_torch as sl
from sgdlib_torch.linear.gram import Grams
from sgdlib_torch.linear.indicators import Indicators
from sgdlib_torch.problems.linear_model import LinearModel


def table(form):
    random = np.random.default_rng(0)
    levels = [np.eye(count)[random.integers(count, size=9001)] for count in (150, 40, 3)]
    x = np.hstack([*levels, random.normal(size=(9001, 4)), np.ones((9001, 1))])
    y = x @ random.normal(size=x.shape[1]) + random.normal(size=len(x))
    if form == "standardized":
        x = (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1)
    elif form == "offset":
        x[:, [0, -2]] += 1e6
    elif form == "misleading":  # Dense wherever the sample does not look.
        x[1 :: len(x) // 64 + 1] = random.normal(size=(64, x.shape[1]))
    return x.astype(np.float32 if form == "float32" else float), y


FORMS = ["raw", "standardized", "offset", "misleading", "float32"]


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_the_matrix_is_the_plain_product(form, centred):
    x, y = table(form)
    indicators, x = Indicators.of(LinearModel(sl.LinearRegression(x, y))), x.astype(float)
    assert indicators.rare.sum() > 170
    rows = np.c_[x - centred * x[:50].mean(0), np.ones(len(x))]
    sizes = np.maximum(np.linalg.norm(rows, axis=0), 1)
    error = indicators.gram(x, x[:50].mean(0) if centred else None) - rows.T @ rows
    assert abs(error / sizes / sizes[:, None]).max() < (1e-9 if form == "offset" else 1e-12)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_a_ridge_is_that_of_an_orthogonal_factorization(form, intercept):
    x, y = table(form)
    result = sl.solve(sl.LinearRegression(x, y, l2=1e-3, intercept=intercept))
    x, d = x.astype(float), x.shape[1]
    rows = np.r_[x - intercept * x.mean(0), np.eye(d) * np.sqrt(1e-3 * len(x))]
    targets = np.r_[y - intercept * y.mean(), np.zeros(d)]
    least = np.sum((rows @ np.linalg.lstsq(rows, targets)[0] - targets) ** 2) / 2 / len(x)
    assert result.status == "converged"
    assert result.history.cost[-1] == pytest.approx(least, 1e-6 if form == "float32" else 1e-9)


@pytest.mark.parametrize("form", ["raw", "standardized", "offset"])
def test_a_lasso_is_scikit_learns(form):
    x, y = table(form)
    problem = sl.LinearRegression(x, y, l1=3e-3, intercept=True)
    peer = Lasso(3e-3, tol=1e-10, precompute=True, max_iter=100_000).fit(x, y)
    result = sl.solve(problem)
    assert result.status == "converged"
    least = float(problem.cost(np.append(peer.coef_, peer.intercept_)))
    assert result.history.cost[-1] == pytest.approx(least, 1e-9)


def test_a_table_of_measurements_has_none():
    x = np.random.default_rng(0).normal(size=(500, 150))
    assert Indicators.of(LinearModel(sl.LinearRegression(x, x[:, 0]))) is None


@pytest.mark.parametrize("wide", [False, True])
def test_a_checkpoint_holds_the_recipe_of_any_preconditioner(wide, tmp_path):
    x, y = table("raw")
    rows = slice(40 if wide else None)
    problem = sl.LinearRegression(x[rows] + 100 * wide, y[rows], l2=1e-8, intercept=True)
    sl.solve(problem, tol=0, max_epoch=1, checkpoint=tmp_path / "run.pt")
    resumed = sl.solve(problem, tol=0, max_epoch=3, checkpoint=tmp_path / "run.pt")
    assert resumed.w.equal(sl.solve(problem, tol=0, max_epoch=3).w)


def test_a_lasso_with_few_weights_does_without_the_matrix_of_all_features(monkeypatch):
    x = np.random.default_rng(0).normal(size=(1500, 800))
    y = x[:, :10].sum(1)
    monkeypatch.setattr(Grams, "_unweighted", None)
    found = sl.solve(sl.LinearRegression(x, y, l1=0.1, intercept=True)).w[:-1]
    np.testing.assert_allclose(found, Lasso(0.1, tol=1e-12).fit(x, y).coef_, atol=1e-9)
