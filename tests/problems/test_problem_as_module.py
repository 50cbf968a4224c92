"""Problems as ``nn.Module``s: subclasses, copies, casts and state."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal
from plain_problems import Plain, build, draw, point
from torch import nn

import sgdlib_torch as sl

X, Y = draw("LinearRegression")


def ridge_solution(x, l2):
    return np.linalg.solve(x.T @ x / len(x) + np.diag(l2 * np.ones(x.shape[1])), x.T @ Y / len(x))


class DoubledLoss(sl.LinearRegression):
    def loss(self, indices):
        return 2 * super().loss(indices)


class OwnForward(sl.LinearRegression):
    def forward(self, indices=None):
        return super().forward(indices) + 0.2 * self.weight.square().sum()


class NothingPenalized(sl.LinearRegression):
    def penalized(self):
        return []


def patched(x, y):
    problem = sl.LinearRegression(x, y)
    problem.loss = lambda indices: 2 * sl.LinearRegression.loss(problem, indices)
    return problem


@pytest.mark.parametrize(
    ("make", "l2"), [(DoubledLoss, 0.05), (patched, 0.05), (OwnForward, 0.5), (NothingPenalized, 0)]
)
def test_an_override_is_never_bypassed(make, l2):
    x = np.delete(X, 2, axis=1)
    problem, expected = make(x, Y), ridge_solution(x, l2)
    assert_allclose(problem.full_grad(expected), 0, atol=1e-12)
    assert_allclose(problem.calc_solution(), expected, atol=1e-7)
    result = sl.solve(problem, "SVRG", lr=0.1, batch_size=5, w_init=expected, tol=0, max_epoch=2)
    assert result.backend == "torch"
    assert_allclose(result.w, expected, atol=1e-12)
    with pytest.raises(ValueError, match="cannot run on the compiled backend"):
        sl.solve(problem, "SVRG", backend="compiled")


def test_a_subclass_of_l1_is_not_taken_for_l1():
    class Positive(sl.prox.L1):
        def __call__(self, x, step):
            return super().__call__(x, step).clamp(min=0)

    plain, own = (
        sl.solve(sl.LinearRegression(X, Y, regularizer=kind(1e-3)), "SAGA", max_epoch=5).w
        for kind in (sl.prox.L1, Positive)
    )
    assert plain.min() < 0 == own.min()


@pytest.mark.parametrize("name", ["cost", "reg", "prox", "grad", "full_grad"])
def test_an_override_that_solvers_cannot_see_is_refused_unless_it_agrees(name):
    def overriding(factor):
        def method(self, *arguments):
            return factor * getattr(sl.LinearRegression, name)(self, *arguments)

        return type("Mine", (sl.LinearRegression,), {name: method})(X, Y)

    assert sl.solve(overriding(1), "SGD", max_epoch=1).status == "max_epoch"
    with pytest.raises(ValueError, match=f"Mine.{name} disagrees"):
        sl.solve(overriding(2), "SGD")


def test_a_frozen_intercept_is_a_fixed_offset():
    problem = sl.LinearRegression(X, Y + 3, intercept=True)
    problem.bias.requires_grad_(False).fill_(3)
    w = problem.calc_solution()
    assert_allclose(w, ridge_solution(X, 0.1), atol=1e-7)
    assert_allclose(problem.prediction(w, X), X @ w.numpy() + 3)


def test_kernels_do_not_trust_sizes_that_were_changed_afterwards():
    problem = build("SoftmaxRegression")
    problem.weight = nn.Parameter(torch.zeros(2, 4, dtype=torch.float64))
    with pytest.raises(RuntimeError, match="out of bounds"):
        problem.cost(np.zeros(8))
    problem = build("LinearSVM")
    problem.samples = 10**6
    with pytest.raises(IndexError):
        problem.grad(np.zeros(4), [10**6 - 1])


class Location(sl.Problem):
    def __init__(self, **regularizers):
        super().__init__(len(X), **regularizers)
        self.x, self.w = torch.tensor(X), nn.Parameter(torch.zeros(4, dtype=torch.float64))

    def loss(self, indices):
        return (self.x[indices] - self.w).square().sum(1).mean() / 2


def test_a_new_problem_needs_only_a_loss():
    problem = Location(l2=1.0, l1=0.05)
    mean = X.mean(0)
    assert_allclose(problem.full_hess(np.zeros(4)), 2 * np.eye(4))
    expected = np.sign(mean) * np.maximum(np.abs(mean) - 0.05, 0) / 2
    assert_allclose(problem.calc_solution(), expected, atol=1e-8)
    assert problem.float().x.dtype == torch.float32


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (lambda p: setattr(p, "loss", lambda i: p.x[i] @ p.w), ValueError, r"Call \.mean\(\)"),
        (lambda p: delattr(p, "samples"), ValueError, "must set `samples`"),
        (lambda p: p.requires_grad_(False), ValueError, "nothing to train"),
    ],
)
def test_mistakes_in_a_new_problem(change, error, words):
    problem = Location()
    change(problem)
    with pytest.raises(error, match=words):
        sl.solve(problem, "SGD")


def test_a_hessian_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    Location().full_hess(np.zeros(4))
    assert torch.get_rng_state().equal(before)


@pytest.fixture(params=[np.array, scipy.sparse.csr_array])
def problem(request):
    x, y = draw("SoftmaxRegression")
    x, labels = request.param(x), np.array(["a", "b", "c"])[y]
    made = sl.SoftmaxRegression(x, labels, x, labels, intercept=True, sample_weight=1.0 + y)
    made.cost(point(made))  # Whatever is cached on first use must survive too.
    return made


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda p: pickle.loads(pickle.dumps(p))])
def test_copies_are_whole_and_apart(problem, clone):
    twin, w = clone(problem), point(problem)
    assert_array_equal(twin.full_grad(w), problem.full_grad(w))
    assert_array_equal(twin.prediction(w), problem.prediction(w))
    sl.solve(twin, "SGD", max_epoch=1, inplace=True)
    assert twin.weight.any() and not problem.weight.any()


def test_the_state_is_that_of_a_linear_layer(problem):
    w = sl.solve(problem, "SGD", max_epoch=1, inplace=True).w
    layer = nn.Linear(4, 3).double()
    layer.load_state_dict(problem.state_dict())
    assert not list(problem.buffers())
    chosen = layer(torch.tensor(draw("SoftmaxRegression")[0])).argmax(1)
    assert_array_equal(problem.prediction(w), problem.classes[chosen])


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_cast_takes_the_data_along(problem, dtype):
    x, y = draw("SoftmaxRegression")
    plain, w = Plain("SoftmaxRegression", x, y, 0.1, 0, True, 1.0 + y), point(problem)
    grad = problem.to(dtype).full_grad(w)
    assert grad.dtype == dtype
    assert_allclose(grad.double(), plain.smooth(w)[1], atol=10 * torch.finfo(dtype).eps)


def test_a_cast_does_not_round_the_classes():
    problem = sl.SoftmaxRegression(np.ones((300, 1)), np.arange(300)).bfloat16().double()
    assert_allclose(problem.full_grad(np.zeros(300)), 0, atol=1e-15)
