"""The smooth objective on a batch, as a function of the flat vector w. Only this reads the data."""

from typing import NamedTuple

import numpy as np

from ..compiler import inline, unsigned
from ..linker import part
from ..losses import LOGISTIC, POISSON, SOFTMAX, SQUARED_HINGE, to_slopes
from ..rows import Samples, add_row, dot, expect_span, weight_of
from .algebra import Array
from .memory import Numbers


class Data(NamedTuple):
    samples: Samples
    z: np.ndarray  # Scratch: two rows, with a number for each class.


@inline
def _curvature(samples: Samples, y: float, k: int, slope: float) -> float:
    """The second derivative, from the first. For softmax it is p, of ``diag(p) - p p'``."""
    if samples.loss == LOGISTIC:
        return abs(slope) * (1 - abs(slope))
    if samples.loss == SOFTMAX:
        return slope + (k == y)
    if samples.loss == POISSON:
        return slope + y
    flat = slope == 0 if samples.loss == SQUARED_HINGE else abs(slope) >= samples.delta
    return 0.0 if flat else 1.0


@inline
def _margins(samples: Samples, i: int, later: int, w: Array, z: Array) -> None:
    size = len(z) * samples.rows.width
    weights = w[:size].reshape(len(z), samples.rows.width)
    for k in range(len(z)):
        z[k] = dot(samples.rows, i, weights, k, -1 if k else later)
        z[k] += w[size + k] if samples.intercept else 0.0


@part
def evaluate(out: Array, data: Data, batch: Array, w: Array, s: Array, with_value: bool) -> float:
    """The data term's gradient at w, or its Hessian times s if there is one. Returns its loss."""
    samples, z, u, total = data.samples, data.z[0], data.z[1], 0.0
    size, share = len(z) * samples.rows.width, 1 / len(batch)
    weights = out[:size].reshape(len(z), samples.rows.width)
    for j in range(unsigned(len(out))):
        out[j] = 0.0
    for position in range(len(batch)):
        i, later = batch[position], batch[min(position + 2, len(batch) - 1)]
        expect_span(samples.rows, batch[min(position + 4, len(batch) - 1)])
        _margins(samples, i, later, w, z)
        weight = share * weight_of(samples, i)
        total += weight * to_slopes(samples, i, z, with_value)
        if len(s):
            _margins(samples, i, -1, s, u)
            mean = 0.0
            for k in range(len(z)):
                z[k] = _curvature(samples, samples.targets[i], k, z[k])
                mean += z[k] * u[k] if samples.loss == SOFTMAX else 0.0
            for k in range(len(z)):
                z[k] *= u[k] - mean
        for k in range(len(z)):
            add_row(samples.rows, i, weight * z[k], weights, k)
            if samples.intercept:
                out[size + k] += weight * z[k]
    return total


@part
def gradient(out: Array, data: Data, state: Numbers, batch: Array, w: Array, value: bool) -> float:
    state.evaluated += len(batch)
    return evaluate(out, data, batch, w, w[:0], value)


@part
def add_decay(out: Array, l2: Array, w: Array) -> float:
    """Add the L2 term's gradient, and return its value."""
    total = 0.0
    for j in range(unsigned(len(out))):
        out[j] += l2[j] * w[j]
        total += l2[j] * w[j] * w[j]
    return total / 2
