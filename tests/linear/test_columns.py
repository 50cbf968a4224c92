"""Sweeps over sparse columns, against the quadratic model written out as a dense matrix."""

import numpy as np
import pytest
import scipy.sparse
from solver_rig import name_of, targets

import sgdlib_torch as sl
from sgdlib_torch.kernels.coordinate import Quadratic, sweep_matrix
from sgdlib_torch.linear import gap
from sgdlib_torch.linear.columns import Columns
from sgdlib_torch.problems.linear_model import LinearModel

RANDOM = np.random.default_rng(0)
# Two factors whose levels nearly tell each other, which is what makes plain sweeps slow.
LEVELS = RANDOM.integers(39, size=600) + RANDOM.integers(2, size=(2, 600))
X = scipy.sparse.csr_matrix(np.hstack(np.eye(40)[LEVELS]))
KINDS = [sl.LinearRegression, sl.LogisticRegression, sl.SoftmaxRegression]


class Model:
    """The quadratic at w = 0 plus L1 within bounds. Each class's intercept follows its weights."""

    def __init__(self, kind, intercept, bound):
        y = targets(kind, X, np.random.default_rng(1))
        self.model = model = LinearModel(kind(X, y, l2=0, intercept=intercept))
        known, classes = model.pass_at(np.zeros(model.dim)), model.classes
        self.c = model.loss.curvature(known.margins, known.slopes, model.targets)
        rows = np.c_[X.toarray(), np.ones((600, int(intercept)))]
        coupling = np.eye(3) / 3 - 1 / 9 if classes > 1 else self.c[0, 0]
        self.ridge = np.full(model.dim, 1e-7)
        self.matrix = np.kron(coupling, rows.T @ rows / 600) + np.diag(self.ridge)
        penalized = np.tile(np.arange(rows.shape[1]) < 80, classes)
        far = np.where(penalized, bound, np.inf)
        self.ridge *= penalized
        self.matrix[~penalized, ~penalized] -= 1e-7
        self.q = Quadratic(model.by_class(known.grad).ravel(), 1e-5 * penalized, -far, far)

    def value(self, u):
        return u @ (self.q.slope + self.matrix @ u / 2) + self.q.l1 @ abs(u)

    def by_columns(self, sweeps):
        u, kept = np.zeros(self.model.dim), self.model.by_class(np.ones(self.model.dim, bool))
        Columns(self.model).minimise(np.arange(80), kept, self.c, self.q, self.ridge, u, 0, sweeps)
        return u

    def by_plain_sweeps(self, sweeps):
        u, q = np.zeros(self.model.dim), self.q._replace(slope=self.q.slope.copy())
        for _ in range(sweeps):
            sweep_matrix(self.matrix, q, u, np.arange(len(u)), 0.0, 1)
        return u


@pytest.mark.parametrize("bound", [np.inf, 1.0])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("kind", KINDS, ids=name_of)
def test_each_sweep_is_feasible_and_no_worse_and_they_end_at_the_minimum(kind, intercept, bound):
    model = Model(kind, intercept, bound)
    points = [model.by_columns(sweeps) for sweeps in range(1, 60)]
    assert all((abs(u) <= model.q.upper).all() for u in points)
    assert np.diff([0, *map(model.value, points)]).max() < 1e-14
    u, (slope, l1, lower, upper) = model.by_columns(3000), model.q
    free = u - slope - model.matrix @ u
    np.testing.assert_allclose((free - free.clip(-l1, l1)).clip(lower, upper), u, atol=1e-9)


@pytest.mark.parametrize("kind", KINDS, ids=name_of)
def test_momentum_beats_twice_as_many_plain_sweeps(kind):
    model = Model(kind, False, np.inf)
    assert model.value(model.by_columns(100)) < model.value(model.by_plain_sweeps(200))


def test_no_newton_equation_is_solved_for_a_proof_that_resting_weights_would_spoil(monkeypatch):
    y = targets(sl.LinearRegression, X, np.random.default_rng(1))
    start = np.r_[sl.solve(sl.LinearRegression(X[:, :10], y, l1=1e-3)).w, np.zeros(70)]
    problem = sl.LinearRegression(X, y, l1=1e-3)
    best = sl.solve(problem).history.cost[-1]
    monkeypatch.setattr(gap, "NewtonSystem", None)
    result = sl.solve(problem, w_init=start, max_epoch=0)
    assert result.gap_bound >= result.history.cost[-1] - best > 0.01
