"""The ways along an L1 path that need no solve: each point is checked against one that is alone."""

import numpy as np
import pytest
from scipy import sparse, special
from sklearn import datasets, linear_model
from sklearn.model_selection import KFold
from sklearn.preprocessing import scale

import sgdlib_torch as sl
from sgdlib_torch.experiments.path_walker import Walker
from sgdlib_torch.problems.linear_model import LinearModel

RANDOM = np.random.default_rng(0)
X, Y = datasets.load_diabetes(return_X_y=True, scaled=False)
TUMOURS, BENIGN = datasets.load_breast_cancer(return_X_y=True)
WINE, GRAPE = datasets.load_wine(return_X_y=True)
Z, TUMOURS, WINE = scale(X), scale(TUMOURS), scale(WINE)
WEIGHTS = RANDOM.uniform(0.2, 2, len(Y)) * (RANDOM.random(len(Y)) < 0.9)
WIDE = RANDOM.normal(size=(40, 300)) + RANDOM.normal(size=(40, 1)) + RANDOM.normal(size=300)
SIGNAL = WIDE[:, :5].sum(1) + RANDOM.normal(size=40)
WORDS = sparse.csr_array(np.repeat(RANDOM.random((80, 200)) < 0.05, 2, 1).astype(float))
FLAWED = np.c_[Z, Z[:, 2], np.zeros(len(Y)), np.full(len(Y), 0.1)]
FREE = np.arange(30) % 7 / 3

POSED = {
    "raw columns": lambda **p: sl.LinearRegression(X + 1e6, Y + 1e4, intercept=True, **p),
    "repeated and constant": lambda **p: sl.LinearRegression(FLAWED, Y, intercept=True, **p),
    "all terms": lambda **p: sl.LinearRegression(
        Z, Y, l2=0.1, sample_weight=WEIGHTS, offset=X[:, 0], penalty_weights=1 + FREE[:10], **p
    ),
    "wide": lambda **p: sl.LinearRegression(WIDE, SIGNAL, intercept=True, **p),
    "wide net": lambda **p: sl.LinearRegression(
        WIDE, SIGNAL, l2=0.05, sample_weight=WEIGHTS[:40], penalty_weights=1 + abs(WIDE[0]), **p
    ),
    "float32": lambda **p: sl.LinearRegression(np.float32(WIDE), SIGNAL, intercept=True, **p),
    "sparse lasso": lambda **p: sl.LinearRegression(WORDS, Y[:80], intercept=True, **p),
    "positive": lambda **p: sl.LinearRegression(Z, Y, regularizer=sl.prox.Box(0.0, 20.0), **p),
    "logistic": lambda **p: sl.LogisticRegression(WORDS, Y[:80] > 130, intercept=True, **p),
    "free features": lambda **p: sl.LogisticRegression(TUMOURS, BENIGN, penalty_weights=FREE, **p),
    "float32 svm": lambda **p: sl.LinearSVM(np.float32(TUMOURS), BENIGN, l2=1e-3, **p),
    "poisson": lambda **p: sl.PoissonRegression(
        Z, Y, offset=Z[:, 0], sample_weight=WEIGHTS, intercept=True, **p
    ),
    "huber": lambda **p: sl.HuberRegression(Z, Y, delta=30, intercept=True, **p),
    "softmax": lambda **p: sl.SoftmaxRegression(WINE, GRAPE, intercept=True, **p),
}


@pytest.fixture
def solved(monkeypatch):
    """The values that were left to a solve."""
    values, original = [], Walker._warm_started

    def noted(self, value, last):
        values.append(value)
        return original(self, value, last)

    monkeypatch.setattr(Walker, "_warm_started", noted)
    return values


