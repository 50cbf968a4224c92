"""The exact minimum of a quadratic, given as a matrix, plus a penalty."""

from collections.abc import Callable

import numpy as np

from ..kernels import active_set
from ..kernels.coordinate import Quadratic, sweep_matrix
from ..kernels.elimination import eliminate, substitute
from .cholesky import DOUBLE_BOOST, Cholesky, diagonal_of, lower_factor

#: Up to this size, the kernel makes a factor sooner than LAPACK can be called.
_FEW = 60
#: Moves u to the minimum of the penalty plus a quadratic with this matrix, and this slope at u.
Minimise = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


def eliminating(
    free: np.ndarray, matrix: np.ndarray, slope: np.ndarray, u: np.ndarray, minimise: Minimise
) -> None:
    """Solve for the ``free`` coordinates in terms of the rest, which centres the features.

    It overwrites the matrix and the slope.
    """
    lines, start = np.empty((len(free) + 1, len(u) + 1)), u.copy()
    eliminate(matrix, slope, free, lines, DOUBLE_BOOST)
    minimise(matrix, slope, u)
    substitute(free, lines, start, u)


def start_active_set(matrix: np.ndarray, q: Quadratic, u: np.ndarray) -> active_set.ActiveSet:
    """The set of u's free coordinates, or an empty one for the kernel to fill."""
    size = len(u)
    order, count = np.empty(size, np.int64), np.zeros(1, np.int64)
    active = active_set.ActiveSet(
        np.empty((size, size)), order, count, np.zeros(size), np.empty((3, size))
    )
    if size <= _FEW:
        return active
    free = np.flatnonzero((q.lower < u) & (u < q.upper) & ((u != 0) | (q.l1 == 0)))
    lower = lower_factor(matrix.take(free, 0).take(free, 1)) if len(free) > _FEW else None
    if lower is not None:
        active.factor[: len(free), : len(free)], count[0] = lower.T, len(free)
        order[: len(free)], active.sides[free] = free, np.copysign(1, u[free])
    return active


def separable(l1: np.ndarray, lower: np.ndarray, upper: np.ndarray, fraction: float) -> Minimise:
    """For L1 within bounds. Sweeps find about the right zeros, and may be all that is needed."""

    def minimise(matrix: np.ndarray, slope: np.ndarray, u: np.ndarray) -> None:
        q, size = Quadratic(slope, l1, lower, upper), len(u)
        most = 20 + size // 6  # About the cost of the factor and its updates.
        if sweep_matrix(matrix, q, u, np.arange(size), fraction, most) == most:
            changes = 100 + int(min(10 * size, 3e9 / size**2))
            active_set.minimise(matrix, q, u, start_active_set(matrix, q, u), changes)

    return minimise


def among(chosen: np.ndarray, minimise: Minimise) -> Minimise:
    """``minimise`` is for some of the coordinates, and the others do not move."""

    def on_all(matrix: np.ndarray, slope: np.ndarray, u: np.ndarray) -> None:
        if len(moved := u[chosen]):
            minimise(matrix[chosen].compress(chosen, 1), slope[chosen], moved)
            u[chosen] = moved

    return on_all


def grouped(weight: float, groups: np.ndarray) -> Minimise:
    """For ``weight`` times the sum of the norms of the groups, which are numbered from 0.

    A norm is the least of ``(|u|^2 / size + size) / 2``. For given sizes that is a ridge, and its
    minimum is a smooth convex function of the sizes (Bach and others, 2012). Newton's method
    minimises that over sizes of 0 or more, so a group vanishes exactly.
    """
    count = int(groups.max(initial=-1)) + 1
    member = (groups == np.arange(count)[:, None]).astype(np.float64)
    non_negative = separable(np.zeros(count), np.zeros(count), np.full(count, np.inf), 0.0)

    def minimise(matrix: np.ndarray, slope: np.ndarray, u: np.ndarray) -> None:
        start, sizes = u.copy(), np.sqrt(member @ u**2)

        def ridge(
            sizes: np.ndarray,
        ) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, Cholesky | None]:
            """The value, the minimiser, the pull on it, the coordinates in use and their factor."""
            on, move, factor = np.flatnonzero(sizes[groups]), -start, None
            decay = weight / sizes[groups[on]]
            if len(on):
                factor, move[on] = Cholesky(matrix[on][:, on] + np.diag(decay)), 0.0
                for _ in range(2):  # The second round refines.
                    move[on] -= factor.solve(
                        slope[on] + matrix[on] @ move + decay * (start + move)[on]
                    )
            x, pull = start + move, -slope - matrix @ move
            value = move @ (slope - pull) / 2 + (decay @ x[on] ** 2 + weight * sizes.sum()) / 2
            return value, x, pull, on, factor

        value, x, pull, on, factor = ridge(sizes)
        for _ in range(100):
            gradient, pulls = (weight - member @ pull**2 / weight) / 2, member * (pull / weight)
            lines = pulls @ matrix
            hessian = lines @ pulls.T
            floor = 1e-12 * hessian.diagonal() + 1e-290
            if factor is not None:
                hessian -= factor.solve(lines[:, on]) @ lines[:, on].T
            diagonal_of(hessian)[:] = np.maximum(hessian.diagonal(), 0) + floor
            target = sizes.copy()
            non_negative(hessian, gradient.copy(), target)
            gain = gradient @ (sizes - target)
            rounding = 1e-14 * (abs(value) + weight * sizes.sum())
            for t in 0.5 ** np.arange(30):
                trial = ridge(sizes + t * (target - sizes))
                if trial[0] <= value - 1e-4 * t * gain + 10 * rounding:
                    break
            else:
                break
            sizes, (value, x, pull, on, factor) = sizes + t * (target - sizes), trial
            if not gain > 0.01 * rounding:
                break
        u[:] = x

    return minimise
