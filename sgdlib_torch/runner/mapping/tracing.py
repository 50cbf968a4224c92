"""Recording the operations that a function issues, as a graph that can stand in for it.

torch's ``make_fx`` does the like. But it would draw random numbers inside the graph, where the
runs could not each have their own, and it takes longer than a small sweep does.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from itertools import count
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tag, Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes
from torch.utils.weak import WeakIdKeyDictionary

from ...optim.core.evaluation import random_state
from .graphs import Graph, Line, spelled

aten: Any = torch.ops.aten
#: Random operations that ignore the values of their arguments, and so can be done beforehand.
_DRAWS = {aten.bernoulli_, aten.normal_, aten.uniform_, aten.exponential_, aten.randperm}
_DRAWS |= {aten.rand, aten.randn, aten.randint, aten.rand_like, aten.randn_like, aten.randint_like}
#: Mapped, their argument may have other strides, so they become ``reshape``.
_RESHAPES = aten.view.default, aten._unsafe_view.default
#: Where a function computes two alternatives, the one that it is at. A run draws only for its own.
BRANCH: ContextVar[bool | None] = ContextVar("branch", default=None)


class UnmappableError(Exception):
    """Why no graph can stand in for a function."""


class Draw(NamedTuple):
    name: str
    make: Callable[[], Tensor]
    example: Tensor
    branch: bool | None


def tensors_in(x: Any) -> list[Tensor]:
    if isinstance(x, list | tuple):
        return [tensor for item in x for tensor in tensors_in(item)]
    return [x] if isinstance(x, Tensor) else []


def writes(func: Any) -> bool:
    return func._schema.is_mutable


def _read_by(func: Any, args: Any, out: Any) -> list[Tensor]:
    """The tensors whose values Python learns of: by a number, a shape, or a check that passed."""
    if func is aten.index.Tensor:
        return [x for x in tensors_in(args[1]) if x.dtype == torch.bool]
    checks = out is None and not writes(func)
    reads = checks or isinstance(out, int | float) or Tag.dynamic_output_shape in func.tags
    return tensors_in(args) if reads else []


def _layout(x: Tensor) -> tuple[Any, ...]:
    return x.shape, x.stride(), x.storage_offset(), x.dtype


class Tracer(TorchDispatchMode):
    """Runs each operation and notes it. The graph takes the inputs, then a value of each draw."""

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.names, self._numbers, self._device = WeakIdKeyDictionary(), count(), inputs[0].device
        self.inputs, self.lines = [self._named(x) for x in inputs], list[Line]()
        #: The names that depend on the inputs, and those that lie in memory from outside.
        self.varying, self.foreign = set(self.inputs), set[str]()
        self.constants: dict[str, Tensor] = {}
        self.draws: dict[Any, Draw] = {}
        self._refusal: UnmappableError | None = None

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or the first operation would spend seconds on importing it.

    def _named(self, x: Tensor) -> str:
        name = self.names[x] = f"x{next(self._numbers)}"
        return name

    def name(self, x: Tensor) -> str:
        if (name := self.names.get(x)) is None:
            self.foreign.add(name := self._named(x))
            self.constants[name] = x.detach()
        return name

    def varies(self, x: Any) -> bool:
        return isinstance(x, Tensor) and self.names.get(x) in self.varying

    def refuse(self, why: str) -> NoReturn:
        """The function may catch the error, so ``finish`` raises it again."""
        self._refusal = UnmappableError(why)
        raise self._refusal

    def finish(self, outputs: Sequence[Tensor]) -> Graph:
        if self._refusal:
            raise self._refusal
        inputs = self.inputs + [draw.name for draw in self.draws.values()]
        return Graph(inputs, self.constants, self.lines, [self.name(x) for x in outputs])

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is aten.lift_fresh.default:  # A literal, which the function may then write to.
            self._add("torch.clone", (args[0].clone(),), {}, args[0], view=False)
            return args[0]
        if writes(func) and any(self.name(x) in self.foreign for x in tensors_in(args[0])):
            restores = func is aten.copy_.default and not self.varies(args[1])
            if not (restores and args[0].equal(args[1])):
                self.refuse("it writes to a tensor of its own, as BatchNorm does")
            return args[0]
        if Tag.nondeterministic_seeded in func.tags:
            return self._random(func, args, kwargs)
        return self.record(func, args, kwargs)

    def record(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        out = func(*args, **kwargs)
        if any(map(self.varies, _read_by(func, args, out))):
            self.refuse("it reads a value that changes, as an `if` on one does")
        if Tag.inplace_view in func.tags:  # As a new view, since tensors may share a name.
            self._add(f"torch.ops.aten.{func.overloadpacket.__name__[:-1]}", args, kwargs, out)
        elif func in _RESHAPES or func.is_view:
            if isinstance(out, Tensor) and _layout(out) == _layout(args[0]):
                self.names[out] = self.name(args[0])
            else:
                self._add(
                    "torch.reshape" if func in _RESHAPES else spelled(func), args, kwargs, out
                )
        elif func is aten._to_copy.default and not isinstance(args[0], Tensor):
            pass  # A number made a tensor, which will be a constant.
        elif func is aten._to_copy.default and out.device == args[0].device:
            self._add("torch.Tensor.to", (args[0], out.dtype), {"copy": True}, out, view=False)
        elif tensors_in(out) or writes(func):
            self._add(spelled(func), args, kwargs, out, view=False, in_place=writes(func))
        return out

    def _add(
        self, name: str, args: Any, kwargs: Any, out: Any, view: bool = True, in_place: bool = False
    ) -> None:
        used: list[str] = []

        def text(x: Any) -> str:
            if isinstance(x, Tensor):
                used.append(self.name(x))
                return "{}"
            return f"[{', '.join(map(text, x))}]" if isinstance(x, list | tuple) else repr(x)

        arguments = ", ".join([*map(text, args), *(f"{k}={text(x)}" for k, x in kwargs.items())])
        outs = out if isinstance(out, list | tuple) else [out]
        made = [self._named(x) if isinstance(x, Tensor) else "_" for x in outs]
        call = f"{{made}}{',' * (outs is out)} = {name}({arguments})"
        size = sum(x.numel() for x in (tensors_in(args)[-1:] if in_place else tensors_in(out)))
        if name.removesuffix(".default").rstrip("_").endswith("mv"):  # Its work is in the reading.
            size += max(x.numel() for x in tensors_in(args))
        self.lines.append(Line(made, call, used, view, in_place, size))
        if not self.varying.isdisjoint(used):
            self.varying.update(made, used[:in_place])
        if view and used[0] in self.foreign:
            self.foreign.update(made)

    def _generators(self) -> bytes:
        with _disable_current_modes():
            return b"".join(x.numpy().tobytes() for x in tensors_in(random_state(self._device)))

    def _random(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        kind, before, rest = func.overloadpacket, self._generators(), args[1:]
        if kind is aten.native_dropout and args[2] is not False:  # A GPU's fused form.
            ones = torch.ones_like(args[0])
            factors = self._draw(lambda: func(ones, *rest)[0], before)
            with self:
                return args[0] * factors, factors != 0
        private = any(isinstance(x, torch.Generator) for x in (*args, *kwargs.values()))
        if kind not in _DRAWS or private or tensors_in(rest):
            out = self.record(func, args, kwargs)  # Attention, say, may have drawn nothing.
            if private or self._generators() != before:
                self.refuse(f"the numbers of {kind.__name__} cannot be drawn beforehand")
            return out
        if not writes(func):
            return self._draw(lambda: func(*args, **kwargs), before)
        value = self._draw(lambda: func(torch.empty_like(args[0]), *rest, **kwargs), before)
        self.names[args[0].copy_(value)] = self.names[value]
        return args[0]

    def _draw(self, make: Callable[[], Tensor], generators: bytes) -> Tensor:
        """A draw from a state that the generators had before is that draw again, as in SVRG."""
        value, key = make(), (BRANCH.get(), generators)
        if key not in self.draws:
            self.draws[key] = Draw(self._named(value), make, value, BRANCH.get())
            self.varying.add(self.draws[key].name)
        self._add("torch.clone", (self.draws[key].example,), {}, value := value.clone(), view=False)
        return value