@pytest.mark.parametrize("name", POSED)
def test_points_are_optimal_and_proven_without_a_solve(name, solved):
    path = sl.regularization_path(POSED[name](l1=1.0), count=25, ratio=0.01)
    tol = 1e-8 if path.w.itemsize == 8 else 1e-4
    assert set(solved) <= {path.values[0]}
    assert (path.gap_bound <= 1.001 * tol * abs(path.cost)).all()
    for k in 1, 12, 24:
        alone = POSED[name](l1=path.values[k]).double()
        optimum, cost = (float(alone.cost(w)) for w in (sl.solve(alone).w, path.w[k].double()))
        assert path.cost[k] == pytest.approx(cost, rel=tol / 10)
        assert cost - optimum <= path.gap_bound[k] + tol / 100 * abs(cost)


@pytest.mark.parametrize("tol", [1e-1, 1e-4])
@pytest.mark.parametrize("name", POSED)
def test_a_loose_proof_covers_the_true_gap(name, tol):
    path = sl.regularization_path(POSED[name](l1=1.0), count=12, ratio=0.01, tol=tol)
    for value, w, bound in zip(path.values, path.w.double(), path.gap_bound, strict=True):
        alone = POSED[name](l1=value).double()
        optimum = float(alone.cost(sl.solve(alone, w_init=w, tol=1e-11).w))
        assert float(alone.cost(w)) - optimum <= bound + 1e-13 * abs(optimum)


def test_a_logistic_path_takes_few_passes(monkeypatch):
    passes, original = [], LinearModel.pass_at
    monkeypatch.setattr(LinearModel, "pass_at", lambda *a: passes.append(1) or original(*a))
    sl.regularization_path(sl.LogisticRegression(Z, Y > 140, l2=0, intercept=True), count=100)
    assert 100 < len(passes) < 200


def test_columns_that_screening_missed_are_taken_in(monkeypatch, solved):
    expected = sl.regularization_path(POSED["logistic"](l1=1.0), count=12, ratio=0.1)

    def blind(self, value):
        _, w, grad = self.trail[-1]
        return self.trail[-1]._replace(value=value, grad=grad * (w != 0))

    monkeypatch.setattr("sgdlib_torch.linear.path_newton.Follower._predicted", blind)
    path = sl.regularization_path(POSED["logistic"](l1=1.0), count=12, ratio=0.1)
    np.testing.assert_allclose(path.cost, expected.cost, rtol=1e-8)
    assert set(solved) == {path.values[0]}


def test_what_a_gram_matrix_cannot_prove_is_solved_from_the_data(solved):
    exact = sl.LinearRegression(Z, Z @ np.arange(10.0), l2=0)
    path = sl.regularization_path(exact, [1.0, 1e-9, 0.0])
    assert solved == [1e-9, 0.0]
    np.testing.assert_allclose(path.w[1:], [np.arange(10.0)] * 2, atol=1e-5)


@pytest.mark.parametrize(
    ("x", "y", "folds"),
    [
        (
            X + 1e3,
            Y,
            [(np.arange(200), np.arange(200, 300)), (np.arange(300), np.arange(250, 400))],
        ),
        (WIDE, SIGNAL, list(KFold(3).split(WIDE))),
    ],
    ids=["folds that are no partition", "wide"],
)
def test_cross_validation_is_that_of_lasso_cv(x, y, folds):
    peer = linear_model.LassoCV(alphas=12, eps=0.02, cv=folds, tol=1e-12, max_iter=10**6).fit(x, y)
    problem = sl.LinearRegression(x, y, l2=0, intercept=True)
    path = sl.regularization_path(problem, count=12, ratio=0.02, folds=folds)
    np.testing.assert_allclose(2 * path.cv_loss, peer.mse_path_.T, rtol=1e-6)
    assert path.best == pytest.approx(peer.alpha_, rel=1e-7)


def test_sorted_rows_with_few_distinct_margins_get_their_proof():
    """Their equal terms all round the same way in a running sum."""
    counts = [9000, 2000, 3000, 7000]
    x, y = (
        sparse.csr_array(np.repeat([0.0, 0, 1, 1], counts)[:, None]),
        np.repeat([0, 1] * 2, counts),
    )
    path = sl.regularization_path(sl.LogisticRegression(x, y, l2=0, intercept=True), count=20)
    assert (path.gap_bound <= 1e-8 * path.cost).all()
    # The penalty moves its own worth of the rows from one group's mean to the other's.
    moved = 21000 * path.values
    odds = special.logit((7000 - moved) / 10000) - special.logit((2000 + moved) / 11000)
    np.testing.assert_allclose(path.w[:, 0], odds, atol=1e-6)


