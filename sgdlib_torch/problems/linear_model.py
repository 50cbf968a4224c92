"""A linear problem as its solvers see it: its derivatives in closed form."""

from collections.abc import Callable
from copy import copy
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..common.blas import plain_numpy
from ..common.caching import cached_property
from ..common.samples import stretches
from ..common.vectors import Product, by_rows
from ..kernels.threads import in_threads
from .blocks import CompiledBlock, DenseBlock
from .linear_data import LinearData, LinearOracle, Penalty, on_host
from .losses import Array, library
from .matrix import BLOCK, EVERY_SAMPLE, Survey, take
from .oracle import Evaluation, Picks

__all__ = ["LinearModel", "LinearOracle", "Pass", "Penalty", "on_host"]

#: The entries of dense data that is worth the kernels.
_HUGE = 2**24
#: The most Hessian products in one pass, each of which keeps margins for a block.
_TOGETHER = 32

#: Gives a vector for a block's positions and rows; sums that over the blocks of some samples.
Work = Callable[[slice, Any], Array]
Over = Callable[[Work, Picks], Array]


class Pass(NamedTuple):
    """An ``Evaluation`` in NumPy's arrays, after the point that it was made at."""

    w: np.ndarray
    loss: float
    grad: np.ndarray
    slopes: np.ndarray
    margins: np.ndarray


