"""Newton's method, with the system solved by conjugate gradients or on a sample."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .base import Params
from .curvature import HessianOptimizer, Product
from .evaluation import Batch
from .matrices import Dense
from .metrics import Explicit, LimitedBFGS
from .parts import Memory
from .space import Scalar, Space
from .steps import descend, search_line


def conjugate_gradients(product: Product, b: Tensor, tolerance: float, iterations: int) -> Tensor:
    """Solve ``H x = b`` to a relative residual. Stops at a direction of no positive curvature."""
    x, residual, direction = torch.zeros_like(b), b, b
    square = float(b.dot(b))
    goal = tolerance**2 * square
    for k in range(iterations):
        if not square > goal:
            break
        curved = product(direction)
        curvature = float(direction.dot(curved))
        if not curvature > 0:
            return x if k else b * (square / -curvature if curvature < 0 else 1.0)
        x = x.add(direction, alpha=square / curvature)
        residual = residual.add(curved, alpha=-square / curvature)
        square, previous = float(residual.dot(residual)), square
        direction = residual.add(direction, alpha=square / previous)
    return x


class _Truncated(NamedTuple):
    """The Hessian as a metric, inverted only as far as the tolerance asks."""

    product: Product
    tolerance: float
    iterations: int

    def solve(self, v: Tensor) -> Tensor:
        return conjugate_gradients(self.product, v, self.tolerance, self.iterations)

    def matrix(self) -> Dense:
        raise NotImplementedError("Only a prox needs the matrix, and Newton-CG takes none.")


class NewtonCG(HessianOptimizer):
    """Line-search Newton-CG (Nocedal and Wright, 2006, algorithm 7.1), for smooth problems.

    Up to ``max_cg_iter`` products solve the Newton system, more exactly as the gradient falls.
    """

    full_batch = True
    smooth_only = True
    needs_closure = True

    def __init__(
        self, params: Params, lr: Scalar = 1.0, *, max_cg_iter: int = 200, **common: Any
    ) -> None:
        super().__init__(params, lr, defaults={"max_cg_iter": max_cg_iter}, **common)

    def init(self, w: Tensor) -> Memory:
        return {"largest_norm": 0.0}

    def update(self, w: Tensor, batch: Batch) -> Tensor:
        g = batch.grad(w)
        norm = float(g.norm())
        if not 0 < norm < math.inf:
            return w
        largest = self.memory["largest_norm"] = max(norm, self.memory["largest_norm"])
        tolerance = min(0.5, math.sqrt(norm / largest))
        newton = _Truncated(self.hessian(w, batch), tolerance, self.options["max_cg_iter"])
        return search_line(batch, w, self.descend(w, g, newton), extend=True)


def damped_cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor after the least of some boosts to the diagonal that makes one exist.

    The boost is relative to each entry, so the scale of a feature does not matter. The least is
    well above rounding, which would otherwise move the iterate along a null space.
    """
    matrix = matrix.nan_to_num_(0.0, 0.0, 0.0)
    diagonal = matrix.diagonal(dim1=-2, dim2=-1)
    original, boost = diagonal.clone(), torch.finfo(matrix.dtype).eps ** 0.75
    size = original.abs()
    size = torch.where(size > 0, size, size.max() if size.max() > 0 else 1.0)
    while boost < 1e30:
        diagonal.copy_(original + boost * size)
        factor, failed = torch.linalg.cholesky_ex(matrix)
        if not failed.any():
            return factor
        boost *= 10
    return size.sqrt().diag_embed()


def _cholesky_solve(factor: Tensor, columns: Tensor) -> Tensor:
    """As ``torch.cholesky_solve``, which copies the factor."""
    half = torch.linalg.solve_triangular(factor, columns, upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)


class _Sampled(NamedTuple):
    """A sampled Hessian, held as its Cholesky factors or a diagonal's root, corrected by L-BFGS."""

    factor: Tensor
    blocks: Tensor | None
    decay: Scalar
    history: LimitedBFGS
    scale: float

    def seed(self, v: Tensor) -> Tensor:
        if self.factor.ndim == 1:
            return self.scale * v / self.factor.square()
        if self.factor.ndim == 2:
            return self.scale * _cholesky_solve(self.factor, v[:, None])[:, 0]
        # What all classes have in common does not change a softmax: its curvature is the decay.
        rows, decay = v[self.blocks], torch.as_tensor(self.decay).to(v)
        common = rows.mean(0)
        columns = (rows - common).view(len(self.factor), -1, len(common)).mT
        solved = _cholesky_solve(self.factor, columns).mT.reshape(rows.shape)
        solved = solved - solved.mean(0) + torch.where(decay > 0, common / decay, 0.0)
        return self.scale * torch.empty_like(v).index_put_((self.blocks,), solved)

    def solve(self, v: Tensor) -> Tensor:
        return self.history.solve(v, self.seed)

    def matrix(self) -> Dense:
        return Dense(self.factor @ self.factor.T)


