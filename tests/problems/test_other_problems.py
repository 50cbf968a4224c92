"""The problems that are not linear models, each against a known answer."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from numpy.testing import assert_allclose, assert_array_equal

import sgdlib_torch as sl


def test_a_fully_observed_matrix_has_its_singular_values_thresholded():
    data = sl.data.make_matrix_completion(6, 5, observed=1.0, noise=0.3)
    problem = sl.MatrixCompletion(data.x_train, data.y_train, data.x_test, nuclear=0.03)
    observed = np.zeros((6, 5))
    observed[*data.x_train.numpy().T] = data.y_train
    u, singular, vt = np.linalg.svd(observed, full_matrices=False)
    expected = u * np.maximum(singular - 0.03 * 30, 0) @ vt
    assert 0 < np.linalg.matrix_rank(expected) < 5
    assert_allclose(problem.calc_solution(), expected.ravel(), atol=1e-8)


def test_the_missing_entries_of_a_low_rank_matrix_are_recovered():
    data = sl.data.make_matrix_completion(15, 15, rank=1, observed=0.7)
    problem = sl.MatrixCompletion(
        data.x_train, data.y_train, data.x_test, data.y_test, nuclear=2e-4
    )
    result = sl.solve(problem, max_epoch=300)
    error = np.mean((result.w.view(15, 15)[*data.x_test.T] - data.y_test).numpy() ** 2)
    assert error < 0.01 * data.y_test.square().mean()  # Predicting 0 would give a hundred times it.
    assert problem.mse(problem.prediction(result.w)) == pytest.approx(error)
    assert result.history["test_mse"][-1] == pytest.approx(error)


def test_positions_may_be_whole_floats_and_need_no_test_values():
    problem = sl.MatrixCompletion([[0.0, 1.0]], [5.0], [[1, 2]])
    assert problem.prediction(np.arange(6)).tolist() == [5]
    assert problem.prediction(np.arange(6), [[1, 0]]).tolist() == [3]


@pytest.mark.parametrize("layout", [np.asarray, scipy.sparse.csr_array])
def test_sparse_pca_without_l1_is_the_leading_eigenvector(layout):
    x = sl.data.make_sparse_pca(200, 10).x_train.numpy()
    leading = np.linalg.eigh(x.T @ x)[1][:, -1]
    w = sl.SparsePCA(layout(x), l1=0).calc_solution().numpy()
    assert_allclose(w * np.sign(w @ leading), leading, atol=1e-7)


def test_sparse_pca_finds_the_planted_support():
    data = sl.data.make_sparse_pca(500, 20)
    w = sl.SparsePCA(data.x_train, l1=1.0).calc_solution()
    assert_array_equal(w != 0, data.w_true != 0)
    assert w.norm() == pytest.approx(1)


@pytest.mark.parametrize("l2", [0, 0.5])
def test_a_sum_of_quadratics_solves_its_linear_system(l2):
    data = sl.data.make_quadratics(20, 4, condition=10)
    problem = sl.SumQuadratic(data.x_train, data.y_train, l2=l2)
    hessian = data.x_train.numpy().mean(0) + l2 * np.eye(4)
    expected = np.linalg.solve(hessian, -data.y_train.numpy().mean(0))
    assert problem.convex
    assert_allclose(problem.full_hess(data.w_init), hessian, atol=1e-14)
    assert_allclose(problem.calc_solution(), expected if l2 else data.w_true, atol=1e-7)


def test_diagonal_quadratics_and_their_convexity():
    assert sl.SumQuadratic([[2, 4]], [[1, 1]]).cost([1, 2]) == 12
    assert not sl.SumQuadratic([[2, -1]], [[1, 1]]).convex
    assert sl.SumQuadratic([[2, -1]], [[1, 1]], l2=2).convex


@pytest.mark.parametrize("dim", [2, 3])
def test_rosenbrock_is_scipys_and_has_its_minimum_at_ones(dim):
    data, problem = sl.data.make_rosenbrock(dim), sl.Rosenbrock(dim)
    w = data.w_init.numpy()
    assert problem.w.equal(data.w_init)
    assert_allclose(problem.cost(w) * (dim - 1), scipy.optimize.rosen(w))
    assert_allclose(problem.full_grad(w) * (dim - 1), scipy.optimize.rosen_der(w))
    assert_allclose(problem.full_hess(w) * (dim - 1), scipy.optimize.rosen_hess(w))
    assert_allclose(problem.calc_solution(), data.w_true, atol=1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sl.MatrixCompletion([[0, -1]], [1]), "whole numbers from 0"),
        (lambda: sl.MatrixCompletion([[0, 0.5]], [1]), "whole numbers from 0"),
        (lambda: sl.MatrixCompletion([[0, 2]], [1], shape=(2, 2)), "outside the shape"),
        (lambda: sl.MatrixCompletion([[0, 2]], [1], shape=3), "two whole numbers"),
        (lambda: sl.MatrixCompletion([[10**8, 10**8]], [1]), "GB of memory"),
        (lambda: sl.MatrixCompletion([[0, 0]], [1, 2]), "lengths do not match"),
        (lambda: sl.MatrixCompletion([[0, 0]], [1], nuclear=-1), "nuclear must be"),
        (lambda: sl.MatrixCompletion([[0, 0]], [1]).prediction([1], [[0, 1]]), "outside the shape"),
        (lambda: sl.SparsePCA(torch.eye(2).double(), l1=-1), "l1 must be"),
        (lambda: sl.SumQuadratic(np.ones((2, 3, 3)), np.ones((2, 2))), "must have the shapes"),
        (lambda: sl.SumQuadratic([[np.nan]], [[1]]), "NaN"),
        (lambda: sl.Rosenbrock(1), "dim must be"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises(ValueError, match=words):
        make()
