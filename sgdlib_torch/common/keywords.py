"""Constructors that show their keywords, and that answer a misspelt one with the nearest."""

import difflib
from collections.abc import Callable, Collection
from functools import wraps
from inspect import Parameter, Signature, signature
from typing import Any, TypeVar, cast

Init = TypeVar("Init", bound=Callable[..., None])


def checked_keywords(init: Init) -> Init:
    """Decorates an ``__init__``."""
    return _checked(init, signature(init))


def keywords_of(parent: type, without: Collection[str] = ()) -> Callable[[Init], Init]:
    """Like ``checked_keywords``, for one that hands ``*args`` and ``**kwargs`` on to ``parent``."""
    inherited = signature(vars(parent)["__init__"]).parameters.values()

    def decorate(init: Init) -> Init:
        own = [p for p in signature(init).parameters.values() if p.kind is Parameter.KEYWORD_ONLY]
        return _checked(init, Signature([p for p in inherited if p.name not in without] + own))

    return decorate


def _checked(init: Init, shown: Signature) -> Init:
    known = list(shown.parameters)[1:]
    accepted = frozenset(known)

    @wraps(init)
    def checked(self: Any, *args: Any, **keywords: Any) -> None:
        if not accepted.issuperset(keywords):
            name = next(name for name in keywords if name not in accepted)
            nearest = difflib.get_close_matches(name.lower(), known, 1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            raise TypeError(
                f"{type(self).__name__} has no keyword {name!r}.{hint} It takes {', '.join(known)}."
            )
        init(self, *args, **keywords)

    vars(checked)["__signature__"] = shown
    return cast(Init, checked)
