"""Code that was written for one run, in the operations that ``vmap`` can map.

Each run has its own step size, counters and batch, so during a trace those numbers are tensors.
"""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tag, Tensor
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from ...common.devices import widest_float
from .tracing import Tracer, aten, tensors_in, writes

#: The functions whose second argument is scaled by a keyword that must be a number.
_SCALED = {"add", "sub", "addcmul", "addcdiv", "addr", "addmv", "addmm"}
#: These hand a tensor's values to Python without an operation that a tracer sees.
_READS = {"tolist", "numpy", "__array__", "__dlpack__", "__repr__", "__reduce_ex__"}
#: So do these with the items of a list.
_LITERALS = {"tensor", "as_tensor", "asarray", "new_tensor"}
#: In these Python's True is the number 1, whereas torch's True + True is True.
_ARITHMETIC = {"add", "radd", "sub", "rsub", "mul", "rmul", "pow", "rpow", "div", "rdiv", "neg"}
_MEAN = 1


class NumbersAsTensors(TorchFunctionMode):
    """Lets tensors that vary pass for Python's numbers. ``numbers`` are the first such."""

    def __init__(self, tracer: Tracer, numbers: Iterable[Tensor]) -> None:
        self.tracer, self.rows = tracer, WeakIdKeyDictionary()
        self.numbers = WeakIdKeyDictionary()
        self.numbers.update((number, True) for number in numbers)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name, tracer = dict(kwargs or {}), getattr(func, "__name__", ""), self.tracer
        first = args[0] if args and isinstance(args[0], Tensor) else None
        if name in _LITERALS:
            lists = [x for x in (*args, *kwargs.values()) if isinstance(x, list | tuple)]
            if any(map(tracer.varies, tensors_in(lists))):
                tracer.refuse(f"it reads the values of a tensor, by {name}")
        if first is None:
            return func(*args, **kwargs)
        if name == "__set__" and func.__self__.__name__ == "data":
            tracer.names[first] = tracer.name(args[1])
        elif name == "__getitem__" and _is_index(args[1]) and tracer.varies(args[1]):
            row = first[args[1][None]][0]
            self.rows[row] = first, args[1]
            return row
        elif tracer.varies(first):
            if name == "__get__" and func.__self__.__name__ == "is_cpu":
                return False  # So code takes the path that reads no value, as it would on a GPU.
            if name in _READS:
                tracer.refuse(f"it reads the values of a tensor, by {name}")
            if name == "item" and first.is_floating_point():
                return self._number(first.reshape(()).to(widest_float(first.device)))
        return self._call(func, name, list(args), kwargs)

    def _call(self, func: Any, name: str, args: list[Any], kwargs: dict[str, Any]) -> Any:
        first, in_place = args[0], name.endswith("_") and not name.endswith("__")
        if in_place and hasattr(first, "is_final"):  # See `stand_in`.
            return first
        for keyword in "alpha", "value":
            if name.rstrip("_") in _SCALED and self.tracer.varies(kwargs.get(keyword)):
                args[1] = args[1] * kwargs.pop(keyword)
        if isinstance(out := kwargs.get("out"), Tensor):
            return out.copy_(func(*args, **kwargs | {"out": None}))
        if in_place and first in self.numbers:  # `step += 1` leaves the old number as it was.
            func = getattr(Tensor, name[:-1])
        of_numbers = all(x in self.numbers for x in tensors_in(args))
        if of_numbers and name.strip("_") in _ARITHMETIC and first.dtype == torch.bool:
            args[0] = first.to(widest_float(first.device))
        result = func(*args, **kwargs)
        if in_place and first in self.rows:  # A row of a table is a view, but ours is a copy.
            table, index = self.rows[first]
            table.index_put_((index[None],), first[None])
        return self._number(result) if of_numbers and isinstance(result, Tensor) else result

    def _number(self, x: Tensor) -> Tensor:
        if not x.ndim:
            self.numbers[x] = True
        return x


def _is_index(x: Any) -> bool:
    return isinstance(x, Tensor) and not x.ndim and x.dtype == torch.int64


class RuleTracer(Tracer):
    """Replaces the operations that ``vmap`` would refuse, do slowly, or do in another type."""

    def record(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func is aten.ones_like.default and not args[0].ndim:
            return func(*args, **kwargs)  # A constant, so that no graph needs the loss for it.
        if (other := _replacement(func, args, kwargs)) is not None:
            with self:
                return other()
        return super().record(func, self._in_one_type(func, args), kwargs)

    def _in_one_type(self, func: Any, args: Any) -> Any:
        """A tensor of no dimensions yields to the others' type, but mapped it has a dimension."""
        floats = [x for x in args if isinstance(x, Tensor) and x.is_floating_point()]
        dtypes = {x.dtype for x in floats if x.ndim}
        if Tag.pointwise not in func.tags or len(dtypes) != 1:
            return args
        yields = [self.varies(x) and not x.ndim and x.is_floating_point() for x in args]
        with self:
            return [x.to(*dtypes) if cast else x for x, cast in zip(args, yields, strict=True)]


def _replacement(func: Any, args: Any, kwargs: dict[str, Any]) -> Callable[[], Any] | None:
    kind, first = func.overloadpacket, args[0] if args else None
    if kind is aten._foreach_copy_:
        return lambda: deque(map(Tensor.copy_, *args[:2]), 0) or None
    if kind is aten.index_copy_ and args[1] == 0:
        return lambda: args[0].index_put_((args[2],), args[3])
    if kind is aten.index_select and args[1] == 0:
        return lambda: args[0][args[2].reshape(-1)]
    if kind is aten.addmm and not kwargs:
        return lambda: args[1].mm(args[2]) + args[0]
    if kind is aten.log_sigmoid_forward:  # Mapped, it resizes its buffer and warns of that.
        return lambda: (args[0].clamp(max=0) - (small := (-args[0].abs()).exp()).log1p(), small)
    if kind is aten.log_sigmoid_backward:
        return lambda: args[0] * (-args[1]).sigmoid()
    if kind is aten.nll_loss_backward and args[1].ndim == 2 and args[3] is None:
        grad, scores, classes, _, reduction, ignored, _ = args
        if reduction == _MEAN and ignored < 0:  # vmap's own form of it has twenty operations.
            every = torch.arange(scores.shape[1], device=scores.device)
            return lambda: (hot := classes[:, None] == every) * (-grad / hot.sum())
    if writes(func) and isinstance(first, Tensor) and Tag.inplace_view not in func.tags:
        pure = getattr(aten, kind.__name__.rstrip("_"), kind)
        if pure is not kind and not _has_rule(func):
            return lambda: first.copy_(pure(*args, **kwargs))
    return None


class WideTracer(Tracer):
    """Traces the mapped graph. The CPU's BLAS is far slower on stacks of columns than of rows."""

    def record(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func is aten.bmm.default and args[1].shape[2] == 1 < args[0].shape[1]:
            with self:
                return args[1].mT.bmm(args[0].mT).mT
        return super().record(func, args, kwargs)


def _has_rule(func: Any) -> bool:
    return torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), "FuncTorchBatched")