@pytest.mark.parametrize("dtype", ["f8", "f4"])
@pytest.mark.parametrize(
    "kind", [sl.LogisticRegression, sl.PoissonRegression, sl.SoftmaxRegression]
)
def test_a_free_feature_that_separates_some_samples_acts_as_if_they_were_gone(kind, dtype):
    random = np.random.default_rng(0)
    x = random.normal(size=(100, 10)).astype(dtype)
    edges = [0] if kind is sl.LogisticRegression else [-0.5, 0.5]
    y = np.digitize(x[:, 1] + random.normal(size=100), edges)
    x[:, 0] = gone = (y == 0) & (random.random(100) < 0.2)
    problem = kind(x, y, l2=0, intercept=True, penalty_weights=[0] + [1] * 9)
    path, share = sl.regularization_path(problem, count=20, ratio=0.1), 1 - gone.mean()
    rest = sl.solve(kind(x[~gone, 1:], y[~gone], l1=path.values[-1] / share, intercept=True))
    assert path.cost[-1] == pytest.approx(share * rest.history.cost[-1], rel=1e-4)
    assert path.w.abs().max() < 300


@pytest.mark.parametrize("standardized", [False, True])
@pytest.mark.parametrize("kind", [sl.SoftmaxRegression, sl.LinearSVM, sl.LogisticRegression])
@pytest.mark.parametrize("seed", range(3))
def test_a_free_indicator_whose_rows_lack_a_class_does_not_run_away(kind, standardized, seed):
    random = np.random.default_rng(seed)
    x = random.normal(size=(200, 6))
    y = (x[:, 1:4] + random.normal(size=(200, 3)))[:, : 2 + (not kind.binary)].argmax(1)
    x[:, 0] = np.isin(np.arange(200), np.flatnonzero(y)[:6])
    x = (x - x.mean(0)) / x.std(0) if standardized else x
    terms = {"l2": 0, "intercept": True, "penalty_weights": [0] + [1] * 5}
    path = sl.regularization_path(kind(x, y, **terms), count=30, ratio=0.01)
    assert path.w.abs().max() < 300
    for k in 10, 29:
        problem = kind(x, y, l1=path.values[k], **terms)
        excess = problem.cost(path.w[k]) - problem.cost(sl.solve(problem).w)
        assert excess <= path.gap_bound[k] + 1e-15


def test_a_step_to_where_the_cost_overflows_proves_nothing():
    random = np.random.default_rng(0)
    x = random.normal(size=(50, 3))
    y, box = random.poisson(100 * np.exp(0.3 * x[:, 0])), sl.prox.Box(-1.0, 1.0)
    path = sl.regularization_path(sl.PoissonRegression(x + 2000, y, regularizer=box), count=30)
    for value, cost in zip(path.values[:3], path.cost, strict=False):
        alone = sl.solve(sl.PoissonRegression(x + 2000, y, l1=value, regularizer=box))
        assert cost == pytest.approx(alone.history.cost[-1], rel=1e-8)


def test_large_counts_do_not_loosen_the_tolerance():
    counts = np.random.default_rng(0).poisson(1000 * np.exp(0.3 * Z[:, 0]))
    problem = sl.PoissonRegression(Z, counts, l2=0, intercept=True)
    path, least = sl.regularization_path(problem), (counts - special.xlogy(counts, counts)).mean()
    assert (path.gap_bound <= 1.1e-8 * (path.cost - least)).all()


def test_rounding_a_weight_across_its_bound_leaves_no_negative_gap():
    x = np.random.default_rng(0).normal(size=(500, 20)).astype("f4")
    y = x[:, 0] + x[:, 1] > x[:, 2]
    problem = sl.LogisticRegression(x, y, regularizer=sl.prox.Box(-0.7, 0.1))
    assert sl.regularization_path(problem, count=30).gap_bound.min() >= 0
