"""A list of operations, and the Python function that issues them.

On small tensors an operation's cost is that of calling it, so there are as few calls as can be.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import torch
from torch import Tag, Tensor


class Line(NamedTuple):
    """An operation that moves ``size`` numbers. ``call`` has ``{}`` for each name in ``used``."""

    made: list[str]
    call: str
    used: list[str]
    view: bool
    in_place: bool
    size: int


@cache
def spelled(func: Any) -> str:
    """An operator's name. Where it surely takes the same arguments, the binding is faster."""
    name, keywords = func.overloadpacket.__name__, func._schema.arguments
    plain = Tag.pointwise in func.tags or func.is_view or "layout" in (x.name for x in keywords)
    if plain and not any(x.is_out for x in keywords):
        if hasattr(torch._VF, name) and getattr(torch, name, None) is getattr(torch._VF, name):
            return f"torch.{name}"
        if name == "expand" or (name[-1] == "_" and hasattr(Tensor, name)):
            return f"torch.Tensor.{name}"
    return f"torch.ops.{func}"


def _without_repeats(lines: list[Line], outputs: Sequence[str]) -> list[Line]:
    """A call that was made before serves again, unless some line writes to its tensors."""
    bases: dict[str, str] = {}
    for line in (line for line in lines if line.view or line.in_place):
        bases |= dict.fromkeys(line.made, bases.get(line.used[0], line.used[0]))
    written = {bases.get(x, x) for line in lines if line.in_place for x in line.used[:1]}
    own = written | {bases.get(x, x) for x in outputs}  # The next call may write to those.
    known, same, kept = dict[Any, Line](), dict[str, str](), []
    for line in lines:
        line = line._replace(used=[same.get(x, x) for x in line.used])
        made, used = ({bases.get(x, x) for x in names} for names in (line.made, line.used))
        if not (made & own or used & written):
            first = known.setdefault((line.call, *line.used), line)
            same |= dict(zip(line.made, first.made, strict=True))
        kept.append(line)
    return kept


class Graph:
    """The lines that the outputs need, or that write. It takes the inputs, then the constants."""

    def __init__(
        self,
        inputs: Sequence[str],
        constants: dict[str, Tensor],
        lines: list[Line],
        outputs: Sequence[str],
    ) -> None:
        needed, body, self.sizes = set(outputs), [f"return [{', '.join(outputs)}]"], list[int]()
        for line in reversed(_without_repeats(lines, outputs)):
            if line.in_place or needed.intersection(line.made):
                if spent := sorted({*line.used, *line.made} - needed):
                    body.append(f"del {', '.join(spent)}")
                body.append(line.call.format(*line.used, made=", ".join(line.made)))
                needed.update(line.used)
                self.sizes += [line.size] * (not line.view)
        names = [name for name in constants if name in needed]
        self.constants = [constants[name] for name in names]
        self.code = "\n    ".join([f"def graph({', '.join([*inputs, *names])}):", *body[::-1]])

    @cached_property
    def function(self) -> Callable[..., list[Tensor]]:
        names: dict[str, Any] = {"__name__": __name__, "torch": torch, "device": torch.device}
        exec(self.code, names := names | {"inf": math.inf, "nan": math.nan})
        return names["graph"]

    def __call__(self, *inputs: Tensor) -> list[Tensor]:
        return self.function(*inputs, *self.constants)
