from dataclasses import astuple
from functools import partial

import pytest
import torch
from sklearn.linear_model import LogisticRegression

from sgdlib_torch import data

SEEDED = [
    data.make_logistic,
    data.make_multiclass,
    data.make_regression,
    data.make_matrix_completion,
    data.make_sparse_pca,
    data.make_quadratics,
]


@pytest.mark.parametrize("make", SEEDED)
def test_the_seed_alone_decides(make):
    state = torch.get_rng_state()
    first, again, other = make(8, 5), make(8, 5), make(8, 5, seed=1)
    assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(astuple(first), astuple(again), rtol=0, atol=0)
    assert not torch.equal(first.x_train, other.x_train)
    assert first.w_init.dtype == first.w_true.dtype == torch.float64
    assert first.w_init.shape == first.w_true.shape == (first.w_true.numel(),)


@pytest.mark.parametrize("make", [data.make_logistic, data.make_multiclass])
def test_maximum_likelihood_recovers_the_weights(make):
    made = make(20_000, 2)
    fitted = torch.tensor(LogisticRegression(C=1e6).fit(made.x_train, made.y_train).coef_)
    true = made.w_true.view(-1, 2)
    # Softmax weights are defined up to a shift. The standard error is about 0.04.
    torch.testing.assert_close(fitted, true - true.mean(0) * (len(true) > 1), rtol=0, atol=0.2)


@pytest.mark.parametrize("seed", range(10))
def test_every_class_occurs_in_tiny_sets(seed):
    binary, multi = data.make_logistic(2, 1, seed=seed), data.make_multiclass(6, 1, 6, seed=seed)
    assert sorted(binary.y_train.tolist()) == sorted(binary.y_test.tolist()) == [-1, 1]
    assert sorted(multi.y_train.tolist()) == sorted(multi.y_test.tolist()) == [*range(6)]


def test_regression_has_the_stated_noise():
    made = data.make_regression(5000, 4, noise=0.5)
    assert (made.y_test - made.x_test @ made.w_true).std() == pytest.approx(0.5, rel=0.05)


def test_matrix_completion_splits_a_low_rank_matrix():
    made = data.make_matrix_completion(10, 6, 3, observed=0.25)
    matrix = torch.full((10, 6), torch.nan, dtype=torch.float64)
    matrix[*made.x_train.T], matrix[*made.x_test.T] = made.y_train, made.y_test
    assert (len(made.x_train), len(made.x_test)) == (15, 45)
    assert torch.equal(matrix.flatten(), made.w_true)
    assert torch.linalg.matrix_rank(matrix) == 3
    assert data.make_matrix_completion(3, 3, observed=1).x_test is None


def test_the_spike_is_the_leading_component():
    made = data.make_sparse_pca(2000, 10, 3)
    leading = torch.linalg.eigh(made.x_train.T.cov()).eigenvectors[:, -1]
    assert made.w_true.count_nonzero() == 3
    assert abs(leading @ made.w_true) == pytest.approx(1, abs=0.01)


def test_quadratics_have_the_stated_condition_and_minimiser():
    made = data.make_quadratics(7, 5, condition=1e3)
    a, b = made.x_train, made.y_train
    assert torch.equal(a, a.mT) and torch.linalg.eigvalsh(a).min() > 0 and a[0, 0, 1] != 0
    assert torch.linalg.cond(a.mean(0)) == pytest.approx(1e3)
    torch.testing.assert_close(torch.linalg.solve(a.mean(0), -b.mean(0)), made.w_true)


def test_rosenbrock():
    made = data.make_rosenbrock(3)
    assert (made.w_init.tolist(), made.w_true.tolist()) == ([-1.2, 1, -1.2], [1, 1, 1])


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (partial(data.make_logistic, 0, 3), "samples"),
        (partial(data.make_logistic, 5, 3, seed=-1), "seed"),
        (partial(data.make_regression, 5, 2.5), "features"),
        (partial(data.make_regression, 5, 2, noise=float("nan")), "noise"),
        (partial(data.make_multiclass, 2, 3, 3), "classes"),
        (partial(data.make_matrix_completion, 2, 3, 3), "rank"),
        (partial(data.make_matrix_completion, 2, 3, observed=0), "observed"),
        (partial(data.make_sparse_pca, 5, 3, 4), "nonzeros"),
        (partial(data.make_quadratics, 5, 3, condition=0.5), "condition"),
        (partial(data.make_rosenbrock, 1), "features"),
    ],
)
def test_bad_sizes(call, name):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        call()
