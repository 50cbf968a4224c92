"""Second-order information: Hessian products, and the pairs and sketches made from them."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...common.checks import require_memory
from ...common.vectors import Product
from ..core.evaluation import Batch
from .factors import Centred
from .matrices import LowRank, identity
from .metrics import LimitedBFGS
from .part import Memory, Part

if TYPE_CHECKING:
    from ..base import HessianOptimizer


def require_hessian_memory(w: Tensor) -> None:
    what = f"The Hessian of {len(w):,} parameters"
    require_memory(4 * len(w) ** 2, w, what, "Use Newton-CG or L-BFGS.")


class Hessians:
    """A source of the data term's Hessian. The runner passes one as ``hessian_loss``."""

    #: For a softmax, each class's coordinates as a row. ``approximation`` may then return a stack
    #: of diagonal blocks, one for each class or one for all; a ``Centred`` is one for all.
    blocks: Tensor | None = None
    #: What the next ``approximation`` would cost, in full gradients.
    cost = 0.0
    #: A method may ask for samples this many times as large as at first.
    growth = 1.0

    def sample(self, w: Tensor, like_batch: bool = False) -> Product:
        """Products on a fresh sample; with ``like_batch``, on one of the size of a step's."""
        raise NotImplementedError

    def approximation(self, w: Tensor) -> Tensor | Centred:
        """The Hessian on a fresh sample, as a matrix unless that is too large."""
        require_hessian_memory(w)
        return self.sample(w)(identity(len(w), w))


class AveragedPairs(Part):
    """SQN's pairs: s joins two averages of ``update_every`` iterates; y is a Hessian times s."""

    optimizer: "HessianOptimizer"

    def init(self, w: Tensor) -> Memory:
        return {"iterate_sum": torch.zeros_like(w), "average": torch.zeros_like(w)}

    def observe(self, w: Tensor, batch: Batch) -> None:
        memory, every = self.memory, self.options["update_every"]
        memory["iterate_sum"] = memory["iterate_sum"] + w
        seen = memory["step"] + 1
        if seen % every:
            return
        average = memory["iterate_sum"] / every
        if seen > every:
            s = average - memory["average"]
            LimitedBFGS(self.optimizer).add(s, self.optimizer.hessian(average, batch)(s), average)
        memory.update(average=average, iterate_sum=torch.zeros_like(w))


def gaussian_rows(count: int, like: Tensor, seed: int) -> Tensor:
    """Random rows that are the same on every device and rank, and leave torch's generator alone."""
    generator = torch.Generator().manual_seed(seed)
    rows = torch.randn(count, len(like), generator=generator, dtype=like.dtype, device="cpu")
    return rows.to(like.device)


def _orthonormal(rows: Tensor) -> Tensor:
    return torch.linalg.qr(rows.T).Q.T


def _eigenpairs(small: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues from the largest down, and eigenvectors as rows. NaN counts as 0."""
    values, vectors = torch.linalg.eigh(((small + small.T) / 2).nan_to_num(0.0, 0.0, 0.0))
    return values.flip(0), vectors.T.flip(0)


def subspace_iteration(product: Product, w: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """The ``count`` leading eigenpairs, from products alone (Halko, Martinsson and Tropp, 2011)."""
    basis = _orthonormal(gaussian_rows(min(count + 10, len(w)), w, seed))
    for _ in range(3 if len(basis) < len(w) else 0):
        basis = _orthonormal(product(basis))
    values, vectors = _eigenpairs(product(basis) @ basis.T)
    return values[:count], vectors[:count] @ basis


def nystrom(product: Product, w: Tensor, count: int, seed: int) -> tuple[Tensor, Tensor]:
    """The eigenpairs of the Nystrom approximation ``H Q (Q' H Q)^+ Q' H``, for a random Q."""
    basis = _orthonormal(gaussian_rows(count, w, seed))
    sketch = product(basis).nan_to_num(0.0, 0.0, 0.0)
    values, vectors = _eigenpairs(sketch @ basis.T)
    kept = values > values[0].abs() * len(values) * torch.finfo(w.dtype).eps
    root = torch.where(kept, values.rsqrt(), 0.0)[:, None] * (vectors @ sketch)
    _, singular, rows = torch.linalg.svd(root, full_matrices=False)
    return singular.square(), rows


class LowRankHessian(Part):
    """A metric that keeps a Hessian's top ``rank`` eigenvalues and raises the rest to the next."""

    optimizer: "HessianOptimizer"

    def init(self, w: Tensor) -> Memory:
        count = min(self.options["rank"] + 1, len(w))
        what = f"A sketch of rank {count - 1} on {len(w):,} parameters"
        require_memory(4 * (count + 10) * len(w), w, what, "Lower rank, or use SVRG.")
        return {"eigenvalues": w.new_ones(count), "eigenvectors": w.new_zeros(count, len(w))}

    def refresh(
        self, w: Tensor, batch: Batch, sketch: Callable[..., tuple[Tensor, Tensor]]
    ) -> None:
        """Sketch a fresh sample's Hessian. One that shows no curvature leaves the metric as is."""
        memory = self.memory
        count = len(memory["eigenvalues"])
        values, vectors = sketch(self.optimizer.hessian(w, batch), w, count, memory["step"])
        usable = (values[0] > 0) & vectors.isfinite().all()
        floor = values[0] * max(1e-8, 100 * torch.finfo(w.dtype).eps)
        values = values.clamp(min=floor) + self.options["delta"]
        memory["eigenvalues"] = torch.where(usable, values, memory["eigenvalues"])
        memory["eigenvectors"] = torch.where(usable, vectors.contiguous(), memory["eigenvectors"])

    def power(self, exponent: float) -> LowRank:
        values = self.memory["eigenvalues"] ** exponent
        core = (values / values[-1] - 1).diag()
        return LowRank(values[-1], self.memory["eigenvectors"], core, identity(len(core), core))

    def solve(self, v: Tensor) -> Tensor:
        return self.power(-1) @ v

    def matrix(self) -> LowRank:
        return self.power(1)


def largest_eigenvalue(product: Product, w: Tensor, seed: int, iterations: int = 10) -> Tensor:
    """The largest eigenvalue in magnitude, by the power method, which errs low."""
    v = gaussian_rows(1, w, seed)[0]
    length = torch.linalg.vector_norm(v)
    for _ in range(iterations):
        v = product((v / length).nan_to_num(0.0, 0.0, 0.0))
        length = torch.linalg.vector_norm(v)
    return length
