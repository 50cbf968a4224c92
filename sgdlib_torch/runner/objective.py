"""A problem as one run sees it: summed over ranks, with its work counted."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..optim.curvature import Product
from ..optim.space import filled, flatten, unflatten
from ..problems import Problem
from ..problems.linear import Classifier, LinearProblem
from ..problems.model import evaluating
from ..problems.oracle import Evaluation, Picks, seeded
from .team import Team

if TYPE_CHECKING:
    from ..problems.closed_form import ClosedForm


def check_problem(problem: Problem) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"The problem must be a Problem, not {type(problem).__name__}. Wrap a model as "
            "ModelProblem(model, loss_fn, dataset)."
        )
    if not getattr(problem, "samples", 0) >= 1:
        raise ValueError(
            f"{type(problem).__name__} must set `samples` to the number of terms in its sum."
        )


def align(problem: Problem, team: Team) -> None:
    """Give every shard the same classes, and check that they are shards of one problem."""
    if isinstance(problem, Classifier) and (problem._provisional or team.size > 1):
        labels = team.gather(np.unique(problem._y_train))
        if len({part.dtype.kind in "US" for part in labels}) > 1:
            raise ValueError("Some ranks have text labels and some numbers. Give all one type.")
        with team.together():
            problem._set_classes(np.unique(np.concatenate(labels)))
    if team.size > 1:
        kinds = team.gather(
            f"{type(problem).__name__} with {problem.dim} parameters "
            f"in {problem._current().dtype}, l2={problem.l2}, "
            f"regularizer={type(problem.regularizer).__name__}({problem.l1})"
        )
        if len(set(kinds)) > 1:
            raise ValueError(
                "The ranks hold different problems. Only their samples may differ:\n"
                + "\n".join(f"  rank {rank}: {kind}" for rank, kind in enumerate(kinds))
            )


@dataclass
class _Pass:
    w: Tensor
    evaluation: Evaluation
    seconds: float


class Objective:
    """The mean data loss. The latest full pass is kept, since statistics and solver share it.

    Attributes:
        count: The per-sample gradients and Hessian products that the solver has asked for.
        owed: Seconds that statistics spent on passes that the solver then used.
        paid: Whether the solver has used the latest pass.
    """

    def __init__(self, problem: Problem, team: Team) -> None:
        self.problem, self.team, self.oracle = problem, team, problem._oracle()
        self.params = self.oracle.params
        weight = problem._mean_weight if isinstance(problem, LinearProblem) else 1.0
        self.shards, weights = zip(*team.gather((int(problem.samples), weight)), strict=True)
        self.samples = sum(self.shards)
        # A shard scales its sample weights to a mean of 1, and this restores the global scale.
        self.tilt = float(weight * self.samples / np.dot(self.shards, weights))
        self.share = self.tilt * problem.samples / self.samples
        self.count, self.owed, self.paid = 0, 0.0, False
        self._latest: _Pass | None = None

    @property
    def linear(self) -> "ClosedForm | None":
        """The closed forms, if the problem is exactly one of the linear ones."""
        return self.oracle if self.oracle.pure else None  # type: ignore[return-value]

    def _summed(self, local: Evaluation, share: float) -> Evaluation:
        if self.team.size == 1:
            return local
        total = self.team.sum(torch.cat([local.grad.double(), local.loss.double()[None]]) * share)
        return Evaluation(total[-1], total[:-1].to(local.grad.dtype), local.slopes)

    def measure(self, w: Tensor) -> Evaluation:
        """A full pass that is not the solver's work."""
        if not self.oracle.pure:
            with self.steady(w):
                return self._summed(self.oracle.evaluate(w, None), self.share)
        # On a GPU the comparison would be a read from the device, so nothing is reused there.
        if self._latest is None or not (w.is_cpu and self._latest.w.equal(w)):
            self._latest = None
            start = time.perf_counter()
            evaluation = self._summed(self.oracle.evaluate(w, None), self.share)
            self._latest, self.paid = _Pass(w, evaluation, time.perf_counter() - start), False
        return self._latest.evaluation

    @contextmanager
    def steady(self, w: Tensor) -> Iterator[None]:
        """Make a model a fixed function for the block: no dropout, and no random numbers spent."""
        with evaluating(self.problem), seeded(0, w.device):
            yield

    def full(self, w: Tensor, count_repeats: bool = True) -> Evaluation:
        """A full pass for the solver of a linear problem."""
        before = self._latest
        evaluation = self.measure(w)
        if self._latest is before and before is not None and not self.paid:
            self.owed += before.seconds
        if count_repeats or not self.paid:
            self.count += self.samples
        self.paid = True
        return evaluation

    def backward(self, picks: Picks, size: int, count_repeats: bool = True) -> Tensor:
        """Leave in ``.grad`` the gradient of ``size`` samples, of which this rank has ``picks``."""
        params = self.params
        share = self.share if picks is None else self.tilt * len(picks) / size
        if picks is None and self.oracle.pure:
            loss, grad, _ = self.full(self.current(), count_repeats)
            grad = grad.clone()  # An optimizer may write to .grad.
        else:
            self.count += size
            if picks is not None and not len(picks):
                w = self.current()
                local = Evaluation(w.new_zeros(()), torch.zeros_like(w))
            elif self.oracle.pure:
                local = self.oracle.evaluate(self.current(), picks)
            else:
                loss = self.oracle.backward(picks)
                if self.team.size == 1:
                    return loss
                local = Evaluation(loss, flatten(filled([p.grad for p in params], params)))
            loss, grad, _ = self._summed(local, share)
        for p, piece in zip(params, unflatten(grad, params), strict=True):
            p.grad = piece.to(p.dtype)
        return loss

    def current(self) -> Tensor:
        return flatten([p.detach() for p in self.params])

    def assign(self, w: Tensor) -> None:
        with torch.no_grad():
            torch._foreach_copy_(self.params, unflatten(w, self.params))

    def draw(self, size: int, generator: np.random.Generator) -> tuple[Picks, int]:
        """This rank's part of a random sample of about ``size``, and the sample's exact size."""
        if size >= self.samples:
            return None, self.samples
        parts = [-(-size * shard // self.samples) for shard in self.shards]
        return generator.choice(self.problem.samples, parts[self.team.rank], replace=False), sum(
            parts
        )

    def hessian(self, w: Tensor, picks: Picks) -> Product:
        """Products with the Hessian on a sample from ``draw``."""
        known = self.measure(w) if picks is None and self.oracle.pure else None
        local = self.oracle.hessian(w, picks, known)
        return local if self.team.size == 1 else lambda v: self.team.sum(local(v) * self.share)
