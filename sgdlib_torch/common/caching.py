"""Attributes that are worked out when first asked for."""

import functools
from typing import Any, TypeVar

T = TypeVar("T")


class _Unlocked(functools.cached_property[T]):
    """As from Python 3.12 on. Before, all instances share a lock, which small solves feel."""

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        value = instance.__dict__[self.attrname] = self.func(instance)
        return value


cached_property: type[functools.cached_property] = _Unlocked
