"""Each stochastic solver, found by discovery, takes the same steps on both backends.

Rounding makes the quasi-Newton and the sign-like methods chaotic, so the runs are a few epochs.
"""

import numpy as np
import pytest
import scipy.sparse
import torch
from run_rig import assert_same_run, interrupt_at, logistic
from solver_rig import KINDS, targets

import sgdlib_torch as sl
from sgdlib_torch.kernels.coins import coins
from sgdlib_torch.linear import recipes
from sgdlib_torch.optim.loopless import coin
from sgdlib_torch.planning.solvers import SOLVERS, find_solver

STOCHASTIC = [solver.name for solver in SOLVERS if solver.has_step and not solver.full_batch]
LOSSES = [*KINDS, sl.PoissonRegression, sl.HuberRegression]
#: Small enough that rings wrap around and sketches are cut.
SMALL = {"update_every": 2, "history_size": 3, "rank": 2}


def assert_backends_agree(problem, solver, tolerance=1e-8, **options):
    small = {k: v for k, v in SMALL.items() if k in find_solver(solver).options()}
    options = {"batch_size": 7, "max_epoch": 3, "tol": 0, "store_w": True} | small | options
    expected, found = (
        sl.solve(problem, solver, backend=b, **options) for b in ("torch", "compiled")
    )
    assert found.status == expected.status and np.ptp(expected.history["w"], axis=0).max() > 0
    for column in "w", "cost", "lr", "grad_calc_count":
        np.testing.assert_allclose(
            found.history[column], expected.history[column], tolerance, tolerance, err_msg=column
        )


@pytest.mark.parametrize("case", range(6))
@pytest.mark.parametrize("solver", STOCHASTIC)
def test_every_loss_layout_and_term(solver, case):
    random = np.random.default_rng([case, *solver.encode()])
    kind, n, d = LOSSES[(case + len(solver)) % 6], 40, 6
    x = random.normal(size=(n, d)) * (random.random((n, d)) < 0.7)
    y = targets(sl.LinearRegression if kind is sl.HuberRegression else kind, x, random)
    box = sl.prox.Box(-0.05, torch.linspace(0.05, 0.5, d))
    terms = [
        {"l2": 0.05},
        {"l2": 0.01, "sample_weight": random.random(n), "intercept": True},
        {"l1": 0.03, "intercept": True},
        {"l1": 0.01, "l2": 0.05, "regularizer": box},
        {"l2": 0.05, "penalty_weights": np.arange(d) / 2, "regularizer": sl.prox.NonNegative()},
        {"l1": 0.02, "l2": 0.05, "penalty_weights": np.arange(d) / 2, "intercept": True},
    ][case]
    if case % 3 == 1:
        terms["offset"] = random.normal(size=(n, 3) if kind is sl.SoftmaxRegression else n) / 4
    problem = kind(scipy.sparse.csr_array(x) if case % 2 else x, y, **terms)
    options = {"seed": case, "schedule": ["decay", "fix", "fix"][case % 3]}
    options["record_every"] = 0.4 if case in (1, 2, 5) else 1
    if solver == "AdaSPS" and kind is sl.PoissonRegression:
        options |= {"lower_bound": -100.0, "lr": 1e-3}
    if "hessian_batch_size" in find_solver(solver).options() and case:
        options["hessian_batch_size"] = 25
    assert_backends_agree(problem, solver, **options)


VARIANTS = [
    ("SGD-CM", {"dampening": 0.3}),
    ("AdaGrad", {"lr_decay": 0.1, "initial_accumulator_value": 0.2}),
    ("RMSProp", {"centered": True, "momentum": 0.5, "alpha": 0.8}),
    ("AdaDelta", {"rho": 0.5}),
    ("Adam", {"amsgrad": True, "betas": (0.5, 0.6)}),
    ("Adam", {"schedule": lambda k, lr: lr * (k % 3)}),
    ("oBFGS-Inf", {"damped": True, "identity_bias": 0.5}),
    ("oLBFGS-Lim", {"damped": True, "initial_scale": 30.0, "lr": 0.5}),
    ("oLBFGS-Lim", {"delta": 0.004, "identity_bias": 0.3}),
    ("oLBFGS-Lim", {"history_size": 20}),
    ("SS-SVRG", {"delta": 0.1, "rank": 0}),
    ("L-SVRG", {"probability": 0.6}),
    ("Katyusha", {"strong_convexity": 0.001, "batch_size": 1}),
    ("BB-SGD", {"lr": 100.0, "batch_size": 2, "max_epoch": 8}),
    ("BB-SGD", {"batch_size": 40}),
    ("IQN", {"batch_size": 20, "max_epoch": 5}),
]


@pytest.mark.parametrize("l1", [0, 0.02])
@pytest.mark.parametrize(("solver", "options"), VARIANTS)
def test_each_option(solver, options, l1):
    assert_backends_agree(logistic(l2=0.01, l1=l1, intercept=True), solver, **options)


@pytest.mark.parametrize("solver", STOCHASTIC)
def test_short_calls_and_a_checkpoint_change_no_bit(solver, tmp_path, monkeypatch):
    problem = logistic(l1=0.02, l2=0.01, intercept=True)
    options = {"batch_size": 2, "max_epoch": 4, "tol": 0, "backend": "compiled"}
    expected = sl.solve(problem, solver, **options)
    monkeypatch.setattr(recipes, "WORK_A_CALL", 1)
    sl.solve(problem, solver, checkpoint=tmp_path / "run.pt", callback=interrupt_at(3), **options)
    assert_same_run(sl.solve(problem, solver, checkpoint=tmp_path / "run.pt", **options), expected)


