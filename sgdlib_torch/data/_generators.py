"""Seeded synthetic data, in float64 on the CPU. The global random state is never used."""

import math
from numbers import Integral, Real

import torch
from torch import Tensor

from ._dataset import Dataset


def make_logistic(samples: int, features: int, *, noise: float = 1.0, seed: int = 0) -> Dataset:
    """Gaussian rows with labels -1 and +1, ``samples`` to train on and as many to test.

    A label is the sign of ``x @ w_true`` plus logistic noise of scale ``noise``. With the default
    that is the model of logistic regression itself, so the classes overlap.

    >>> data = make_logistic(300, 3)
    >>> data.x_train.shape, data.y_train.unique().tolist()
    (torch.Size([300, 3]), [-1.0, 1.0])
    """
    _check_sizes(samples=samples, features=features)
    _check_range("noise", noise, 0)
    random = _Random(seed)
    w_true = _SIGNAL * _unit(random.normal(features))
    weights = torch.stack([torch.zeros_like(w_true), w_true])
    x_train, y_train = _draw_classes(random, samples, weights, noise)
    x_test, y_test = _draw_classes(random, samples, weights, noise)
    w_init = random.normal(features)
    return Dataset(x_train, 2 * y_train - 1, x_test, 2 * y_test - 1, w_init, w_true)


def make_multiclass(
    samples: int, features: int, classes: int = 3, *, noise: float = 1.0, seed: int = 0
) -> Dataset:
    """Gaussian rows with labels 0 to ``classes - 1``, drawn from ``softmax(x @ W.T / noise)``.

    Every class occurs in both sets. ``w_true`` is W, of shape (classes, features), flattened.
    """
    _check_sizes(samples=samples, features=features, classes=classes)
    _check_range("classes", classes, 2, samples)
    _check_range("noise", noise, 0)
    random = _Random(seed)
    weights = _SIGNAL * _unit(random.normal(classes, features))
    x_train, y_train = _draw_classes(random, samples, weights, noise)
    x_test, y_test = _draw_classes(random, samples, weights, noise)
    w_init = random.normal(classes * features)
    return Dataset(x_train, y_train, x_test, y_test, w_init, weights.flatten())


def make_regression(samples: int, features: int, *, noise: float = 0.1, seed: int = 0) -> Dataset:
    """Gaussian rows with targets ``x @ w_true`` plus Gaussian noise of deviation ``noise``."""
    _check_sizes(samples=samples, features=features)
    _check_range("noise", noise, 0)
    random = _Random(seed)
    w_true = random.normal(features)
    x_train, x_test = random.normal(samples, features), random.normal(samples, features)
    y_train, y_test = (x @ w_true + noise * random.normal(samples) for x in (x_train, x_test))
    return Dataset(x_train, y_train, x_test, y_test, random.normal(features), w_true)


