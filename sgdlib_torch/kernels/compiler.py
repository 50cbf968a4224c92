"""How the kernels are compiled, cached and spread over threads."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, overload

T = TypeVar("T")
Function = Callable[..., Any]

_OPTIONS = {
    # Sums may be reordered, so that they vectorise; NaN and infinity must still propagate.
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    # No kernel allocates, so none needs reference counts, which would dominate a short row.
    "_nrt": False,
}

#: An unsigned index spares the test for a negative one, which would stop vectorisation.
unsigned = numba.uint64


def kernel(function: Function) -> Function:
    """Compile at the first call with each set of types, and cache that if any folder allows."""
    try:
        return numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(nogil=True, **_OPTIONS)(function)


def inline(function: Function) -> Function:
    """A piece of a kernel."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function)


def by_type(name: str) -> Function:
    """A piece of a kernel that runs the method ``name`` of its first argument, a named tuple."""

    def method(*args: Any) -> Any:
        return getattr(args[0], name)(*args[1:])

    @overload(method, strict=False, jit_options=_OPTIONS | {"forceinline": True})
    def select(*args: Any) -> Function:
        return getattr(args[0].instance_class, name)

    method.__qualname__ = method.__name__ = name
    return method


@intrinsic
def prefetch(typing_context: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line of ``array.flat[offset]``. It is a hint, and cannot fault."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return numba.void(array, offset), generate


# Plain threads in place of numba's own pools: they sleep when idle, so they take no time from
# torch's, and a forked child simply starts new ones.
@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="sgdlib")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_threads(work: Callable[[int, int], T], cuts: Sequence[int]) -> list[T]:
    """``work(start, stop)`` for each stretch between cuts, all at once."""
    others = [_pool().submit(work, cuts[i], cuts[i + 1]) for i in range(1, len(cuts) - 1)]
    try:
        first = work(cuts[0], cuts[1])
    finally:
        wait(others)
    return [first, *(other.result() for other in others)]
