"""The one epoch loop."""

import math
from collections.abc import Iterator
from contextlib import closing, nullcontext
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.modules import seeded
from ..kernels.clock import clock
from .checkpoint import Checkpoint
from .engine import Engine
from .plan import Plan
from .progress import Progress
from .results import COLUMNS, History, Result
from .statistics import Record

#: A cost this many times the first is a divergence, though it is finite.
_BLOW_UP = 1e8
_RETREAT, _MOST_RETREATS = 1 / 3, 12


@dataclass
class _State:
    """All that a run has done up to its latest record, in a form that a checkpoint can hold."""

    w: Tensor
    best_w: Tensor
    #: The module's buffers, such as BatchNorm's running means, as they were at those two points.
    buffers: list[Tensor]
    best_buffers: list[Tensor]
    best_cost: float = math.inf
    retreats: int = 0
    status: str | None = None
    records: list[dict[str, Any]] = field(default_factory=list)
    iterates: list[Tensor] = field(default_factory=list)


class Run:
    def __init__(self, plan: Plan, label: str | None, checkpoint: Checkpoint | None) -> None:
        self.plan, self.settings, self.team = plan, plan.settings, plan.objective.team
        self.objective, self.statistics = plan.objective, plan.statistics
        self.stopping = plan.stopping
        self.label = label or plan.method.name
        self.epoch, self.time, self.checkpoint = 0, 0.0, checkpoint
        #: The records within the present epoch, and their iterates. They wait for its review.
        self._marks: list[tuple[dict[str, Any], list[Tensor]]] = []
        self._began = 0.0
        saved = checkpoint and checkpoint.take_saved(plan.start.device)
        if saved:
            self.state = _State(**saved["state"])
        else:
            self.state = _State(plan.start, plan.start, self._buffers(), self._buffers())
        self.engine = self._new_engine(self.state.w)
        if saved:
            self._resume(saved)

    def _new_engine(self, start: Tensor) -> Engine:
        draws = self.plan.backend != "compiled"  # An optimizer's constructor may.
        with seeded(self.settings.seed, start.device) if draws else nullcontext():
            engine = self.plan.engine(start, _RETREAT**self.state.retreats)
        if self.settings.record_every < 1:
            engine.mark_every, engine.on_mark = self.settings.record_every, self._mark
        return engine

    def _buffers(self) -> list[Tensor]:
        if self.objective.oracle.pure:
            return []
        return [buffer.detach().clone() for buffer in self.objective.problem.buffers()]

    def _set_buffers(self, values: list[Tensor]) -> None:
        for buffer, value in zip(self.objective.problem.buffers(), values, strict=bool(values)):
            buffer.data.copy_(value)

    def leave_in_problem(self) -> None:
        """Give the module the parameters and the buffers of the last record."""
        self.objective.assign(self.state.w)
        self._set_buffers(self.state.buffers)

    def finish(self) -> Result:
        """Run to the end."""
        try:
            for _ in self.epochs():
                pass
        except KeyboardInterrupt:
            if not self.state.records:
                raise
            self.state.status = "interrupted"
        return self.result()

    def epochs(self) -> Iterator[int]:
        """The run, which pauses before each epoch and yields its number."""
        settings, state = self.settings, self.state
        assert settings.max_epoch is not None
        shown = settings.verbose * (self.team.rank == 0)
        with closing(Progress(self.label, settings.max_epoch, shown)) as progress:
            if not state.records:
                self._record(state.w, self.statistics.at_start, progress)
            while state.status is None:
                yield self.epoch + 1
                self._advance(progress)

    def _advance(self, progress: Progress) -> None:
        """Run an epoch, and review it if a record is due."""
        w, measured = None, None
        try:
            self._run_epoch()
            if not self._record_is_due():
                return
            w = self.engine.w
            measured = self.engine.measured or self.statistics.measure(w)
        except (RuntimeError, ValueError, ArithmeticError) as error:
            # Some losses raise on NaN, and torch does on a step too large for the parameters' type.
            astray = self.engine.overflowed() or "without overflow" in str(error)
            if self.team.size > 1 or not astray:
                raise
        self._review(w, measured, progress)

    def _record_is_due(self) -> bool:
        settings, engine = self.settings, self.engine
        if self.epoch % max(1, settings.record_every) == 0 or self.epoch == settings.max_epoch:
            return True
        if self.plan.sparing and self.stopping.is_negligible(engine.progress, settings.tol):
            return True
        return self._out_of_time() or (self.state.w.is_cpu and engine.overflowed())

    def _run_epoch(self) -> None:
        """One epoch on the clock, which also counts the passes that statistics did for it."""
        limit = self.settings.max_time if self.team.size == 1 else None
        self._synchronize()
        start = self._began = clock.now()
        self.epoch, self._marks = self.epoch + 1, []
        try:
            self.engine.run_epoch(
                self.epoch, math.inf if limit is None else start + limit - self.time
            )
            self._synchronize()
        finally:
            self.time += clock.now() - start + self.objective.owed
            self.objective.owed = 0.0

    def _mark(self, part: float) -> None:
        """Measure the iterate, off the clock, when this part of the epoch is done."""
        self._synchronize()
        time = self.time + clock.now() - self._began + self.objective.owed
        with clock.paused():
            w = self.engine.w
            record = self._row(self.epoch - 1 + part, time, self.statistics.measure(w))
            self._marks.append((record, [w.cpu()] if self.settings.store_w else []))

    def _synchronize(self) -> None:
        if self.state.w.is_cuda:
            torch.cuda.synchronize(self.state.w.device)

    def _anyone(self, condition: bool) -> bool:
        return bool(self.team.add(float(condition))[0])

    def _out_of_time(self) -> bool:
        limit = self.settings.max_time
        return limit is not None and self._anyone(self.time >= limit)

    def _review(self, w: Tensor | None, measured: Record | None, progress: Progress) -> None:
        """Record the iterate, unless the run has gone astray. None stands for an overflow."""
        state, statistics = self.state, self.statistics
        if measured is not None and not math.isfinite(measured["smooth"] + measured["gnorm"]):
            measured = None
        may_retreat = self.plan.guarded and state.retreats < _MOST_RETREATS
        if may_retreat and not (measured is not None and measured["cost"] <= self._ceiling()):
            w, measured = self._retreat(), statistics.measure(state.best_w)
        first = max(abs(statistics.at_start["smooth"]), abs(statistics.at_origin["smooth"]))
        if w is None or measured is None:
            state.status = "diverged"
        else:
            self._record(w, measured, progress, blown_up=0 < _BLOW_UP * first < measured["smooth"])
        if self.checkpoint is not None and (state.status is not None or self.checkpoint.due()):
            self.checkpoint.save(self._saved())

    def _ceiling(self) -> float:
        """The cost above which our own step has proved too long. A network may rise for a while."""
        first = self.statistics.first_cost
        return first + (0.02 if self.objective.problem.convex else 1.0) * abs(first)

    def _retreat(self) -> Tensor:
        """Start afresh from the best point so far, with a shorter step."""
        state, steps = self.state, self.engine.steps
        state.retreats, self._marks = state.retreats + 1, []
        del self.engine  # Its state may be most of the memory.
        self._set_buffers(state.best_buffers)
        self.engine = self._new_engine(state.best_w)
        self.engine.steps = steps
        return state.best_w

    @property
    def _f_opt(self) -> float:
        return math.nan if self.settings.f_opt is None else self.settings.f_opt

    def _row(self, epoch: float, time: float, measured: Record) -> dict[str, Any]:
        row = {
            "epoch": epoch,
            "time": time,
            "grad_calc_count": self.objective.count,
            "optgap": measured["cost"] - self._f_opt,
            "lr": self.engine.step_size,
            **measured,
        }
        del row["smooth"]
        return row

    def _record(
        self, w: Tensor, measured: Record, progress: Progress, blown_up: bool = False
    ) -> None:
        settings, state = self.settings, self.state
        record = self._row(self.epoch, self.time, measured)
        rows = []
        for row, kept in self._marks:
            rows.append(row)
            state.iterates += kept
        rows.append(record)
        # An interrupt among these lines must not leave w and the history apart.
        state.w, state.buffers, state.records[len(state.records) :] = w, self._buffers(), rows
        if settings.store_w:
            state.iterates.append(w.cpu())
        if record["cost"] < state.best_cost:
            state.best_w, state.best_buffers, state.best_cost = w, state.buffers, record["cost"]
        progress.show(record)
        stopped = settings.callback is not None and self._anyone(
            bool(settings.callback(record | {"w": w.clone()}))
        )

        # A start with no gradient may be a saddle point, which some methods can leave.
        leaves = getattr(self.plan.method.optimizer, "leaves_saddles", False)
        tol = 0 if leaves and not (self.epoch or self.objective.problem.convex) else settings.tol
        near = settings.tol_optgap is not None and record["optgap"] <= settings.tol_optgap
        if blown_up:
            state.status = "diverged"
        elif near or (tol and self.stopping.is_optimal(w, record, tol, self._last_drop())):
            state.status = "converged"
        elif stopped:
            state.status = "stopped"
        elif self.epoch == settings.max_epoch:
            state.status = "max_epoch"
        elif self._out_of_time():
            state.status = "max_time"

    def _last_drop(self) -> float | None:
        if not self.epoch:
            return None
        before, now = self.state.records[-2 - len(self._marks)], self.state.records[-1]
        if before["epoch"] == self.epoch - 1:
            return before["cost"] - now["cost"]
        return self.engine.progress if self.engine.progress > 0 else 0.0

    def _saved(self) -> dict[str, Any]:
        goes_on = self.state.status in (None, "stopped", "max_epoch")
        return {
            "state": vars(self.state),
            "engine": self.engine.state_dict() if goes_on else None,
            "steps": self.engine.steps,
            "paid": self.objective.paid,
        }

    def _resume(self, saved: dict[str, Any]) -> None:
        state, last = self.state, self.state.records[-1]
        self.epoch, self.time, self.engine.steps = last["epoch"], last["time"], saved["steps"]
        if state.status in ("stopped", "max_epoch") and self.epoch != self.settings.max_epoch:
            state.status = None
        if saved["engine"] is not None:
            self.engine.load_state_dict(saved["engine"])
        self.objective.measure(state.w)
        self.objective.count, self.objective.paid = last["grad_calc_count"], saved["paid"]

    def result(self) -> Result:
        state, plan = self.state, self.plan
        blank = dict.fromkeys(chain(COLUMNS, *state.records), math.nan)
        columns = zip(*[(blank | record).values() for record in state.records], strict=True)
        history = History(zip(blank, map(np.array, columns), strict=True))
        history["optgap"] = history["cost"] - self._f_opt  # A resumed run may have another f_opt.
        if self.settings.store_w:
            rows = [*state.iterates, state.w.cpu()][: len(state.records)]
            stacked = torch.stack(rows).cpu()
            history["w"] = stacked.to(torch.promote_types(stacked.dtype, torch.float32)).numpy()
        assert state.status is not None
        result = Result(
            state.w.clone() if state.w is plan.start else state.w,
            history,
            state.status,
            plan.method.name,
            plan.backend,
            plan.all_options(),
        )
        if state.status != "interrupted":
            result.gap_bound = self.stopping.gap_bound(
                state.w, state.records[-1], self.settings.tol or 0.0
            )
        if state.status in ("max_epoch", "max_time") and self.epoch:
            result.remark = self.stopping.remark(state.w, state.records)
        return result
