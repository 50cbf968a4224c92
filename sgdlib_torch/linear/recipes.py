"""The engine in which an optimizer and a kernel take turns on the optimizer's own state.

The class makes the state by taking the first step, and does all that is done once an epoch: a
snapshot, a sketch, a fresh sum. The kernel takes the other steps, in float64.
"""

import math
from functools import cached_property
from types import SimpleNamespace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ..common.blas import plain_numpy
from ..common.vectors import flatten, unflatten
from ..kernels.clock import clock
from ..kernels.coins import coins
from ..kernels.linker import linking
from ..kernels.recipes import memory as m
from ..kernels.recipes.batches import Data
from ..kernels.recipes.loop import run_steps
from ..kernels.recipes.metrics import POWER_ITERATIONS, smoothness
from ..optim.core.evaluation import Batch
from ..optim.parts.curvature import gaussian_rows
from ..optim.parts.matrices import LowRank
from ..optim.parts.part import Memory
from ..problems.linear_model import LinearModel
from ..runner.engine import OptimizerEngine
from ..runner.hessians import SampledHessians
from .compiled import RECIPES
from .engine import WORK_A_CALL

_NONE = np.empty((0, 0))
#: Beyond this much work in one step, BLAS and threads make the class the faster.
_FOR_BLAS = 1e8


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(), np.float64)


