"""Keeping NumPy's BLAS to one thread while we compute.

Its pool and torch's both spin when idle, and would take the cores from each other. So work is
split by rows among torch's threads, which also makes ``torch.set_num_threads`` govern all of it.
"""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

P = ParamSpec("P")
T = TypeVar("T")


class _Inside(threading.local):
    active = False


_inside = _Inside()


@cache
def scipy_linalg() -> Any:
    """Late, since a training loop has no use for it."""
    import scipy.linalg

    return scipy.linalg


@cache
def _libraries() -> list[Any]:
    scipy_linalg()  # It brings a BLAS of its own, which must be held too.
    return ThreadpoolController().select(user_api="blas").lib_controllers


def held(function: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
    """Call it on one thread of BLAS, with no warning of overflow: the runner reports that."""
    if _inside.active:
        return function(*args, **kwargs)
    # A call that finds the count at 1 changes nothing, so concurrent calls restore it too.
    before = [(blas, count) for blas in _libraries() if (count := blas.get_num_threads()) > 1]
    try:
        _inside.active = True
        for blas, _ in before:
            blas.set_num_threads(1)
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)
    finally:
        _inside.active = False
        for blas, count in before:
            blas.set_num_threads(count)


def plain_numpy(function: Callable[P, T]) -> Callable[P, T]:
    """A decorator that calls the function through ``held``."""

    @wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> T:
        return function(*args, **kwargs) if _inside.active else held(function, *args, **kwargs)

    return call
