"""Random choices of samples. On short rows, NumPy's or torch's would take a fifth of an epoch."""

import random

import numpy as np

from .compiler import kernel, unsigned


@kernel
def _shuffle(order: np.ndarray, seed: int) -> None:
    """Fisher and Yates's method, inside out, on Knuth's 64-bit generator."""
    state = unsigned(seed)
    for i in range(len(order)):
        state = state * unsigned(6364136223846793005) + unsigned(1442695040888963407)
        j = min(i, int(np.int64(state >> unsigned(11)) * 2.0**-53 * (i + 1)))
        order[i] = order[j]
        order[j] = i


def permutation(count: int, seed: int, epoch: int) -> np.ndarray:
    """The numbers below ``count``, in an order that depends on nothing but the arguments."""
    order = np.empty(count, np.int64)
    _shuffle(order, random.Random(f"{seed} {epoch}").getrandbits(63))
    return order


@kernel
def by_importance(
    weights: np.ndarray,
    norms: np.ndarray,
    intercept: bool,
    offset: float,
    picks: np.ndarray,
    boosts: np.ndarray,
) -> int:
    """Systematic sampling: evenly spaced marks on the line of the terms' sizes laid end to end.

    It writes samples to ``picks`` and the reciprocals of their chances to ``boosts``,
    and returns how many. If there is room for all terms that are not zero, it takes them all.
    """
    count, total, terms = len(picks), 0.0, 0
    for i in range(len(weights)):
        size = weights[i] * (norms[i] + intercept)
        total, terms = total + size, terms + (size > 0)
    spacing = total / count if terms > count else 0.0
    found, to_mark = 0, offset * spacing
    for i in range(len(weights)):
        size = weights[i] * (norms[i] + intercept)
        if size > to_mark and found < count:
            picks[found], boosts[found], found = i, max(spacing / size, 1.0), found + 1
            to_mark = to_mark + spacing - size if size < spacing else to_mark
        elif size > 0:
            to_mark -= size
    return found
