"""Dense rows times a few vectors, for which BLAS spends most of its time on copying the rows.

Four rows share each load of a vector, and two vectors each load of a row. Past the last row, that
row stands in.
"""

import numpy as np

from .compiler import inline, kernel

Four = tuple[float, float, float, float]


@inline
def _four(first: int, count: int) -> tuple[int, int, int, int]:
    return first, min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)


@inline
def _factors(u: np.ndarray, first: int, count: int, scale: float) -> Four:
    """Four entries times ``scale``, with 0 for a row that stands in."""
    a, b, c, d = _four(first, count)
    return scale * u[a], scale * u[b] * (b > a), scale * u[c] * (c > b), scale * u[d] * (d > c)


@inline
def times(x: np.ndarray, w: np.ndarray, z: np.ndarray) -> None:
    """``z = x w``, for one vector."""
    for first in range(0, len(x), 4):
        a, b, c, d = _four(first, len(x))
        za = zb = zc = zd = 0.0
        for j in range(x.shape[1]):
            za, zb = za + x[a, j] * w[j], zb + x[b, j] * w[j]
            zc, zd = zc + x[c, j] * w[j], zd + x[d, j] * w[j]
        z[a], z[b], z[c], z[d] = za, zb, zc, zd


@inline
def add_rows(x: np.ndarray, scale: float, u: np.ndarray, out: np.ndarray) -> None:
    """``out += scale u x``, for one vector."""
    for first in range(0, len(x), 4):
        (a, b, c, d), (ua, ub, uc, ud) = _four(first, len(x)), _factors(u, first, len(x), scale)
        for j in range(x.shape[1]):
            out[j] += ua * x[a, j] + ub * x[b, j] + uc * x[c, j] + ud * x[d, j]


@kernel
def margins(x: np.ndarray, w: np.ndarray, z: np.ndarray) -> None:
    """``z = w x'``."""
    for first in range(0, len(x), 4):
        a, b, c, d = _four(first, len(x))
        for k in range(1, len(w), 2):
            za = zb = zc = zd = ya = yb = yc = yd = 0.0
            for j in range(x.shape[1]):
                p, q = w[k - 1, j], w[k, j]
                xa, xb, xc, xd = x[a, j], x[b, j], x[c, j], x[d, j]
                ya, yb, yc, yd = ya + xa * p, yb + xb * p, yc + xc * p, yd + xd * p
                za, zb, zc, zd = za + xa * q, zb + xb * q, zc + xc * q, zd + xd * q
            z[k - 1, a], z[k - 1, b], z[k - 1, c], z[k - 1, d] = ya, yb, yc, yd
            z[k, a], z[k, b], z[k, c], z[k, d] = za, zb, zc, zd
        if len(w) % 2:
            times(x[first : d + 1], w[-1], z[-1, first:])


@kernel
def spread(x: np.ndarray, u: np.ndarray, out: np.ndarray) -> None:
    """``out += u x``."""
    for first in range(0, len(x), 4):
        a, b, c, d = _four(first, len(x))
        for k in range(1, len(u), 2):
            p, (pa, pb, pc, pd) = out[k - 1], _factors(u[k - 1], first, len(x), 1.0)
            q, (qa, qb, qc, qd) = out[k], _factors(u[k], first, len(x), 1.0)
            for j in range(x.shape[1]):
                xa, xb, xc, xd = x[a, j], x[b, j], x[c, j], x[d, j]
                p[j] += pa * xa + pb * xb + pc * xc + pd * xd
                q[j] += qa * xa + qb * xb + qc * xc + qd * xd
        if len(u) % 2:
            add_rows(x[first : d + 1], 1.0, u[-1, first:], out[-1])
