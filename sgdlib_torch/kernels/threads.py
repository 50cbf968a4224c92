"""Running a kernel on several threads, without numba's pools.

After each operation torch's OpenMP threads spin for a while, and would take the cores from any
other pool. So the kernels borrow those very threads. Where that cannot be done they use plain ones,
which sleep when idle.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from threading import get_ident
from typing import Any, TypeVar

T = TypeVar("T")

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_forked = False


def _after_fork() -> None:
    global _forked
    _forked = True  # OpenMP would wait for threads that the child does not have.
    _pool.cache_clear()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="sgdlib")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


@cache
def _openmp() -> Any:
    """The entry to a parallel region of the OpenMP library that torch has loaded, or None."""
    return getattr(ctypes.CDLL(None), "GOMP_parallel", None) if sys.platform == "linux" else None


def in_threads(work: Callable[[int, int], T], cuts: Sequence[int]) -> list[T]:
    """``work(start, stop)`` for each stretch between cuts, all at once."""
    count = len(cuts) - 1
    if count == 1:
        return [work(*cuts)]
    if _forked or _openmp() is None:
        futures = [_pool().submit(work, cuts[i], cuts[i + 1]) for i in range(count)]
        wait(futures)
        return [future.result() for future in futures]

    waiting, joined, results, errors = iter(range(count)), set(), {}, []

    def take_parts(_: object) -> None:
        try:
            joined.add(get_ident())
            for i in waiting:
                results[i] = work(cuts[i], cuts[i + 1])
        except BaseException as error:  # It cannot pass through C.
            errors.append(error)

    _openmp()(_Task(take_parts), None, 0, 0)  # All of torch's threads; a smaller team ends some.
    if errors:
        raise errors[0]
    if get_ident() not in joined:  # Only Ctrl-C can strike before the first line.
        raise KeyboardInterrupt
    return [results[i] for i in range(count)]
