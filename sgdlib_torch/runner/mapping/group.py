"""Runs of one solver on one problem that take each step together."""

import logging
import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import torch

from ... import optim
from ...common.checks import _available_bytes
from ...common.modules import buffers_kept, seeded
from ...kernels.clock import clock
from ...optim.base import FixedBatchOptimizer
from ...problems.oracle import Oracle
from ..loop import Run
from ..plan import Plan
from ..results import Result
from .compiling import Compiler
from .functions import Measurement, Rule
from .member import Member
from .programs import Program, Value, nudged
from .stack import Stack, values_of
from .state import generators_kept, kind_of, python_state, surroundings
from .tracing import UnmappableError, tensors_in

LOG = logging.getLogger("sgdlib_torch")
#: An operation costs about as much to issue as it does to move this many numbers.
_ISSUE_ON_CPU, _ISSUE_ELSEWHERE = 2**14, 2**21
#: A graph repeats the model for each chunk of a full pass, so a longer pass is left to each run.
_MOST_CHUNKS, _MOST_COMPILED_CHUNKS = 64, 16
_MOST_PROGRAMS = 32


def obstacle(plan: Plan) -> str | None:
    """Why no trace need be tried."""
    kind: Any = plan.method.optimizer
    if kind is None or plan.method.full_batch:
        return "it is a full-batch method"
    if plan.objective.team.size > 1:
        return "its problem is spread over ranks"
    if plan.settings.record_every < 1:
        return "it records within epochs"
    if plan.method.arguments()[0].keys() & {"hessian_loss", "full_closure", "recent_closure"}:
        return "it chooses further samples as it goes"
    usual = None, optim.Optimizer.start_batch, FixedBatchOptimizer.start_batch
    ends = getattr(kind, "epoch_done", None) not in (None, optim.Optimizer.epoch_done)
    if ends or getattr(kind, "start_batch", None) not in usual:
        return "it steers its own epochs"
    return None


