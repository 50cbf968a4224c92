"""The base class of every problem, and the functions of Kasai's paper."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .. import prox as operators
from ..common.checks import NON_NEGATIVE, check, require_memory
from ..common.keywords import checked_keywords
from ..common.modules import seeded
from ..common.vectors import flatten
from .arrays import as_floats, as_numpy
from .oracle import Oracle, Picks, indices_of, nearby

_KEPT_BY_MODULES = Tensor, nn.Module


class Problem(nn.Module):
    """``f(w) = mean loss + l2/2 |w|^2 + regularizer(w)``, where w is the module's parameters.

    A subclass gives ``samples`` and writes ``loss``. Autograd supplies the rest.

    >>> class Mean(Problem):
    ...     def __init__(self, x):
    ...         super().__init__(len(x))
    ...         self.x, self.w = x, nn.Parameter(torch.zeros(1))
    ...     def loss(self, indices):
    ...         return (self.w - self.x[indices]).square().mean() / 2
    >>> Mean(torch.tensor([1.0, 3.0])).full_grad([0.0])
    tensor([-2.])

    Keep data in plain attributes, not in buffers; ``.to`` moves those that are tensors. The methods
    that take ``w``, a flat vector of the trainable parameters in order, leave the module unchanged.
    """

    samples: int
    #: Whether every local minimum is global. If so, ``compare`` finds the optimal cost itself.
    convex = False
    #: The most samples that a full pass evaluates at once.
    chunk_size = 4096
    #: Factors of l2, which broadcast to the penalized parameters.
    _l2_factors: Tensor | None = None

    @checked_keywords
    def __init__(
        self,
        samples: int | None = None,
        *,
        l2: float | None = None,
        l1: float | None = None,
        regularizer: Any = None,
    ) -> None:
        super().__init__()
        if samples is not None:
            self.samples = samples
        for name, weight in ("l2", l2), ("l1", l1):
            if weight is None:
                continue
            if hasattr(weight, "__len__") and math.prod(np.shape(weight)) > 1:
                raise ValueError(
                    f"{name} must be one number. A linear problem takes a factor for each feature "
                    "as penalty_weights."
                )
            check(name, weight or 0, NON_NEGATIVE)
        if regularizer is not None:
            if l1 and not isinstance(regularizer, operators.Box):
                raise ValueError(
                    "l1 cannot be combined with a regularizer other than Box or NonNegative. Give "
                    "one of them."
                )
            usable = callable(regularizer) and hasattr(regularizer, "value")
            if not usable or isinstance(regularizer, type):
                raise ValueError(
                    "regularizer must be callable as (tensor, step) and have value(tensor), like "
                    f"an instance of a class in sgdlib_torch.prox; {regularizer!r} is not one."
                )
        self.l2 = float(l2 or 0)
        if l1 and regularizer is not None:
            regularizer = operators._Separable(float(l1), None, regularizer)
        self.regularizer = operators.L1(l1) if l1 and regularizer is None else regularizer

    def __setattr__(self, name: str, value: Any) -> None:
        """Whatever a subclass says of its loss, a non-convex regularizer has the last word."""
        own = vars(self)
        tables = own.get("_parameters", ()), own.get("_buffers", ()), own.get("_modules", ())
        registered = name in tables[0] or name in tables[1] or name in tables[2]
        # Parameters and buffers of a tensor's own class are known by an attribute.
        bare = type(value) is Tensor and not vars(value)
        if registered or (not bare and isinstance(value, _KEPT_BY_MODULES)):
            super().__setattr__(name, value)
        else:  # Module's own checks would be a tenth of a small solve.
            object.__setattr__(self, name, value)
        if name in ("convex", "regularizer"):
            regularizer = getattr(self, "regularizer", None)
            if not operators.is_convex(regularizer):
                object.__setattr__(self, "convex", False)

    def loss(self, indices: Tensor) -> Tensor:
        """The mean data loss of the samples ``indices``, which come as a CPU tensor."""
        raise NotImplementedError(f"{type(self).__name__} must define loss(indices).")

    def penalized(self) -> list[Tensor]:
        """The parameters that the regularizers apply to."""
        return self._trainable()

    def test_metrics(self, w: Any) -> dict[str, Tensor]:
        """The columns that the runner adds to each record, such as ``test_accuracy``."""
        return {}

    def forward(self, indices: Any = None) -> Tensor:
        """The smooth objective on some samples, by default on all."""
        picks = self._picks(indices)
        loss = self.loss(indices_of(picks, self.samples))
        if not self.l2:
            return loss
        return loss + self._ridge(self.penalized())

    @property
    def dim(self) -> int:
        return sum(p.numel() for p in self._trainable())

    @property
    def l1(self) -> float:
        kinds = operators.L1, operators._Separable
        return self.regularizer.weight if type(self.regularizer) in kinds else 0.0

    def cost(self, w: Any) -> Tensor:
        """The whole objective."""
        w, oracle = self._vector(w), self._oracle()
        smooth = oracle.evaluate(w, None).loss + w.dot(oracle.decay * w) / 2
        return (smooth + oracle.nonsmooth(w)).to(w.dtype)

    def reg(self, w: Any) -> Tensor:
        """The regularizers' part of the cost."""
        w, oracle = self._vector(w), self._oracle()
        return oracle.ridge(w) + oracle.nonsmooth(w)

    def grad(self, w: Any, indices: Any = None) -> Tensor:
        """The gradient of the smooth terms on some samples."""
        w, oracle = self._vector(w), self._oracle()
        return oracle.evaluate(w, self._picks(indices)).grad + oracle.decay * w

    def full_grad(self, w: Any) -> Tensor:
        return self.grad(w)

    def hess_vec(self, w: Any, v: Any, indices: Any = None) -> Tensor:
        """The Hessian of the smooth terms on some samples, times v."""
        v, oracle = self._vector(v, "v"), self._oracle()
        return oracle.hessian(self._vector(w), self._picks(indices))(v) + oracle.decay * v

    def hess(self, w: Any, indices: Any = None) -> Tensor:
        w, oracle = self._vector(w), self._oracle()
        require_memory(4 * len(w) ** 2, w, "The Hessian", "Use hess_vec, which never forms it.")
        eye = torch.eye(len(w), dtype=w.dtype, device=w.device)
        return oracle.hessian(w, self._picks(indices))(eye) + oracle.decay * eye

    def full_hess(self, w: Any) -> Tensor:
        return self.hess(w)

    def prox(self, w: Any, step: float) -> Tensor:
        """The prox of the non-smooth regularizer; a copy of w if there is none."""
        w = self._vector(w).clone()
        if self.regularizer is not None:
            for piece in self._oracle().pieces(w):
                piece.copy_(self.regularizer(piece, step))
        return w

    def calc_solution(self, max_iter: int = 1000) -> Tensor:
        """The minimiser, to high accuracy. Warns if ``max_iter`` iterations do not reach it."""
        from ..planning.solve import find_optimum

        result = find_optimum(self, max_epoch=max_iter)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        if result.status != "converged":
            warnings.warn(
                f"calc_solution did not converge in {max_iter} iterations. Raise max_iter; or add "
                "a regularizer, if the problem has no minimum.",
                RuntimeWarning,
                stacklevel=2,
            )
        return result.w

    def _trainable(self) -> list[Tensor]:
        found = self.parameters() if self._modules else dict.fromkeys(self._parameters.values())
        return [p for p in found if p is not None and p.requires_grad]

    def _overrides(self, name: str) -> bool:
        return getattr(type(self), name) is not getattr(Problem, name) or name in vars(self)

    def _check_overrides(self) -> None:
        """Solvers work from ``loss`` and the regularizers. Refuse an override that they miss."""
        for name in filter(self._overrides, ("prox", "reg", "cost", "grad", "full_grad")):
            w = nearby(self._current(), 0.1)
            every = indices_of(None, self.samples)
            arguments = {"prox": (w, 0.5), "grad": (w, every)}.get(name, (w,))
            with seeded(0, w.device):
                derived = getattr(Problem, name)(self, *arguments)
            with seeded(0, w.device):
                own = getattr(self, name)(*arguments)
            own = torch.as_tensor(own, dtype=derived.dtype, device=derived.device).view_as(derived)
            if (own - derived).norm() > torch.finfo(w.dtype).eps ** 0.5 * derived.norm():
                raise ValueError(
                    f"{type(self).__name__}.{name} disagrees with the loss and the regularizers, "
                    "which are all that a solver sees. Put a smooth term in loss(indices), and "
                    "give any other as regularizer=."
                )

    def _private_data(self) -> dict[str, Any]:
        """Data that no public attribute holds. Checkpoints know it by these names and forms."""
        return {}

    def _oracle(self) -> Oracle:
        return Oracle(self)

    def _current(self) -> Tensor:
        params = self._trainable()
        if not params:
            raise ValueError(
                f"{type(self).__name__} has nothing to train. Give it an nn.Parameter."
            )
        if any(p.is_inference() for p in params):
            raise ValueError(
                f"{type(self).__name__} has parameters that were made in inference mode, which "
                "cannot be trained. Build it under `with torch.inference_mode(False):`."
            )
        return flatten([p.detach() for p in params])

    def _vector(self, w: Any, name: str = "w") -> Tensor:
        if hasattr(w, "history"):
            raise TypeError(f"{name} must be a vector, not a Result. Pass result.w.")
        if not isinstance(w, Tensor):
            w = torch.from_numpy(as_floats(w, name).copy())
        if w.numel() != self.dim:
            raise ValueError(
                f"{name} has {w.numel()} numbers, but the problem has {self.dim} parameters. Give "
                "a flat vector of them all, with any intercept last."
            )
        shapes = [p.shape for p in self._trainable()]
        if w.squeeze().ndim > 1 and [w.shape] != shapes:
            raise ValueError(
                f"{name} has the shape {tuple(w.shape)}, but the parameters have "
                f"{', '.join(str(tuple(shape)) for shape in shapes)}. Give them as a flat vector."
            )
        return w.detach().reshape(-1).to(self._current())

    def _ridge(self, pieces: list[Tensor]) -> Any:
        factors = self._l2_factors
        return (
            self.l2 / 2 * sum((x * (x if factors is None else factors * x)).sum() for x in pieces)
        )

    def _test_samples(self) -> int:
        """The weight of this shard's test metrics among those of all ranks."""
        return 1

    def _picks(self, indices: Any) -> Picks:
        """Checked indices, from integers, a slice or a mask."""
        if indices is None:
            return None
        n = self.samples
        if isinstance(indices, slice):
            indices = range(n)[indices]
        picks = as_numpy(indices, "indices").reshape(-1)
        if picks.dtype == bool and len(picks) == n:
            picks = np.flatnonzero(picks)
        if not len(picks) or picks.dtype.kind not in "iu":
            raise ValueError("indices must be one or more whole numbers, or a mask of the samples.")
        if int(picks.min()) < -n or int(picks.max()) >= n:
            raise IndexError(f"An index is out of range: the samples are numbered 0 to {n - 1}.")
        return picks.astype(np.int64) % n

    def _apply(self, fn: Any, recurse: bool = True) -> "Problem":
        """Let ``.to`` and its kin move the data along with the parameters."""
        for name, value in list(vars(self).items()):
            if isinstance(value, Tensor):
                setattr(self, name, fn(value))
        return super()._apply(fn, recurse)
