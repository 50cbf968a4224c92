"""What the library refuses, and how it says so."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any

import torch
from torch import Tensor


class UnsupportedError(ValueError):
    """This solver cannot run on this problem, though another may."""


class TooLargeError(UnsupportedError, MemoryError):
    """A solver's state would not fit in memory."""


Rule = tuple[Callable[[Any], bool], str]

NON_NEGATIVE: Rule = (lambda x: 0 <= x < math.inf, "a finite number, 0 or more")
POSITIVE: Rule = (lambda x: 0 < x < math.inf, "a finite number above 0")
FRACTION: Rule = (lambda x: 0 <= x <= 1, "a number from 0 to 1")
COUNT: Rule = (lambda x: isinstance(x, Integral) and int(x) >= 1, "a whole number, 1 or more")
WHOLE: Rule = (lambda x: isinstance(x, Integral) and int(x) >= 0, "a whole number, 0 or more")


def optional(rule: Rule) -> Rule:
    return (lambda x: x is None or rule[0](x), f"None or {rule[1]}")


def one_of(*choices: object) -> Rule:
    return (lambda x: x in choices, "one of " + ", ".join(map(repr, choices)))


def check(name: str, value: Any, rule: Rule) -> None:
    """Raise a ValueError that names the option unless its value follows the rule."""
    if isinstance(value, Tensor) and value.is_meta:
        return
    try:
        follows = bool(rule[0](value))
    except (TypeError, RuntimeError):
        follows = False
    if not follows:
        raise ValueError(f"{name} must be {rule[1]}, not {value!r}.")


def require_memory(numbers: int, like: Tensor, what: str, remedy: str) -> None:
    """Refuse, before allocating them, more numbers than the device of ``like`` can hold."""
    needed, available = numbers * like.element_size(), _available_bytes(like.device)
    if needed > available:
        raise TooLargeError(
            f"{what} needs {needed / 1e9:,.1f} GB of memory, but only {available / 1e9:,.1f} GB "
            f"is available. {remedy}"
        )


def _available_bytes(device: torch.device) -> float:
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return _host_bytes()


@cache
def _host_bytes() -> float:
    limits = [math.inf]
    with suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf.
        limits.append(0.8 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ValueError, OSError):  # A container's limit, where there is one.
        limits.append(0.8 * int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)
