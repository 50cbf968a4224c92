"""The four losses, as functions of a sample's margins z: one number, or one for each class."""

import math

import numpy as np

from .compiler import inline

SQUARED, LOGISTIC, SQUARED_HINGE, SOFTMAX = range(4)


@inline
def to_slopes(loss: int, z: np.ndarray, y: float, with_value: bool) -> float:
    """Overwrite z with the loss's derivatives. Returns the loss if ``with_value``."""
    if loss == LOGISTIC:
        margin = y * z[0]
        small = math.exp(-abs(margin))
        z[0] = -y * (small if margin > 0 else 1.0) / (1 + small)
        return math.log1p(small) - min(margin, 0.0) if with_value else 0.0
    if loss == SOFTMAX:
        return _softmax_slopes(z, int(y), with_value)
    residual = z[0] - y
    if loss == SQUARED_HINGE and y * residual > 0:
        residual = 0.0
    z[0] = residual
    return 0.5 * residual * residual


@inline
def _softmax_slopes(z: np.ndarray, label: int, with_value: bool) -> float:
    top = z[0]
    for k in range(len(z)):
        top = max(top, z[k])
    lead, others = top - z[label], 0.0
    for k in range(len(z)):
        z[k] = math.exp(z[k] - top)
        others += z[k] if k != label else 0.0
    total = others + z[label]
    # Both are written so as to keep their digits when the label's probability is nearly 1.
    z[label] = -others
    for k in range(len(z)):
        z[k] /= total
    if not with_value:
        return 0.0
    return math.log1p(others) if lead == 0 else lead + math.log(total)


@inline
def diagonal_curvature(loss: int, slope: float, is_label: bool) -> float:
    """The second derivative, from the first. For softmax it is p, of ``diag(p) - p p'``."""
    if loss == LOGISTIC:
        return abs(slope) * (1 - abs(slope))
    if loss == SOFTMAX:
        return slope + is_label
    return 1.0 if loss == SQUARED or slope != 0 else 0.0


@inline
def times_curvature(loss: int, slopes: np.ndarray, y: float, u: np.ndarray) -> None:
    """Multiply u by the loss's Hessian in z."""
    mean = 0.0
    if loss == SOFTMAX:
        for k in range(len(u)):
            mean += diagonal_curvature(loss, slopes[k], k == y) * u[k]
    for k in range(len(u)):
        u[k] = diagonal_curvature(loss, slopes[k], k == y) * (u[k] - mean)
