"""The status "converged" is said of optimal points, and of no others."""

import numpy as np
import pytest
from solver_rig import ALL, KINDS, name_of, sample

import sgdlib_torch as sl

SOME = ["auto", "SAGA", "SVRG", "L-BFGS", "FISTA", "Newton-CG"]


@pytest.mark.parametrize("solver", ["auto", *ALL])
def test_a_start_at_the_optimum_stops_at_once(solver):
    x, y = sample(sl.LinearRegression, 50, 4)
    optimum = np.linalg.solve(x.T @ x / 50 + 0.1 * np.eye(4), x.T @ y / 50)
    result = sl.solve(sl.LinearRegression(x, y, l2=0.1), solver, w_init=optimum)
    assert (result.status, result.history["epoch"].tolist()) == ("converged", [0])


@pytest.mark.parametrize("kind", KINDS, ids=name_of)
def test_so_does_a_zero_start_under_a_strong_l1(kind):
    result = sl.solve(kind(*sample(kind, 50, 4), l1=100))
    assert (result.status, result.history["epoch"].tolist()) == ("converged", [0])


@pytest.mark.parametrize("solver", SOME)
@pytest.mark.parametrize("kind", [sl.LogisticRegression, sl.SoftmaxRegression], ids=name_of)
def test_separable_data_with_no_regularizer_has_no_optimum(kind, solver):
    x = np.random.default_rng(0).normal(size=(40, 3))
    x[:, 0] += np.sign(x[:, 0])
    result = sl.solve(kind(x, x[:, 0] > 0, l2=0), solver)
    assert result.status == "max_epoch"
    assert result.w.isfinite().all()


@pytest.mark.parametrize("solver", SOME)
@pytest.mark.parametrize(
    ("scales", "size", "offset"),
    [([1e6, 1, 1e-6], 1, 0), ([1, 1, 1], 1e-12, 0), ([1e-9] * 3, 1e9, 0), ([1, 1, 1], 1, 1e9)],
    ids=["mixed features", "tiny targets", "tiny features", "offset targets"],
)
def test_no_scale_passes_for_convergence(solver, scales, size, offset):
    x, y = sample(sl.LinearRegression, 100, 3)
    optimum = size**2 * np.linalg.lstsq(np.c_[x, np.ones(100)], y)[1].item() / 200
    result = sl.solve(
        sl.LinearRegression(x * scales, y * size + offset, l2=0, intercept=True), solver
    )
    assert result.status == "converged" or solver != "auto"
    if result.status == "converged":
        assert result.history["cost"][-1] == pytest.approx(optimum, rel=1e-6, abs=0)
