"""What the Newton solvers choose to work on: a preconditioner, and a working set."""

import numpy as np
import pytest
from sklearn.linear_model import ElasticNet

import sgdlib_torch as sl
from sgdlib_torch.linear.costs import Costs
from sgdlib_torch.linear.ladder import WHOLE, Ladder
from sgdlib_torch.problems.linear_model import LinearModel


def test_renewing_a_cheap_preconditioner_saves_up_for_a_better_one():
    x = np.random.default_rng(0).normal(size=(600, 500))
    model, costs = (
        LinearModel(sl.SoftmaxRegression(x, np.arange(600) % 8)),
        Costs(600, 500, 8, True),
    )
    ladder, kinds = Ladder(model, costs, 500, None, wide=False, category=None), []
    for _ in range(12):
        if form := ladder.next(outlook=0):
            ladder.take(form)
        kinds.append(ladder.form.kind)
        ladder.spent += costs.factor(model.dim) / 5
    assert 3 < kinds.index(WHOLE) < 10


@pytest.mark.parametrize("l2", [0, 0.05])
@pytest.mark.parametrize("sign", [1, -1])
def test_equal_columns_share_their_weight_only_under_a_ridge(sign, l2):
    random = np.random.default_rng(0)
    distinct = (random.random((80, 200)) < 0.3) * 1.0
    x = np.hstack([distinct, sign * distinct, distinct])
    y = distinct[:, :10] @ random.normal(size=10) + 0.3 * random.normal(size=80)
    problem = sl.LinearRegression(x, y, l1=0.01, l2=l2, intercept=True)
    peer = ElasticNet(0.01 + l2, l1_ratio=0.01 / (0.01 + l2), tol=1e-12, max_iter=10**5).fit(x, y)
    result = sl.solve(problem)
    least = float(problem.cost(np.append(peer.coef_, peer.intercept_)))
    assert result.history.cost[-1] == pytest.approx(least, 1e-9)
    copies = np.count_nonzero(result.w[:-1].reshape(3, -1), 0)
    assert np.median(copies[copies > 0]) == (3 if l2 else 1)


def test_equal_gradients_alone_keep_no_column_out():
    """Each column has a sample to itself, and all have the same target."""
    x = np.c_[np.eye(700)[:, :600], np.zeros((700, 200))]
    result = sl.solve(sl.LinearRegression(x, np.arange(700) < 600, l1=1e-4))
    assert result.status == "converged"
    assert len(result.history.cost) < 12
    np.testing.assert_allclose(result.w[:600], 1 - 700 * 1e-4)