class Group:
    """The graphs that the members share. ``try_out`` comes before any run.

    Attributes:
        oracle: The problem in a form that can be traced.
        width: The most runs that take a step together.
    """

    def __init__(self, plan: Plan, oracle: Oracle, compiler: Compiler | None, width: int) -> None:
        self.plan, self.oracle, self.problem = plan, oracle, oracle.problem
        self.compiler, self.width = compiler, width
        self._surroundings: Hashable = surroundings(self.problem)
        self._programs: dict[Hashable, tuple[Program, Any] | Exception] = {}
        self._chunks = self.problem.samples / self.problem.chunk_size
        closed_form = plan.objective.oracle.pure
        pays = width > 1 or compiler is not None
        self._pass_compiler = compiler if self._chunks <= _MOST_COMPILED_CHUNKS else None
        self._maps_passes = self._chunks <= _MOST_CHUNKS and pays and not closed_form

    def try_out(self, spare: Callable[[], Any]) -> tuple[float, int]:
        """Trace a spare step. Returns how many runs cost about as much as one, and how many fit."""
        if why := obstacle(self.plan):
            raise UnmappableError(why)
        w = self.plan.start
        with seeded(0, w.device), buffers_kept(self.problem), generators_kept():
            member = spare()
            member.plan_epoch(1)
            member.go_alone(1, math.inf)
            if member.error is not None:
                raise UnmappableError(f"its first step raised {member.error!r}")
            size = int(member.batching.sizes[0])
            moved = self._step(member, kind_of(member.optimizer), size)[0].graph.sizes
            if member.opens:  # Traced on a real run, it would make such a change twice.
                before = python_state(member.optimizer)
                member.plan_epoch(2)
                member.go_alone(0, math.inf)
                if python_state(member.optimizer) != before:
                    raise UnmappableError("it changes Python objects at an epoch's start")
        free = (_ISSUE_ON_CPU if w.is_cpu else _ISSUE_ELSEWHERE) / np.mean([1, *moved])
        chunk = min(self.problem.chunk_size, self.problem.samples) / size * self._maps_passes
        state = sum(x.numel() for x in tensors_in(values_of(member)))
        each = w.element_size() * (4 * state + max(1, chunk) * sum(moved))
        each += 24 * self.problem.samples * w.is_cpu  # The epoch's order.
        return float(free), max(1, int(min(_available_bytes(w.device) / 4 / each, 2**16)))

    def admits(self, plan: Plan) -> bool:
        ours, its = ((p.backend, p.method, p.settings.batch_size) for p in (self.plan, plan))
        return ours == its

    def finish(self, runs: list[Run]) -> list[Result | Exception | None]:
        """Each run's result, or what it raised; None if Ctrl-C came before its first record."""
        going, errors = {run: run.epochs() for run in runs}, {}
        for file in filter(None, (run.checkpoint for run in runs)):
            file.sharers = len(runs)
        try:
            while going:
                due: dict[Any, int] = {}
                for run, epochs in list(going.items()):
                    try:
                        epoch = next(epochs)
                        due[run.engine] = epoch  # A retreat gives it another engine.
                    except Exception as error:
                        errors[run] = None if isinstance(error, StopIteration) else error
                        del going[run]
                if due:
                    limit = self.plan.settings.max_time or math.inf
                    self.run_epoch(due, limit - max(run.time for run in going))
        except KeyboardInterrupt:
            for run in going:
                run.state.status = "interrupted"
        return [errors.get(run) or (run.result() if run.state.records else None) for run in runs]

    def run_epoch(self, epochs: Mapping[Member, int], seconds: float) -> None:
        """Take each member's epoch of that number. It may end once each has had these seconds."""
        start, device = clock.now(), self.plan.start.device
        deadline, crews = start + len(epochs) * seconds, defaultdict(list)
        self._surroundings = surroundings(self.problem)  # A callback may have changed them.
        with seeded(0, device):
            for member, epoch in epochs.items():
                member.plan_epoch(epoch)
                kind = kind_of(member.optimizer)
                if not member.has_state or (member.opens and not self._can_open(member, kind)):
                    member.go_alone(1, deadline)  # A first step makes an optimizer's state.
                    kind = kind_of(member.optimizer)
                if member.error is None and member.position != member.batching.count:
                    crews[kind, member.position].append(member)
            for (kind, _), crew in crews.items():
                try:
                    self._go_together(crew, kind, deadline)
                except Exception as error:
                    LOG.info("%s takes an epoch singly: %s", self.plan.method.name, error)
                    for member in crew:  # Each then meets its own fault, if it has one.
                        member.go_alone(member.batching.count, deadline)
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        share = (clock.now() - start) / len(epochs)
        for member in epochs:
            member.share = share
        every, last = self.plan.settings.record_every, next(iter(epochs)).settings.max_epoch
        due = [m for m, epoch in epochs.items() if epoch % every == 0 or epoch == last]
        if due and self._maps_passes:
            with clock.paused(), suppress(Exception):
                self._measure(due)

    def _width(self, count: int) -> int:
        """A graph for another width takes a trace, or a compilation."""
        return self.width if self.compiler or 2 * count > self.width else count

    def _go_together(self, crew: list[Member], kind: Hashable, deadline: float) -> None:
        leader, stack = crew[0], Stack(crew, self._width(len(crew)))
        first, passes, n = leader.position or 0, 0, leader.objective.samples
        if leader.position is None and leader.opens:
            program, rule = self._opening(leader, kind)
            stack.apply(program, *stack.draws([program], np.zeros((1, len(crew)))))
            passes = rule.calls

        # These have an item for each step, and within that one for each run.
        planned = zip(*(member.batches() for member in stack.rows), strict=True)
        samples, visits, sizes, lrs = (np.stack(rows, 1)[first:] for rows in planned)
        longest = int(leader.batching.sizes[0])
        lengths = [longest] * len(sizes) if leader.mixed else sizes[:, 0].tolist()
        steps = {size: self._step(leader, kind, size) for size in set(lengths)}
        programs, larger = [steps[size][0] for size in lengths], sizes == longest
        cut = {k: torch.from_numpy(samples[..., :k].copy()).unbind() for k in steps}
        picks = (cut[length][k] for k, length in enumerate(lengths))
        indices = torch.from_numpy(visits).to(stack.device, non_blocking=True)
        batches = zip(picks, indices, *map(stack.of_numbers, (sizes / n, larger)), strict=True)
        taken = 0
        for program, lr, batch, draws in zip(
            programs, stack.of_numbers(lrs), batches, stack.draws(programs, larger), strict=True
        ):
            stack.values[len(stack.params)] = lr
            stack.apply(program, [*batch, *draws])
            taken += 1
            if clock.now() > deadline:
                break

        stack.hand_back()
        counts = np.array([steps[size][1].calls for size in lengths[:taken]]) @ sizes[:taken]
        for member, count, lr in zip(crew, counts.tolist(), lrs[taken - 1], strict=False):
            member.steps += taken
            member.objective.count += passes * n + count
            member._set_lr(lr)

    def _traced(self, key: Hashable, make: Callable[[], tuple[Program, Any]]) -> Any:
        key = key, self._surroundings
        if key not in self._programs:
            if len(self._programs) == _MOST_PROGRAMS:  # Something changes with every epoch.
                raise UnmappableError("it has needed too many graphs")
            try:
                with clock.paused(), seeded(0, self.plan.start.device), buffers_kept(self.problem):
                    self._programs[key] = make()
            except Exception as error:  # Whatever a user's code raises at being traced.
                self._programs[key] = error
        if isinstance(found := self._programs[key], Exception):
            raise UnmappableError(str(found).partition("\n")[0]) from found
        return found

    def _step(self, member: Member, kind: Hashable, size: int) -> tuple[Program, Rule]:
        def make() -> tuple[Program, Rule]:
            rule, values, count = Rule(member), values_of(member), member.batching.count
            n, length = self.problem.samples, size if count > 1 else 1

            def batch(k: int) -> list[Value]:
                index = member.point.new_full((), k, dtype=torch.int64)
                picks = torch.arange(k, k + length, device="cpu") % n
                return [picks, index, member.batching.sizes[k].item() / n, 1.0]

            later = nudged(values) + batch(count - 1)
            return Program(rule.step, values + batch(0), later, self.compiler), rule

        return self._traced(("step", kind, size), make)

    def _opening(self, member: Member, kind: Hashable) -> tuple[Program, Rule]:
        def make() -> tuple[Program, Rule]:
            if not self._maps_passes:
                raise UnmappableError("a full pass is too long")
            rule, values = Rule(member), values_of(member)
            return Program(rule.begin_epoch, values, nudged(values), self._pass_compiler), rule

        return self._traced(("opening", kind), make)

    def _can_open(self, member: Member, kind: Hashable) -> bool:
        with suppress(UnmappableError):
            return bool(self._opening(member, kind))
        return False

    def _measure(self, members: list[Member]) -> None:
        def make() -> tuple[Program, Measurement]:
            measure, w = Measurement(self.plan.statistics), self.plan.start
            return Program(measure, [w], nudged([w]), self._pass_compiler), measure

        program, measure = self._traced("record", make)
        if program.draws:
            return
        spare = members[:1] * (self._width(len(members)) - len(members))
        points = [torch.stack([member.point for member in members + spare])]
        for member, row in zip(members, program(points)[0].tolist(), strict=False):
            member.measured = dict(zip(measure.names, row, strict=True))
