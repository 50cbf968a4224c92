"""Passes over several blocks of rows give what one plain product would."""

from multiprocessing.reduction import ForkingPickler

import numpy as np
import pytest
import torch
from scipy import sparse, special

import sgdlib_torch as sl
from sgdlib_torch.problems.blocks import CompiledBlock
from sgdlib_torch.problems.oracle import oracle_of


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("density", [0.05, 0.9], ids=["short rows", "long rows"])
@pytest.mark.parametrize("classes", [1, 3])
@pytest.mark.parametrize("some", [False, True], ids=["all rows", "some rows"])
def test_gradients_and_products_are_those_of_numpy(layout, density, classes, some, monkeypatch):
    monkeypatch.setattr("sgdlib_torch.problems.matrix._LONGEST", 101)
    random, n, d = np.random.default_rng(0), 700, 64
    x = random.normal(size=(n, d)) * (random.random((n, d)) < density)
    labels, weights = random.integers(max(classes, 2), size=n), random.random(n)
    kind = sl.LogisticRegression if classes == 1 else sl.SoftmaxRegression
    problem = kind(layout(x), labels, l2=0, intercept=True, sample_weight=weights)
    w, v = random.normal(size=(2, problem.dim)) / 5
    picks = random.integers(n, size=450) if some else None
    at = slice(None) if picks is None else picks

    def gradient(w):
        z = x[at] @ w[:-classes].reshape(classes, d).T + w[-classes:]
        p = special.expit(z) if classes == 1 else special.softmax(z, 1)
        u = p - np.eye(max(classes, 2))[labels[at], -classes:]
        u *= weights[at, None] / weights.mean() / len(u)
        return np.append(u.T @ x[at], u.sum(0))

    np.testing.assert_allclose(problem.grad(w, picks), gradient(w), atol=1e-14)
    differenced = (gradient(w + 1e-5 * v) - gradient(w - 1e-5 * v)) / 2e-5
    np.testing.assert_allclose(problem.hess_vec(w, v, picks), differenced, atol=1e-9)
    factors = np.arange(40.0)[:, None]  # More vectors than one pass takes.
    product = oracle_of(problem).hessian(torch.tensor(w), picks)
    found = product(torch.tensor(factors * v + w))
    np.testing.assert_allclose(found, factors * differenced + found[0].numpy(), atol=1e-7)
    np.testing.assert_allclose(found[0], problem.hess_vec(w, w, picks), atol=1e-14)


@pytest.mark.parametrize("layout", [np.array, sparse.csr_array], ids=["dense", "sparse"])
def test_a_problem_survives_being_sent_to_another_process(layout):
    """That moves its tensors to shared memory, and frees what any view of them points at."""

    def pose():
        random = np.random.default_rng(0)
        x, weights = random.normal(size=(3000, 20)), random.random(3000)
        terms = {"l1": 0.01, "intercept": True, "sample_weight": weights}
        return sl.LogisticRegression(layout(x), x[:, 0] > x[:, 1] ** 2, **terms)

    expected, problem = sl.solve(pose()).w, pose()
    problem.cost(expected)
    ForkingPickler.loads(ForkingPickler.dumps(problem))
    squatters = [np.full(size, 7.0) for size in [3000, 60_000] * 20]
    assert sl.solve(problem).w.equal(expected)
    del squatters


@pytest.mark.parametrize("rows", [1, 4, 7])
@pytest.mark.parametrize("classes", [1, 2, 5])
def test_compiled_products_cover_an_odd_class_and_the_last_rows(rows, classes):
    random = np.random.default_rng(0)
    x, w, u = (random.normal(size=size) for size in [(rows, 19), (classes, 19), (rows, classes)])
    np.testing.assert_allclose(CompiledBlock(x).times(w), x @ w.T, atol=1e-14)
    np.testing.assert_allclose(CompiledBlock(x).transposed_times(u), u.T @ x, atol=1e-14)