@pytest.mark.parametrize("solver", ["Adam", "SVRG-SQN", "IQN", "SketchySAGA"])
def test_float32(solver):
    assert_backends_agree(logistic(l2=0.01, intercept=True).float(), solver, 1e-4)


def test_max_time_ends_an_epoch_between_two_calls(monkeypatch):
    monkeypatch.setattr(recipes, "WORK_A_CALL", 1)
    result = sl.solve(logistic(), "Adam", batch_size=1, max_time=1e-9)
    assert (result.status, result.backend) == ("max_time", "compiled")
    assert result.history.grad_calc_count[-1] < 40


def test_a_step_that_the_class_refuses_is_refused_by_the_kernel_too():
    with pytest.raises(ValueError, match="below its lower_bound"):
        sl.solve(logistic(), "AdaSPS", lower_bound=0.5, batch_size=1, backend="compiled")


def test_an_option_that_no_kernel_knows_leaves_the_run_to_the_class():
    assert sl.solve(logistic(), "Adam", decoupled_weight_decay=True, max_epoch=1).backend == "torch"


@pytest.mark.parametrize("solver", ["SGD", "SVRG", "SAGA"])
def test_weights_with_their_own_terms_catch_up_after_long_waits(solver):
    random = np.random.default_rng(0)
    x = scipy.sparse.random_array((1500, 200), density=0.005, rng=random, format="csr")
    y, box = targets(sl.LogisticRegression, x, random), sl.prox.Box(-0.2, 0.3)
    terms = {"l2": 1e-3, "l1": 1e-4, "penalty_weights": np.arange(200) % 3, "regularizer": box}
    options = {"lr": 1.0, "batch_size": 2, "max_epoch": 3, "w_init": random.normal(size=200)}
    lazy, eager = (
        sl.solve(sl.LogisticRegression(data, y, **terms), solver, **options).w
        for data in (x, x.toarray())
    )
    assert (eager == 0.3).any() and (eager == 0).any()
    np.testing.assert_allclose(lazy, eager, rtol=0, atol=1e-10)


@pytest.mark.parametrize("backend", ["torch", "compiled"])
@pytest.mark.parametrize("solver", ["Katyusha", "SketchyKatyusha"])
def test_katyusha_has_the_zeros_of_the_optimum_in_any_units(solver, backend):
    random = np.random.default_rng(0)
    x = random.normal(size=(80, 12))
    y, start = x[:, :3].sum(1) + random.normal(size=80), random.normal(size=12)
    zeros = []
    for unit in 1 / 128, 128:
        problem = sl.LinearRegression(unit * x, y, l1=0.2 * unit, l2=0.05 * unit**2)
        options = {"w_init": start / unit, "max_epoch": 25, "tol": 0, "store_w": True}
        zeros.append(sl.solve(problem, solver, backend=backend, **options).history.w == 0)
    best = problem.calc_solution().numpy() == 0
    assert 0 < best.sum() < 12 and (zeros[0][-1] == best).all() and (zeros[0] == zeros[1]).all()


@pytest.mark.parametrize("solver", ["SVRG-BB", "SVRG-LBFGS", "Katyusha", "SketchySAGA"])
def test_softmax_with_every_term_ends_where_autograd_finds_no_slope(solver):
    """With as many features as classes, a factor on the wrong axis would raise no error."""
    random = np.random.default_rng(0)
    x, offset, factors = *torch.tensor(random.normal(size=(2, 60, 3))), torch.tensor([0, 1, 4.0])
    y = torch.tensor(random.integers(3, size=60))
    terms = {"l2": 0.1, "intercept": True, "offset": offset, "penalty_weights": factors}
    result = sl.solve(sl.SoftmaxRegression(x, y, **terms), solver, tol=1e-8, max_epoch=300)
    w = result.w.clone().requires_grad_()
    weights, intercept = w[:9].view(3, 3), w[9:]
    loss = torch.nn.functional.cross_entropy(x @ weights.T + intercept + offset, y)
    (loss + 0.05 * (factors * weights**2).sum()).backward()
    assert (result.status, result.backend) == ("converged", "compiled") and w.grad.norm() < 1e-7


def test_one_feature_may_have_a_penalty_weight():
    x = np.linspace(-1, 2, 20)[:, None]
    assert_backends_agree(sl.LinearRegression(x, x[:, 0], l2=0.1, penalty_weights=[2]), "AdaGrad")


def test_a_step_that_is_worth_blas_is_left_to_the_class(monkeypatch):
    monkeypatch.setattr(recipes, "run_steps", None)
    x = np.random.default_rng(0).normal(size=(14, 500))
    assert_backends_agree(sl.LinearRegression(x, x[:, 0]), "Reg-oBFGS-Inf", max_epoch=1, lr=1e-3)


@pytest.mark.parametrize("seed", [0, 77, -5, 2**63, 10**3000], ids=lambda seed: str(seed)[:9])
@pytest.mark.parametrize("steps", [range(1), range(1100), range(10**9 - 40, 10**9 + 40)], ids=str)
def test_the_compiled_coins_are_pythons(seed, steps):
    assert coins(seed, steps).tolist() == [coin(seed, step) for step in steps]