class LinearModel(LinearData):
    """On the CPU it computes in float64, by BLAS on dense rows and by kernels on sparse ones."""

    pure = True
    #: A pass that a solver made on the host, which spares the statistics the way through tensors.
    latest: Pass | None = None

    @cached_property
    def _entire(self) -> DenseBlock | None:
        """All the rows, if they are dense and too few to gain from blocks or threads."""
        n, d = self.x.shape
        if not (self.dense and self.on_cpu and n * (d + 4) <= 4 * BLOCK) or self._long:
            return None
        return DenseBlock(self.x.values.numpy().astype(np.float64, copy=False))

    @cached_property
    def _long(self) -> bool:
        """Whether the rows are long enough for the kernels to pay; if dense, for compiling too."""
        repeated = self.x.values.numel() * self.classes * (not self.loss.quadratic)
        return self.x.entries_a_row >= 50 and (not self.dense or repeated > _HUGE)

    @property
    def _fused(self) -> bool:
        """Whether a pass is one kernel's single sweep, whose loss is slower than NumPy's."""
        return self._long and self.classes == 1 and self.loss.kernel is not None

    @property
    def host(self) -> "LinearModel":
        """The model on the CPU. Unless it is there already, that copies the data."""
        return self if self.on_cpu else self._host  # Kept, self would outlive its run in a cycle.

    @cached_property
    def _host(self) -> "LinearModel":
        host = copy(self)
        host.x = self.x.map(lambda x: x.cpu().to(torch.promote_types(x.dtype, torch.float32)))
        host.on_cpu = True
        vars(host).pop("_entire", None)
        return host

    def on_columns(self, features: np.ndarray) -> "LinearModel":
        """The data term on some ascending features, on the CPU. The caller sets its ``penalty``."""
        part = copy(self)
        if len(features) == self.x.shape[1]:
            return part
        for name in "samples", "penalty", "latest", "_entire", "mean_row", "_long":
            vars(part).pop(name, None)
        part.x, part.memo = self.x.columns(features), {}
        part.survey = Survey(part.x, None if self.weights is None else self.weights[:, 0])
        part.shape = torch.Size([*self.shape[:-1], len(features)])
        part.size, part.dim = part.shape.numel(), part.shape.numel() + self.dim - self.size
        return part

    def _count(self, picks: Picks) -> int:
        return self.x.shape[0] if picks is None else len(picks)

    # On the CPU, with NumPy's arrays. Those for the samples have a row each.

    def times(self, v: np.ndarray) -> np.ndarray:
        """``x.v + b`` for each sample."""
        if self._entire:
            return self._times(self._entire, v)
        z = np.empty((self.classes, self.x.shape[0])).T
        return self.x.fill(z, lambda rows: self._times(rows, v), self.classes**0.7)

    def mean_of_rows(self, u: np.ndarray) -> np.ndarray:
        """The weighted mean of ``u x``, flat like w. For the slopes, it is the gradient."""
        u = u if self.weights is None else u * self.weights
        if self._entire:
            return self._spread(self._entire, u) / len(u)
        return self._on_host(lambda at, rows: self._spread(rows, u[at]), None) / len(u)

    @cached_property
    def mean_row(self) -> np.ndarray:
        """For one class, flat like w."""
        return self.mean_of_rows(np.ones((self.x.shape[0], 1)))

    def hessian_product(
        self, c: np.ndarray, picks: Picks = None
    ) -> Callable[[np.ndarray], np.ndarray]:
        """Products with the data term's Hessian, for the loss's ``curvature`` c."""
        shares = self._shares(picks)
        if self.classes > 1 or (self.dense and not self._fused):
            return lambda v: self._product(self._on_host, picks, c, shares, v)
        weighted = np.ascontiguousarray((c * shares)[:, 0])

        def product(v: np.ndarray) -> np.ndarray:
            of_intercept, out = self._by_kernel("hessian_product", picks, v, weighted)
            out[self.size :] = of_intercept
            return out

        return product

    def _products(self, c: np.ndarray, picks: Picks, vs: np.ndarray) -> np.ndarray:
        """``hessian_product`` for each row of ``vs``. One pass takes them all, as more classes."""
        count, shares = len(vs), np.broadcast_to(self._shares(picks), (len(c), 1))
        weights, biases = vs[:, : self.size].reshape(-1, self.x.shape[1]), vs[:, self.size :]

        def work(at: slice, rows: Any) -> np.ndarray:
            z = rows.times(weights).reshape(-1, count, self.classes)
            u = self.loss.times_curvature(c[at, None], z + biases if self.intercept else z)
            u *= shares[at, None]
            sums = rows.transposed_times(u.reshape(len(u), -1)).reshape(count, -1)
            return np.concatenate([sums, u.sum(0)], 1) if self.intercept else sums

        return self.x.sum_over_blocks(work, picks, len(weights) ** 0.7)

    def curvatures(self, known: Evaluation, picks: Picks = None) -> np.ndarray:
        y = self.targets if picks is None else self.targets[picks]
        return self.loss.curvature(on_host(known.margins), on_host(known.slopes), y)

    def _on_host(self, work: Work, picks: Picks) -> Any:
        if picks is None and self._entire:
            return work(slice(None), self._entire)

        def compiled(at: slice, rows: Any) -> Array:
            return work(at, CompiledBlock(rows.values))

        few = self.dense and self._long and 1 < self.classes <= 16
        return self.x.sum_over_blocks(compiled if few else work, picks, self.classes**0.7)

    def _shares(self, picks: Picks) -> Any:
        if picks is None:
            return self.shares
        return (1.0 if self.weights is None else self.weights[picks]) / len(picks)

    def _by_kernel(
        self, name: str, picks: Picks, v: np.ndarray, *more: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """A kernel for one class, run on every thread: the sums of its results and its outputs."""
        from ..kernels import passes

        weights, (bias,) = self.split(v, copy=False)
        chosen = EVERY_SAMPLE if picks is None else picks

        def work(start: int, stop: int) -> tuple[float, np.ndarray]:
            out = np.zeros(self.dim + 8)  # Padded apart from other threads'.
            arguments = self.samples, chosen, start, stop, weights, bias, out[None], *more
            return getattr(passes, name)(*arguments), out

        (total, out), *others = in_threads(work, self.x.cuts(self._count(picks)))
        for number, vector in others:
            total += number
            out += vector
        return total, out[: self.dim]

    # Over blocks of rows, with NumPy's arrays or with tensors on any device.

    def _times(self, rows: Any, v: Array) -> Array:
        z = rows.times(v[: self.size].reshape(self.classes, -1))
        return z + v[self.size :] if self.intercept else z

    def _spread(self, rows: Any, u: Array, *more: Array) -> Array:
        """The sum of ``u x``, flat like w, with any more vectors at its end."""
        sums, more = rows.transposed_times(u).ravel(), (u.sum(0), *more) if self.intercept else more
        return library(u).concatenate((sums, *more)) if more else sums

    def _product(self, over: Over, picks: Picks, c: Array, shares: Array, v: Array) -> Array:
        even = isinstance(shares, float)

        def work(at: slice, rows: Any) -> Array:
            u = self.loss.times_curvature(c[at], self._times(rows, v))
            return self._spread(rows, u if even else u * shares[at])

        return over(work, picks) * (shares if even else 1)

    def _evaluate(
        self, over: Over, picks: Picks, w: Array, y: Array, shares: Array, offsets: Array
    ) -> tuple[Array, Array, Array, Array]:
        """A block is read twice while it is in the cache, so this is one pass over memory."""
        # Class after class in memory, which makes a softmax's sums over classes quick.
        slopes, margins = (
            library(w).empty((2, self.classes, len(y)), dtype=w.dtype, device=w.device).mT
        )
        even = isinstance(shares, float)
        at_zero = isinstance(w, np.ndarray) and not np.count_nonzero(w)

        def work(at: slice, rows: Any) -> Array:
            z = margins[at]
            z[:] = 0 if at_zero else self._times(rows, w)
            if offsets is not None:
                z += offsets[at]
            values, u = self.loss.terms(z, y[at])
            slopes[at] = u
            if not even:
                values, u = shares[at] * values, shares[at] * u
            return self._spread(rows, u, values.sum(0))

        means = over(work, picks) * (shares if even else 1)
        return means[-1], means[:-1], slopes, margins

    def _in_torch(self, work: Work, picks: Picks) -> Tensor:
        chunks = (slice(*ends) for ends in stretches(self._count(picks), self.problem.chunk_size))
        return reduce(
            add, (work(at, self.x.take(at if picks is None else picks[at])) for at in chunks)
        )

    def _picked(self, picks: Picks) -> tuple[Array, Array, Array]:
        """The targets, shares and offsets of some samples, as tensors."""
        y, weights, offsets = (
            c if c is None or picks is None else take(c, picks) for c in self.per_sample
        )
        return y, (1.0 if weights is None else weights) / self._count(picks), offsets

    def evaluate_in_torch(self, w: Tensor, picks: Picks) -> Evaluation:
        w = w.to(self.x.values.dtype)  # An optimizer widens parameters of half precision.
        return Evaluation(*self._evaluate(self._in_torch, picks, w, *self._picked(picks)))

    def product_in_torch(self, known: Evaluation, picks: Picks) -> Product:
        y, shares, _ = self._picked(picks)
        c = self.loss.curvature(known.margins, known.slopes, y)
        return self._tensor_product(picks, c, shares)

    def _tensor_product(self, picks: Picks, c: Tensor, shares: Array) -> Product:
        product = partial(self._product, self._in_torch, picks, c, shares)
        return by_rows(lambda v: product(v.to(c.dtype)).to(v.dtype))

    # What every oracle has.

    def evaluate(self, w: Tensor, picks: Picks) -> Evaluation:
        if not self.on_cpu:
            return self.evaluate_in_torch(w, picks)
        _, loss, grad, slopes, z = self.pass_at(on_host(w), picks)
        arrays = np.array(loss), grad, slopes, z
        found = Evaluation(*map(torch.from_numpy, arrays))
        return found if w.dtype is torch.float64 else found._replace(grad=found.grad.to(w.dtype))

    def recalled(self, v: np.ndarray) -> Pass | None:
        """The ``latest`` pass, if it was made at v."""
        latest = self.latest
        return latest if latest is not None and not np.count_nonzero(latest.w != v) else None

    @plain_numpy
    def pass_at(self, v: np.ndarray, picks: Picks = None) -> Pass:
        """``evaluate``, on the CPU."""
        y, offsets = self.targets, self.offsets
        if picks is not None:
            y, offsets = y[picks], None if offsets is None else offsets[picks]
        shares = self._shares(picks)
        if picks is None and self._entire:
            z = self.times(v) if np.count_nonzero(v) else np.zeros((self.classes, len(y))).T
            z = z if offsets is None else z + offsets
            values, slopes = self.loss.terms(z, y)
            loss, grad = self.mean(values), self.mean_of_rows(slopes)
        elif self._fused:
            slopes, z = np.empty((2, len(y), 1))
            total, sums = self._by_kernel("loss_and_gradient", picks, v, slopes, z)
            loss, grad, z = total / len(y), sums / len(y), z if offsets is None else z + offsets
            grad[self.size :] = (slopes * shares).sum()
        else:
            loss, grad, slopes, z = self._evaluate(self._on_host, picks, v, y, shares, offsets)
        return Pass(v, float(loss), grad, slopes, z)

    def hessian(self, w: Tensor, picks: Picks, known: Evaluation | None = None) -> Product:
        known = known or self.evaluate(w, picks)
        if not self.on_cpu:
            return self.product_in_torch(known, picks)
        return self.for_tensors(self.curvatures(known, picks), picks)

    def for_tensors(self, c: np.ndarray, picks: Picks) -> Product:
        """``hessian_product``, for tensors on the model's device."""
        if not self.on_cpu:
            there = torch.from_numpy(c).to(self.x.values.dtype).to(self.x.values.device)
            return self._tensor_product(picks, there, self._picked(picks)[1])
        product = plain_numpy(self.hessian_product(c, picks))

        def on_host_product(v: Tensor) -> Tensor:
            x = on_host(v)
            if x.ndim == 1:
                return torch.from_numpy(product(x)).to(v.dtype)
            parts = (self._products(c, picks, x[a:b]) for a, b in stretches(len(x), _TOGETHER))
            return torch.from_numpy(np.concatenate([*parts])).to(v.dtype)

        return on_host_product
