"""A graph through ``torch.compile``."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .graphs import Graph

#: What has been compiled, by the graph's code and its arguments' forms.
_COMPILED: dict[Any, Callable[..., Any]] = {}
#: The numbers from which torch's own operations take threads.
_GRAIN = 2**15


class Compiler:
    """It compiles for as long as that works. The runs of one call share it."""

    def __init__(self) -> None:
        self.works, self._said = True, set[str]()

    def warn(self, cause: str) -> None:
        if cause not in self._said:
            self._said.add(cause)
            warnings.warn(f"{cause}. So the step runs uncompiled.", RuntimeWarning, stacklevel=2)

    def compiled(self, graph: Graph, inputs: list[Tensor]) -> Callable[..., Any]:
        arguments = [*map(torch.clone, inputs), *graph.constants]
        key = graph.code, *((x.shape, x.stride(), x.dtype, x.device) for x in arguments)
        if self.works and key not in _COMPILED:
            try:
                with warnings.catch_warnings(action="ignore"):  # They concern torch's own code.
                    _COMPILED[key] = _unguarded(graph.function, arguments, _options(graph))
            except Exception as error:
                self.works, cause = False, str(error).strip().partition("\n")[0]
                self.warn(f"torch.compile, which needs a C++ compiler, failed: {cause}")
        return _COMPILED.get(key, graph.function)


def _options(graph: Graph) -> dict[str, Any]:
    """Left alone, the compiler splits loops among threads that torch itself finds too short."""
    short = max(graph.sizes, default=0) < _GRAIN
    return {"size_asserts": False} | ({"cpp.threads": 1} if short else {})


def _unguarded(
    function: Callable[..., Any], arguments: list[Tensor], options: dict[str, Any]
) -> Callable[..., Any]:
    """The code that ``torch.compile`` generates, for arguments that keep their form.

    Its checks of them would take a third of a small step. It reorders the inputs and outputs, so
    one call shows where each went.
    """
    seen: list[Any] = []

    def backend(module: Any, examples: list[Any]) -> Callable[..., Any]:
        from torch import _inductor

        code = _inductor.compile(module, examples, options)

        def noted(*taken: Tensor) -> Any:
            seen[:] = code, taken, code(*taken)
            return seen[-1]

        return noted

    guarded = torch.compile(function, fullgraph=True, dynamic=False, backend=backend)
    outputs = guarded(*arguments)
    if not seen:  # Compilation is switched off.
        return guarded
    code, taken, made = seen
    place = {id(x): k for k, x in enumerate([*arguments, *made])}
    sources, results = ([place[id(x)] for x in tensors] for tensors in (taken, outputs))

    def call(*given: Tensor) -> list[Tensor]:
        tensors = *given, *code(*[given[k] for k in sources])
        return [tensors[k] for k in results]

    return call
