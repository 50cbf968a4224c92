"""What solvers see of a problem: its terms as functions of a flat vector, and their derivatives."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.modules import buffers_kept, seeded
from ..common.samples import stretches
from ..common.vectors import (
    Product,
    autograd_product,
    differenced_product,
    filled,
    flatten,
    unflatten,
)

if TYPE_CHECKING:
    from .base import Problem

#: Indices of samples, on the host; None is all of them.
Picks = np.ndarray | None


class Evaluation(NamedTuple):
    loss: Tensor
    grad: Tensor
    #: For a linear problem, the loss's unweighted derivatives in each sample's margins.
    slopes: Tensor | None = None
    margins: Tensor | None = None


def indices_of(picks: Picks, samples: int) -> Tensor:
    if picks is None:
        return torch.arange(samples, device="cpu")
    return torch.as_tensor(picks, device="cpu")


def nearby(w: Tensor, distance: float) -> Tensor:
    """A point near w with no symmetry, the same on every machine."""
    return w + torch.from_numpy(distance * np.cos(np.arange(len(w)))).to(w.dtype).to(w.device)


def oracle_of(problem: "Problem") -> "Oracle":
    """The best that the problem has, once it is clear that solvers would see all of it."""
    problem._check_overrides()
    return problem._oracle()


class Oracle:
    """Works for any problem. Large sets of samples go through in chunks of bounded memory.

    The L2 term is left to the caller, as ``decay``, unless the problem has its own ``forward``.
    """

    #: Whether an evaluation depends on nothing but w, and so may be reused.
    pure = False
    #: The mean of the samples' weights as they were given, by which shards are weighed.
    mean_weight = 1.0
    #: Fused attention, EmbeddingBag and cuDNN's RNNs have none, so their gradients are differenced.
    _has_second_derivative = True

    def __init__(self, problem: "Problem") -> None:
        self.problem = problem
        self.params = problem._trainable()
        own_forward = problem._overrides("forward")
        self._data_loss = problem if own_forward else problem.loss
        self.l2 = 0.0 if own_forward else problem.l2
        penalized = set(problem.penalized())
        self.penalized = [p in penalized for p in self.params]
        #: The weight decay of a penalized parameter: a number, or a tensor that broadcasts.
        self.weight_decay: Any = self.l2
        if self.l2 and problem._l2_factors is not None:
            self.weight_decay = self.l2 * problem._l2_factors
        self.vector, self.ridge_of = problem._vector, problem._ridge
        self.private_data, self.test_samples = problem._private_data, problem._test_samples
        self.picks, self.penalty_weights = problem._picks, problem._l2_factors

    @cached_property
    def decay(self) -> float | Tensor:
        """The weight decay of each coordinate."""
        if not self.l2 or (all(self.penalized) and isinstance(self.weight_decay, float)):
            return self.l2
        pairs = zip(self.params, self.penalized, strict=True)
        return flatten([torch.zeros_like(p) + (self.weight_decay if on else 0) for p, on in pairs])

    def current(self) -> Tensor:
        """A copy of the module's parameters."""
        return self.problem._current()

    def origin(self, own: Tensor) -> Tensor:
        """The point whose gradient and cost are the yardstick, given the module's parameters."""
        return own

    def pieces(self, w: Tensor) -> list[Tensor]:
        """Views of the penalized parts of w."""
        return list(compress(unflatten(w, self.params), self.penalized))

    def ridge(self, w: Tensor) -> Tensor:
        return w.new_zeros(()) + self.ridge_of(self.pieces(w))

    def nonsmooth(self, w: Tensor) -> Tensor:
        regularizer = self.problem.regularizer
        pieces = [] if regularizer is None else self.pieces(w)
        return sum((regularizer.value(x) for x in pieces), w.new_zeros(()))

    @contextmanager
    def at(self, w: Tensor) -> Iterator[None]:
        """Lend the module the parameters w, and leave no trace of what happens meanwhile."""
        own = [p.data for p in self.params]
        try:
            for p, piece in zip(self.params, unflatten(w.detach(), self.params), strict=True):
                p.data = piece.to(p.dtype)
            with buffers_kept(self.problem):
                yield
        finally:
            for p, data in zip(self.params, own, strict=True):
                p.data = data

    @contextmanager
    def _differentiable_at(self, w: Tensor) -> Iterator[None]:
        """``at``, with autograd on. Inference mode would make every loss look like a constant."""
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            self.at(w.clone() if w.is_inference() else w),
        ):
            yield

    def _chunk_losses(self, picks: Picks, whole: bool = False) -> Iterator[Tensor]:
        """Terms that sum to the mean loss."""
        indices = indices_of(picks, self.problem.samples)
        longest = len(indices) if whole else self.problem.chunk_size
        for start, stop in stretches(len(indices), longest):
            loss = self._data_loss(indices[start:stop])
            if not isinstance(loss, Tensor) or loss.numel() != 1:
                raise ValueError(
                    f"{type(self.problem).__name__}.loss must return the mean over the samples as "
                    "a tensor of one number. Call .mean() on it."
                )
            share = (stop - start) / len(indices)
            yield loss.reshape(()) if share == 1 else loss.reshape(()) * share

    def evaluate(self, w: Tensor, picks: Picks) -> Evaluation:
        with self._differentiable_at(w):
            total, grad, attached = w.new_zeros(()), torch.zeros_like(w), False
            for loss in self._chunk_losses(picks):
                total = total + loss.detach()
                if loss.requires_grad:
                    attached = True
                    grads = torch.autograd.grad(loss, self.params, allow_unused=True)
                    grad += flatten(filled(grads, self.params))
        if picks is None and not attached and self._varies(w, total):
            raise ValueError(
                f"{type(self.problem).__name__}.loss is cut off from autograd. Compute it from the "
                "parameters with torch's operations, without detach, item or NumPy."
            )
        return Evaluation(total, grad)

    def _varies(self, w: Tensor, loss: Tensor) -> bool:
        """Whether a loss with no gradient is more than a constant."""
        with self._differentiable_at(nearby(w, 0.1)):
            terms = list(self._chunk_losses(None))
        return not any(term.requires_grad for term in terms) and bool(sum(terms) != loss)

    def backward(self, picks: Picks) -> Tensor:
        """A training step's evaluation: at the module's own parameters, into their ``.grad``."""
        for p in self.params:
            p.grad = None
        losses = []
        for loss in self._chunk_losses(picks, whole=picks is not None):
            if loss.requires_grad:
                loss.backward()
            losses.append(loss.detach())
        return losses[0] if len(losses) == 1 else torch.stack(losses).sum()

    def hessian(self, w: Tensor, picks: Picks, known: Evaluation | None = None) -> Product:
        """Products with the Hessian at w. ``known`` is the evaluation there, if there is one."""
        # The seed follows the global generator without drawing from it.
        follower = torch.default_generator.clone_state()
        seed = int(torch.randint(2**62, (), generator=follower, device="cpu"))

        # Every product must see the same dropout masks, or it would be of another matrix.
        def grad(u: Tensor) -> Tensor:
            with seeded(seed, w.device):
                return self.evaluate(u, picks).grad

        def exact(v: Tensor) -> Tensor:
            with self._differentiable_at(w), seeded(seed, w.device):
                total, v = torch.zeros_like(v), v.clone() if v.is_inference() else v
                for loss in self._chunk_losses(picks):
                    if loss.requires_grad:
                        total += autograd_product(loss, self.params)(v)
            return total

        def product(v: Tensor) -> Tensor:
            # An error that is the loss's own comes again from its gradient.
            with suppress(RuntimeError):
                if self._has_second_derivative:
                    return exact(v)
            self._has_second_derivative = False
            eps = max(torch.finfo(p.dtype).eps for p in self.params)
            return differenced_product(grad, w, eps)(v)

        return product
