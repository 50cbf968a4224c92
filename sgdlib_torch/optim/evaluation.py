"""Evaluating a closure at any point, as if it were a pure function of the parameters."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from . import replicas
from .space import Space, add_scaled

Closure = Callable[[], Any]

#: The parameters of the optimizer that is calling a closure.
CALLER_PARAMS: ContextVar[Sequence[Tensor]] = ContextVar("caller_params", default=())


def leaving_gradient(full_closure: Closure) -> Closure:
    """The closure, checked: without a gradient from it a method would stand still in silence."""

    def checked() -> Any:
        loss = full_closure()
        if all(p.grad is None for p in CALLER_PARAMS.get()):
            raise RuntimeError(
                "full_closure left no gradient in this optimizer's parameters. It must call "
                "backward on their loss. After copying an optimizer, set full_closure on the copy."
            )
        return loss

    return checked


def random_state(device: torch.device) -> tuple[Tensor, Tensor | None]:
    """The state of torch's generators: the CPU's, and the device's if it has its own."""
    if device.type in ("cpu", "meta"):
        return torch.get_rng_state(), None
    return torch.get_rng_state(), torch.get_device_module(device).get_rng_state(device)


def set_random_state(state: tuple[Tensor, Tensor | None], device: torch.device) -> None:
    torch.set_rng_state(state[0])
    if state[1] is not None:
        torch.get_device_module(device).set_rng_state(state[1], device)


def copy_all(targets: list[Tensor], sources: list[Tensor]) -> None:
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


@contextmanager
def buffers_kept(module: nn.Module | None) -> Iterator[None]:
    """Undo what the block does to the module's buffers, such as BatchNorm's running means."""
    saved = [
        (owner, name, buffer, buffer.clone())
        for owner in ([] if module is None else module.modules())
        for name, buffer in owner.named_buffers(recurse=False)
    ]
    try:
        yield
    finally:
        for owner, name, buffer, value in saved:
            owner._buffers[name] = buffer  # A module may rebind its buffer, not write to it.
            buffer.data.copy_(value)  # Through .data, so that a graph that saved it stays valid.


class Visit:
    """One call of ``step`` or ``start_epoch``: where the parameters are, and how to go back."""

    def __init__(self, space: Space, module: nn.Module | None) -> None:
        self.space = space
        self.module = module
        self.start = self._position = space.read()
        self.weight_decay = space.option("weight_decay")
        self.wrapper: DistributedDataParallel | None = None
        self.writes: list[Callable[[], object]] = []
        self._buffers = [] if module is None else [b.clone() for b in module.buffers()]
        # The update's own matrix products must not be cast down; the closure's may.
        self._device = self.start.device.type
        self._autocast = self._device != "meta" and torch.is_autocast_enabled(self._device)
        self._set_autocast(False)

    def _set_autocast(self, enabled: bool) -> None:
        if self._autocast:
            torch.set_autocast_enabled(self._device, enabled)

    def move(self, w: Tensor) -> None:
        if w is not self._position:
            self._position = None  # type: ignore[assignment]  # Unknown, should the write be cut.
            self.space.write(w)
            self._position = w

    def call(self, closure: Closure) -> Any:
        self._set_autocast(True)
        token = CALLER_PARAMS.set(self.space.params)
        try:
            with torch.enable_grad():
                return closure()
        finally:
            CALLER_PARAMS.reset(token)
            self._set_autocast(False)

    def keep_draws(self) -> None:
        """End the step with the generators as they are now, whatever is replayed meanwhile."""
        state = random_state(self.start.device)
        self.writes.append(lambda: set_random_state(state, self.start.device))

    def commit(self, w: Tensor) -> None:
        """Apply the step. Every write can be repeated, so an interrupt cannot leave half of it."""
        try:
            self._apply(w)
        except KeyboardInterrupt:
            self._apply(w)
            raise
        finally:
            self._set_autocast(True)

    def _apply(self, w: Tensor) -> None:
        for write in self.writes:
            write()
        self.move(w)

    def roll_back(self) -> None:
        self._set_autocast(True)
        self.move(self.start)
        if self.module is not None:
            copy_all(list(self.module.buffers()), self._buffers)

    def with_decay(self, g: Tensor, w: Tensor) -> Tensor:
        decay = self.weight_decay
        return add_scaled(g, decay, w) if isinstance(decay, Tensor) or decay else g


class _Point(NamedTuple):
    w: Tensor
    loss: Any
    data_grad: Tensor
    grad: Tensor


class Batch:
    """The smooth objective on one batch, as a function of the flat vector w.

    Every evaluation sees the same random draws. The first and the latest are remembered by the
    identity of w, so asking again costs nothing.
    """

    def __init__(self, visit: Visit, closure: Closure | None) -> None:
        self.visit = visit
        self._closure = closure
        self._draws: tuple[Tensor, Tensor | None] | None = None
        self._points: list[_Point] = []

    def grad(self, w: Tensor) -> Tensor:
        """The gradient at w, weight decay included."""
        return self._at(w).grad

    def data_grad(self, w: Tensor) -> Tensor:
        """The gradient at w without weight decay."""
        return self._at(w).data_grad

    def value(self, w: Tensor) -> float:
        """The loss at w, weight decay included. Reading it waits for a GPU."""
        point = self._at(w)
        if point.loss is None:
            raise RuntimeError("This method compares losses, so the closure must return its loss.")
        loss = torch.as_tensor(point.loss, dtype=torch.float64).detach()
        if self.visit.wrapper is not None:
            loss = replicas.mean_over_ranks(loss.to(w.device), self.visit.wrapper)
        return float(loss) + 0.5 * float(w.dot(self.visit.weight_decay * w))

    def other(self, closure: Closure) -> "Batch":
        """The objective that another closure gives, within the same step."""
        return Batch(self.visit, closure)

    def anew(self) -> "Batch":
        """The same objective with nothing remembered, for a search that starts elsewhere."""
        batch = Batch(self.visit, self._closure)
        batch._draws = self._draws
        return batch

    def begin(self, repeats: bool) -> Any:
        """A step's first evaluation: at the current point, and the one to update buffers."""
        if repeats:
            self._replay_draws()
            self.visit.space.clear_grad()
        loss = None if self._closure is None else self.visit.call(self._closure)
        return self._remember(self.visit.start, loss).loss

    def _at(self, w: Tensor) -> _Point:
        for point in self._points:
            if point.w is w:
                return point
        if self._closure is None:
            raise RuntimeError(
                "This method needs the gradient at another point, and so a closure: "
                "opt.step(closure), or opt.start_epoch(optim.full_closure(loss_of, batches))."
            )
        visit = self.visit
        visit.move(w)
        self._replay_draws()
        visit.space.clear_grad()
        if visit.module is None:
            return self._remember(w, visit.call(self._closure))
        with buffers_kept(visit.module):
            return self._remember(w, visit.call(self._closure))

    def _remember(self, w: Tensor, loss: Any) -> _Point:
        g = self.visit.space.read_grad()  # A copy: DDP and in-place zeroing reuse .grad.
        point = _Point(w, loss, g, self.visit.with_decay(g, w))
        self._points[1:] = [point]
        return point

    def _replay_draws(self) -> None:
        """Note the random generators' state the first time, and return to it later."""
        if self._draws is None:
            self._draws = random_state(self.visit.start.device)
        else:
            set_random_state(self._draws, self.visit.start.device)
