"""Running a kernel on several threads, without numba's pools.

After each operation torch's OpenMP threads spin for a while, and would take the cores from any
other pool. So the kernels borrow those very threads. Where that cannot be done they use plain ones,
which sleep when idle.
"""

import ctypes
import os
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import pairwise
from threading import get_ident
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_PAUSE_SOFT = 1  # OpenMP's omp_pause_soft.


class _Account:
    """What the threads have cost, in seconds, against doing their work in turn.

    OpenMP waits for each thread, and one that lacks a core comes milliseconds late. That is common:
    NumPy's BLAS keeps the cores busy for a tenth of a second after any product. So after a delay
    the threads rest, for twice their debt.
    """

    debt = resting_until = 0.0

    def book(self, delay: float) -> None:
        self.debt = min(max(self.debt + delay, 0.0), 0.025)
        self.resting_until = time.perf_counter() + 2 * self.debt * (delay > 0)


_account = _Account()


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="sgdlib")


@cache
def _from_openmp(name: str) -> Any:
    """A function of the OpenMP library that torch has loaded, or None."""
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None


def _openmp() -> Any:
    """The entry to a parallel region."""
    return _from_openmp("GOMP_parallel")


@cache
def _from_torch(name: str) -> Any:
    """A function of a library that is linked into torch, or None."""
    return getattr(ctypes.CDLL(torch._C.__file__), name, None) if sys.platform == "linux" else None


def alone(operation: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A torch operation on this thread only. ``torch.set_num_threads`` would affect others too."""
    count, hold = torch.get_num_threads(), _from_openmp("omp_set_num_threads")
    if count == 1 or not (hold and (hold_mkl := _from_torch("MKL_Set_Num_Threads_Local"))):
        return operation(x)
    before = hold_mkl(1)
    try:
        hold(1)
        return operation(x)
    finally:
        hold(count)
        hold_mkl(before)


def _before_fork() -> None:
    """End OpenMP's idle threads, for which a child would wait for good. Each side starts anew."""
    if end_threads := _from_openmp("omp_pause_resource_all"):
        end_threads(_PAUSE_SOFT)


def _in_child() -> None:
    _pool.cache_clear()
    if _openmp() and not _from_openmp("omp_pause_resource_all"):  # Before OpenMP 5.
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_in_child)


def _start(work: Callable[[int, int], T], start: int, stop: int) -> Callable[[], T]:
    """Hand the work to the pool. Returns a function that waits for its result."""
    try:
        return _pool().submit(work, start, stop).result
    except RuntimeError:  # The pool closes with the main thread, which the caller may outlive.
        return partial(work, start, stop)


def in_threads(work: Callable[[int, int], T], cuts: Sequence[int]) -> list[T]:
    """``work(start, stop)`` for each stretch between cuts, all at once while that is quicker."""
    count, began = len(cuts) - 1, time.perf_counter()
    if count == 1 or began < _account.resting_until:
        return [work(*ends) for ends in pairwise(cuts)]
    if _openmp() is None:
        return [result() for result in [_start(work, *ends) for ends in pairwise(cuts)]]

    waiting, busy, results, errors = iter(range(count)), {}, {}, []

    def take_parts(_: object) -> None:
        try:
            busy[get_ident()] = -time.thread_time()
            for i in waiting:
                results[i] = work(cuts[i], cuts[i + 1])
            busy[get_ident()] += time.thread_time()
        except BaseException as error:  # It cannot pass through C.
            errors.append(error)

    _openmp()(_Task(take_parts), None, 0, 0)  # All of torch's threads; a smaller team ends some.
    if errors:
        raise errors[0]
    if get_ident() not in busy:  # Only Ctrl-C can strike before the first line.
        raise KeyboardInterrupt
    _account.book(time.perf_counter() - began - sum(busy.values()))
    return [results[i] for i in range(count)]