def make_matrix_completion(
    rows: int,
    columns: int,
    rank: int = 2,
    *,
    observed: float = 0.5,
    noise: float = 0.0,
    seed: int = 0,
) -> Dataset:
    """A random matrix of low rank, of which the fraction ``observed`` is the training set.

    ``x`` holds (row, column) positions and ``y`` the entries there, plus Gaussian noise of
    deviation ``noise``. The test set is all other entries, or None if there are none.
    ``w_true`` is the matrix, flattened, and ``w_init`` is zero.
    """
    _check_sizes(rows=rows, columns=columns, rank=rank)
    _check_range("rank", rank, 1, min(rows, columns))
    _check_range("observed", observed, 1 / (rows * columns), 1)
    _check_range("noise", noise, 0)
    random = _Random(seed)
    matrix = (random.normal(rows, rank) @ random.normal(rank, columns)).flatten() / math.sqrt(rank)
    order = random.permutation(len(matrix))
    x = torch.stack([order // columns, order % columns], dim=1)
    y = matrix[order] + noise * random.normal(len(matrix))
    seen = round(observed * len(matrix))
    x_test, y_test = (x[seen:], y[seen:]) if seen < len(matrix) else (None, None)
    return Dataset(x[:seen], y[:seen], x_test, y_test, torch.zeros_like(matrix), matrix)


def make_sparse_pca(
    samples: int, features: int, nonzeros: int | None = None, *, seed: int = 0
) -> Dataset:
    """Unlabelled Gaussian rows of covariance ``I + 9 w w'``, where w is ``w_true``.

    w is a unit vector with ``nonzeros`` equal, positive entries, by default a fifth of the
    features. ``w_init`` is a random unit vector.
    """
    _check_sizes(samples=samples, features=features)
    nonzeros = max(1, features // 5) if nonzeros is None else nonzeros
    _check_sizes(nonzeros=nonzeros)
    _check_range("nonzeros", nonzeros, 1, features)
    random = _Random(seed)
    w_true = _unit((random.permutation(features) < nonzeros).double())
    x = random.normal(samples, features) + 3 * random.normal(samples, 1) * w_true
    return Dataset(x, w_init=_unit(random.normal(features)), w_true=w_true)


def make_quadratics(
    samples: int, features: int, *, condition: float = 100.0, seed: int = 0
) -> Dataset:
    """The terms ``w' A_i w / 2 + b_i' w``: ``x_train`` stacks the A_i and ``y_train`` the b_i.

    Each A_i is symmetric positive definite. The eigenvalues of their mean are spaced
    geometrically from 1 down to ``1 / condition``, and ``w_true`` minimises the mean.
    """
    _check_sizes(samples=samples, features=features)
    _check_range("condition", condition, 1, 1e12)
    random = _Random(seed)
    basis = torch.linalg.qr(random.normal(features, features)).Q
    spectrum = condition ** -torch.linspace(0, 1, features, dtype=torch.float64, device="cpu")
    # Each term rescales the eigenvalues by factors that average to one, which fixes the mean.
    factors = 0.5 + random.uniform(samples, 1, features)
    a = (basis * spectrum * factors / factors.mean(0)) @ basis.T
    a = (a + a.mT) / 2
    w_true = random.normal(features)
    offsets = random.normal(samples, features)
    b = offsets - offsets.mean(0) - a @ w_true
    return Dataset(a, b, w_init=random.normal(features), w_true=w_true)


def make_rosenbrock(features: int = 2) -> Dataset:
    """The classic start (-1.2, 1, -1.2, ...) of Rosenbrock's function, and its minimiser."""
    _check_sizes(features=features)
    _check_range("features", features, 2)
    w_true = torch.ones(features, dtype=torch.float64, device="cpu")
    w_init = w_true.clone()
    w_init[::2] = -1.2
    return Dataset(w_init=w_init, w_true=w_true)


# The norm of a class's weights. Fixing it keeps the overlap of the classes the same at any width.
_SIGNAL = 3.0


class _Random:
    """Draws that ignore torch's default generator, dtype and device."""

    def __init__(self, seed: int) -> None:
        if not isinstance(seed, int | Integral) or not 0 <= int(seed) < 2**64:
            raise ValueError(f"seed must be a whole number from 0 to 2**64 - 1, got {seed!r}")
        self.generator: torch.Generator = torch.Generator().manual_seed(int(seed))

    def normal(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu")

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, dtype=torch.float64, device="cpu")

    def permutation(self, length: int) -> Tensor:
        return torch.randperm(length, generator=self.generator, device="cpu")


def _draw_classes(
    random: _Random, samples: int, weights: Tensor, noise: float
) -> tuple[Tensor, Tensor]:
    classes, features = weights.shape
    x = random.normal(samples, features)
    # The largest score after Gumbel noise is a draw from the softmax of the scores.
    scores = x @ weights.T - noise * random.uniform(samples, classes).log().neg().log()
    y = scores.argmax(1)
    for label in range(min(classes, samples)):
        counts = y.bincount(minlength=classes)
        if counts[label] == 0 and counts.max() > 1:
            # An absent class takes the likeliest row that another class can spare.
            y[scores[:, label].masked_fill(counts[y] == 1, -math.inf).argmax()] = label
    return x, y.double()


def _unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True)


def _check_sizes(**sizes: object) -> None:
    for name, size in sizes.items():
        if isinstance(size, bool) or not isinstance(size, Integral) or size < 1:
            raise ValueError(f"{name} must be a whole number of at least 1, got {size!r}")


def _check_range(name: str, value: object, low: float, high: float = math.inf) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high):
        allowed = (
            f"finite and at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
        )
        raise ValueError(f"{name} must be {allowed}, got {value!r}")