class RecipeEngine(OptimizerEngine):
    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.recipe = RECIPES[self.method.optimizer]
        self.model = cast(LinearModel, self.objective.oracle)
        if hasattr(self.optimizer, "_smoothness") and self._work <= _FOR_BLAS:
            self.optimizer._smoothness = self._smoothness

    @plain_numpy
    def _renew_sketch(self) -> None:
        """The class's work at an epoch's first step, which of a batch needs only the L2 term."""
        w = self.objective.current()
        l2 = torch.from_numpy(self.model.penalty.l2).to(w.dtype)
        self.optimizer._renew(w, SimpleNamespace(with_decay=lambda v, x: v.addcmul(l2, x)))

    def _smoothness(self, w: Tensor, batch: Batch, root: LowRank) -> Tensor:
        """As the class has it. Its many small products would cost a quarter of an epoch."""
        hessians = cast(SampledHessians, self.hessians)
        picks, size = self.objective.draw(hessians.batch_size, hessians.generator())
        self.objective.count += POWER_ITERATIONS * size
        v = _array(gaussian_rows(1, w, self.optimizer.memory["step"]))[0]
        sample, core = np.arange(size) if picks is None else picks, _array(root.core)
        metric = m.Metric(core, _NONE, _array(root.rows), _NONE, np.empty((3, *core.shape)))
        with linking():
            arguments = sample, _array(w), self._vectors, root.base.item(), metric, v
            return w.new_full((), smoothness(self._data(), *arguments))

    def _data(self) -> Data:
        return Data(self.model.samples, np.empty((2, self.model.classes)))

    def _take_steps(self, lrs: np.ndarray, deadline: float) -> None:
        position, count, period = 0, len(lrs), 2**62
        if self._work > _FOR_BLAS:
            period = 1
        elif self.recipe.metric == m.SKETCH and self._memory().get("step"):
            self._renew_sketch()
        elif self.recipe.estimate == m.MODELS:
            period = max(count, self.model.dim)
        for end in *sorted(self.marks(count)), count:
            while position < end:
                memory, start = self._memory(), position
                # Of torch's optimizers, SGD does not count its steps.
                if until_class := -int(memory.get("step", bool(memory))) % period:
                    stop = min(end, position + until_class)
                    position = self._by_kernel(memory, lrs, position, stop, deadline)
                if position == start:
                    self._step(position, lrs[position])
                    position += 1
                if clock.now() > deadline:
                    return
            if end < count:
                self.on_mark(end / count)

    def _memory(self) -> Memory:
        """The optimizer's state. torch's keep theirs by parameter, so it is laid end to end."""
        if self.recipe.rule != m.MOMENTUM:
            return self.optimizer.state.get(self.objective.params[0], {})
        params = self.objective.params
        states = [self.optimizer.state.get(p, {}) for p in params]
        memory = {name: value for name, value in states[0].items() if name == "step"}
        for name in states[0].keys() - {"step"}:
            pieces = (
                torch.zeros_like(p) + s.get(name, 0) for p, s in zip(params, states, strict=True)
            )
            memory[name] = flatten(list(pieces))
        return memory

    def _keep(self, memory: Memory) -> None:
        if self.recipe.rule != m.MOMENTUM:
            return
        params = self.objective.params
        for name, value in memory.items():
            pieces = [value.clone() for _ in params] if name == "step" else unflatten(value, params)
            for p, piece in zip(params, pieces, strict=True):
                if name in (state := self.optimizer.state[p]):
                    is_number = isinstance(state[name], float)
                    state[name] = float(piece.flatten()[0]) if is_number else piece

    @cached_property
    def _vectors(self) -> np.ndarray:
        vectors = np.zeros((m.ROWS, self.model.dim))
        vectors[[m.L2, m.L1, m.LOWER, m.UPPER]] = self.model.penalty
        return vectors

    @cached_property
    def _options(self) -> np.ndarray:
        model, options = self.model, self.optimizer.options
        numbers = np.zeros(1, m.NUMBERS)
        given = {"scale": 1.0, "base": 1.0, "strong_convexity": model.penalty.l2.max()}
        given |= {name: value for name, value in options.items() if value is not None}
        given |= dict(zip(("beta1", "beta2"), options.get("betas", (0, 0)), strict=True))
        given["proximal"] = model.size * (model.regularizer is not None)
        given["rounding"] = torch.finfo(self.objective.params[0].dtype).eps
        for name in (given := given | self.recipe._asdict()).keys() & m.FIELDS:
            numbers[name] = float(given[name])
        return numbers

    def _metric(self, arrays: dict[str, np.ndarray], state: Any) -> m.Metric:
        matrix = inverse = rows = gram = _NONE
        if self.recipe.metric == m.DENSE:
            matrix = arrays.get("matrix", arrays.get("sum", _NONE))
            inverse = arrays.get("inverse", arrays.get("sum_inverse", _NONE))
        elif self.recipe.metric == m.LIMITED:  # The kernel has no use for the class's triangle.
            rows = np.concatenate([arrays["changes"], arrays["moves"]])
            arrays["changes"], arrays["moves"] = np.split(rows, 2)
            gram = rows @ rows.T
            matrix = np.empty_like(gram)
        elif self.recipe.metric == m.SKETCH:
            values, rows = _array(self._memory()["eigenvalues"]), arrays["eigenvectors"]
            matrix, inverse = np.diag(values / values[-1] - 1), np.diag(values[-1] / values - 1)
            state["base"], gram = values[-1], np.eye(len(values))
        return m.Metric(matrix, inverse, rows, gram, np.empty((3, *matrix.shape)))

    def _draws(self, step: int, steps: int) -> np.ndarray:
        """The samples for the Hessians that SQN will ask for in these steps; none for all data."""
        hessians, picks = self.hessians, list[Any]()
        if self.recipe.sequel == m.AVERAGED_PAIR and hessians is not None:
            every = self.optimizer.options["update_every"]
            for _ in range(max(step // every, 1), (step + steps) // every):
                picks.append(self.objective.draw(hessians.size, hessians.generator())[0])
        return np.stack(picks) if picks and picks[0] is not None else np.empty((0, 0), np.int64)

    @cached_property
    def _work(self) -> float:
        """About how many operations a step takes."""
        model, state, options = self.model, self._options[0], self.optimizer.options
        rows = 3 * self.batching.sizes[0] + state["probability"] * self.objective.samples
        if self.hessians is not None and state["update_every"]:
            rows += self.hessians.size / state["update_every"]
        size = 2 * options.get("history_size", 0) + options.get("rank", 0)
        size = model.dim if self.recipe.metric == m.DENSE else size
        work = rows * model.classes * (model.x.entries_a_row + 30) + 10 * model.dim
        work += 4 * size * model.dim * (5 if state["proximal"] else 1)
        return work + size**3 * bool(state["delta"] or state["identity_bias"] * state["proximal"])

    @np.errstate(all="ignore")  # The runner reports a diverged run.
    def _by_kernel(
        self, memory: Memory, lrs: np.ndarray, first: int, stop: int, deadline: float
    ) -> int:
        """Take the steps up to ``stop``, or as far as it can. Returns the next one's position."""
        vectors, state = self._vectors, self._options.copy()[0]
        w, arrays = self.objective.current(), {}
        vectors[m.W] = w.numpy()
        for name, value in memory.items():
            if getattr(value, "ndim", 0) > 1:
                arrays[name] = _array(value)
            elif name in m.ROW_OF:
                vectors[m.ROW_OF[name]] = value.numpy()
            elif name in m.FIELDS:
                state[name] = value
        metric, data = self._metric(arrays, state), self._data()
        table = m.Table(
            arrays.get("table", arrays.get("gradients", _NONE)),
            arrays.get("points", _NONE),
            arrays.get("matrices", _NONE[None]),
        )
        plan, tosses = self._plan or self.batching.epoch(0), np.empty(len(lrs))
        position, stride = first, math.ceil(WORK_A_CALL / self._work)
        while position < stop:
            last, step = min(stop, position + stride), int(state["step"])
            if "probability" in self.optimizer.options:
                seed = self.optimizer.options["seed"]
                tosses[position:last] = coins(seed, range(step, step + last - position))
            epoch = m.Epoch(*plan, lrs, tosses, self._draws(step, last - position))
            state["drawn"] = 0
            with linking():
                position = run_steps(data, epoch, state, vectors, metric, table, position, last)
            if position < last or clock.now() > deadline:
                break

        for name, value in memory.items():
            if name in arrays:
                memory[name] = torch.from_numpy(arrays[name]).to(value.dtype)
            elif name in m.ROW_OF:
                memory[name] = torch.tensor(vectors[m.ROW_OF[name]], dtype=w.dtype, device=w.device)
            elif name in m.FIELDS:
                number = state[name].item()
                memory[name] = value.new_full((), number) if isinstance(value, Tensor) else number
        if "unseen" in memory:
            memory["unseen"] = memory["unseen"][position - first :]
        self._keep(memory)
        self.objective.assign(torch.from_numpy(vectors[m.W]).to(w.dtype))
        self.objective.count += int(state["evaluated"])
        self.steps += position - first
        self._set_lr(lrs[position - 1])
        return position
