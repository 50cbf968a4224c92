"""Dense rows times a few vectors, for which BLAS spends most of its time on copying the rows.

Four rows share each load of a vector. Past the last row, that row stands in.
"""

import numpy as np

from .compiler import inline, kernel


@inline
def _four(first: int, count: int) -> tuple[int, int, int, int]:
    return first, min(first + 1, count - 1), min(first + 2, count - 1), min(first + 3, count - 1)


def _margins(x: np.ndarray, w: np.ndarray, z: np.ndarray) -> None:
    """``z = w x'``."""
    for first in range(0, len(x), 4):
        a, b, c, d = _four(first, len(x))
        for k in range(len(w)):
            za = zb = zc = zd = 0.0
            for j in range(x.shape[1]):
                za, zb = za + x[a, j] * w[k, j], zb + x[b, j] * w[k, j]
                zc, zd = zc + x[c, j] * w[k, j], zd + x[d, j] * w[k, j]
            z[k, a], z[k, b], z[k, c], z[k, d] = za, zb, zc, zd


def _spread(x: np.ndarray, scale: float, u: np.ndarray, out: np.ndarray) -> None:
    """``out += scale u x``."""
    for first in range(0, len(x), 4):
        a, b, c, d = _four(first, len(x))
        for k in range(len(u)):
            ua, ub = scale * u[k, a], scale * u[k, b] * (b > a)
            uc, ud = scale * u[k, c] * (c > b), scale * u[k, d] * (d > c)
            for j in range(x.shape[1]):
                out[k, j] += ua * x[a, j] + ub * x[b, j] + uc * x[c, j] + ud * x[d, j]


margins, spread = kernel(_margins), kernel(_spread)
inline_margins, inline_spread = inline(_margins), inline(_spread)
