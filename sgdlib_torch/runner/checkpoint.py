"""Saving a run as it goes, so that the same call can take it up again."""

import hashlib
import math
import pickle
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from ..problems.matrix import DenseMatrix, SparseMatrix
from .files import written_atomically
from .preparation import Preparation

FORMAT, VERSION = "sgdlib-torch checkpoint", 1

#: Options that cannot change the result.
_INCIDENTAL = ("verbose", "callback", "checkpoint", "timeout", "backend")


def _feed(digest: Any, value: Any) -> None:
    """Hash data and plain values. Of anything else only the type counts."""
    if isinstance(value, Tensor):
        dense = value.detach().to_dense().cpu().contiguous().reshape(-1)
        digest.update(f"{value.dtype}{tuple(value.shape)}".encode())
        digest.update(dense.view(torch.uint8).numpy().data)
    elif isinstance(value, np.ndarray) and value.dtype.kind != "O":
        digest.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
    elif isinstance(value, DenseMatrix | SparseMatrix | TensorDataset):
        _feed(digest, [getattr(value, k, None) for k in ("values", "indices", "indptr", "tensors")])
    elif isinstance(value, list | tuple):
        for item in value:
            _feed(digest, item)
    elif isinstance(value, int | float | str | None):
        digest.update(repr(value).encode())
    else:
        digest.update(type(value).__name__.encode())


def _digest(value: Any) -> str:
    digest = hashlib.blake2b(digest_size=16)
    _feed(digest, value)
    return digest.hexdigest()


_MODULE_OWN = set(vars(nn.Module())) - {"training"}


def _identity(prepared: Preparation) -> dict[str, Any]:
    """What makes a run the one that it is, in a form that can be shown when it differs."""
    problem, settings = prepared.problem, prepared.settings
    contents = [
        [type(module).__name__, *(v for k, v in vars(module).items() if k not in _MODULE_OWN)]
        for module in problem.modules()
    ]
    frozen = [p for p in problem.parameters() if not p.requires_grad]
    operator = {
        k: v for k, v in getattr(problem.regularizer, "__dict__", {}).items() if k[0] != "_"
    }
    identity: dict[str, Any] = {
        "the problem": prepared.team.gather(_digest([contents, frozen, list(operator.values())])),
        "solver": prepared.solver.name,
        "backend": prepared.backend,
        # These tell apart losses and data sets whose insides the digest cannot see.
        "the cost at the start": prepared.statistics.at_start["cost"],
        "the gradient at the start": prepared.statistics.at_start["gnorm"],
    }
    for name, value in prepared.all_options().items():
        if name not in _INCIDENTAL:
            plain = type(value) in (bool, int, float, str, type(None))
            identity[name] = value if plain else _digest(value)
    if callable(settings.schedule):
        steps = [float(settings.schedule(k, 1.0)) for k in (0, 1, 2, 10, 100)[: settings.max_epoch]]
        identity["schedule"] = _digest(steps)
    return identity


def _same(a: Any, b: Any, eps: float) -> bool:
    """Equal, but for the rounding by which derived values differ with the number of threads."""
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=100 * eps)
    return bool(a == b)


class Checkpoint:
    """The file of ``solve(checkpoint=...)``. The first rank alone reads and writes it."""

    def __init__(self, prepared: Preparation) -> None:
        assert prepared.settings.checkpoint is not None
        self.path, self.team = Path(prepared.settings.checkpoint), prepared.team
        self.identity, self.device = _identity(prepared), prepared.start.device
        self._eps, self._not_before = prepared.statistics.eps, 0.0

    def load(self) -> dict[str, Any] | None:
        saved = None
        with self.team.together():
            if self.team.rank == 0:
                saved = self._read()
        saved = self.team.gather(saved)[0]
        if saved is not None:
            for name in "w", "best_w":
                saved["state"][name] = saved["state"][name].to(self.device)
        return saved

    def _read(self) -> dict[str, Any] | None:
        if self.path.is_dir():
            raise ValueError(f"The checkpoint {self.path} is a folder. Name a file in it.")
        if not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            return None
        remedy = "Delete it, or give another path."
        try:
            saved = torch.load(self.path, map_location="cpu", weights_only=True)
        except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, ValueError, OSError):
            saved = None
        if not isinstance(saved, dict) or saved.get("format") != FORMAT:
            raise ValueError(f"{self.path} is not a checkpoint of solve, or is damaged. {remedy}")
        if saved["version"] > VERSION:
            raise ValueError(f"The checkpoint {self.path} is from a later release. Upgrade.")
        for name, then in saved["identity"].items():
            now = self.identity.get(name)
            if not _same(then, now, self._eps):
                values = "" if name in ("the problem", "w_init") else f" (then {then}, now {now})"
                raise ValueError(
                    f"The checkpoint {self.path} is from a different problem or options: {name} "
                    f"differs{values}. {remedy}"
                )
        return saved

    def due(self) -> bool:
        return time.perf_counter() >= self._not_before

    def save(self, contents: dict[str, Any]) -> None:
        if self.team.rank != 0:
            return
        start = time.perf_counter()
        with written_atomically(self.path) as file:
            torch.save(
                {"format": FORMAT, "version": VERSION, "identity": self.identity} | contents, file
            )
        # A slow save is followed by a rest, so that saving takes a tenth of the time at most.
        seconds = time.perf_counter() - start
        self._not_before = start + 10 * seconds if seconds > 0.05 else 0.0