class SubsampledNewton(HessianOptimizer):
    """Newton's method with the full gradient and a sampled Hessian (Roosta and Mahoney, 2019).

    The Hessian is factored once and reused: L-BFGS on the exact gradients corrects it, and it is
    sampled anew when ``update_every`` steps have passed and progress is slow. With a prox the step
    is proximal Newton's (Lee, Sun and Saunders, 2014). A line search guards every step.
    """

    full_batch = True
    needs_closure = True
    parts = (LimitedBFGS,)

    def __init__(
        self,
        params: Params,
        lr: Scalar = 1.0,
        *,
        update_every: int = 1,
        history_size: int = 20,
        **common: Any,
    ) -> None:
        own = {"update_every": update_every, "history_size": history_size}
        super().__init__(params, lr, defaults=own, **common)

    def init(self, w: Tensor) -> Memory:
        # The factor's shape depends on the source of Hessians, so it has no placeholder.
        return {"factor": None, "age": 0, "scale": 1.0, "progress": 0.0, "slow": True}

    def update(self, w: Tensor, batch: Batch) -> Tensor:
        memory, space, g = self.memory, batch.visit.space, batch.grad(w)
        history, source = LimitedBFGS(self), self.hessians(batch)
        patience = max(self.options["update_every"], source.cost / 2)
        if memory["factor"] is None or (memory["slow"] and memory["age"] >= patience):
            memory.update(history.init(w), factor=self._factor(w, batch), age=0, scale=1.0)
        decay = self._decay(batch, memory["factor"])
        metric = _Sampled(memory["factor"], source.blocks, decay, history, memory["scale"])
        target = self.descend(w, g, metric) if space.smooth else _prox_newton(space, w, g, metric)
        w_next = search_line(batch, w, target, extend=space.smooth)

        s, y = w_next - w, batch.grad(w_next) - g
        progress = float(s.dot(y))
        if space.smooth and progress > 0:
            history.add(s, y, w)
            expected = float(y.dot(metric.seed(y)))
            memory["scale"] *= progress / expected if 0 < expected < math.inf else 1.0
        slow = not 0 < progress < 0.02 * memory["progress"]
        memory.update(age=memory["age"] + 1, progress=progress, slow=slow)
        return w_next

    def _decay(self, batch: Batch, hessian: Tensor) -> Scalar:
        """The weight decay along the diagonal of the Hessian, or of each of its blocks."""
        decay, blocks = batch.visit.weight_decay, self.hessians(batch).blocks
        if blocks is not None and hessian.ndim == 3 and isinstance(decay, Tensor):
            return decay[blocks[0]]
        return decay

    def _factor(self, w: Tensor, batch: Batch) -> Tensor:
        hessian = self.hessians(batch).approximation(w)
        decay = self._decay(batch, hessian)
        if hessian.ndim == 1:
            diagonal = hessian + decay
            return torch.where(diagonal > 0, diagonal, 1.0).sqrt().to(w.dtype)
        hessian.diagonal(dim1=-2, dim2=-1).add_(decay)
        return damped_cholesky(hessian).to(w.dtype)


def _prox_newton(space: Space, w: Tensor, g: Tensor, metric: _Sampled) -> Tensor:
    """Minimise the quadratic model plus the regularizer, in restarted rounds."""
    matrix = metric.matrix()
    fixed = Explicit(matrix, matrix)
    lr = space.option("lr")
    u, first = w, math.inf
    for _ in range(40):
        pull = matrix @ (u - w)
        slope = g + torch.where(torch.as_tensor(lr > 0, device=w.device), pull / lr, 0.0)
        u, previous = descend(space, u, slope, fixed, iterations=25), u
        move = float((u - previous).dot(matrix @ (u - previous)))
        first = move if first == math.inf else first
        if not move > 1e-4 * first:
            break
    return u
