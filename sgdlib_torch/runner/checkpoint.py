"""Saving a run as it goes, so that the same call can take it up again.

A file must resume in every later release. So a run is known by what the user gave, under public
names, and whatever the runner derived is taken from the file in place of being compared.
"""

import hashlib
import math
import pickle
import time
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from ..optim.checks import UnsupportedError
from ..problems import Problem
from ..problems.arrays import as_numpy
from ..problems.matrix import DenseMatrix, SparseMatrix
from .files import check_version, written_atomically
from .objective import align
from .preparation import Preparation
from .solvers import is_auto
from .team import Team

FORMAT, VERSION = "sgdlib-torch checkpoint", 1

#: Options that cannot change the iterates, or that are compared in another way.
_INCIDENTAL = {"verbose", "callback", "checkpoint", "timeout", "inplace", "distributed"}
_APART = {"backend", "w_init", "f_opt"}
_PARTS = {"identity", "given", "options", "solver", "backend", "guarded"}
_PARTS |= {"state", "engine", "steps", "paid"}
_BLOCK = 2**18


class CheckpointError(ValueError):
    """A file that this run cannot resume from, or write."""


def _is_plain(value: Any) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _feed(digest: Any, value: Any) -> None:
    """Hash data by value, whatever type holds it. Other objects add nothing."""
    if isinstance(value, SparseMatrix):
        _feed(digest, [value.width, value.offsets, value.indices, value.values])
    elif isinstance(value, DenseMatrix):
        _feed(digest, value.values)
    elif isinstance(value, TensorDataset):
        _feed(digest, value.tensors)
    elif isinstance(value, Tensor) and value.layout != torch.strided:
        entries = value.detach().to_sparse_coo().coalesce()
        _feed(digest, [entries.indices(), entries.values()])
    elif isinstance(value, Tensor | np.ndarray):
        digest.update(repr(tuple(value.shape)).encode())
        flat = value.reshape(-1)
        for start in range(0, len(flat), _BLOCK):
            block = as_numpy(flat[start : start + _BLOCK], "The data")
            if block.dtype.kind in "biuf":
                digest.update(block.astype("<f8").data)
            else:
                _feed(digest, block.tolist())
    elif isinstance(value, list | tuple):
        for item in value:
            _feed(digest, item)
    elif _is_plain(value):
        digest.update(f"{value!a},".encode())


def _digest(value: Any) -> str:
    digest = hashlib.sha256()
    _feed(digest, value)
    return digest.hexdigest()[:32]


def _contents(problem: Problem) -> dict[str, str]:
    """A digest of the data, and of each public attribute, buffer and frozen parameter."""
    found = problem._private_data() | dict(problem.named_buffers())
    found |= {name: p for name, p in problem.named_parameters() if not p.requires_grad}
    for path, owner in [*problem.named_modules(), ("regularizer", problem.regularizer)]:
        for name, value in getattr(owner, "__dict__", {}).items():
            computed = isinstance(value, Tensor) and value.grad_fn is not None
            if not (name.startswith("_") or name in ("chunk_size", "convex") or computed):
                found[f"{path}.{name}".lstrip(".")] = value
    found["class"] = type(problem).__name__
    found["regularizer"] = type(problem.regularizer).__name__
    found["parameters"] = [(*p.shape, str(p.dtype)) for p in problem._trainable()]
    return {name: _digest(value) for name, value in found.items()}


def _losses(prepared: Preparation) -> list[float] | None:
    """They tell apart losses and data sets whose insides no digest sees, unless they are random."""
    oracle, start = prepared.objective.oracle, prepared.start
    near, first = Problem._nearby(start, 0.01), np.arange(min(8, prepared.problem.samples))
    found = []
    for w, picks in (start, None), (near, first), (near, first):
        with prepared.objective.steady(w):
            found.append(float(oracle.evaluate(w, picks).loss))
    return found[:2] if _close(found[1:2], found[2:], start.dtype) else None


def _close(a: list[float], b: list[float], dtype: torch.dtype) -> bool:
    """Equal, but for the rounding that differs with threads, devices and releases."""
    if len(a) != len(b):
        return False
    slack = torch.finfo(dtype).eps ** 0.6 * max((abs(x) for x in a if math.isfinite(x)), default=0)
    return bool(np.allclose(a, b, rtol=0, atol=slack, equal_nan=True))


def _comparable(prepared: Preparation) -> dict[str, Any]:
    """The options as plain values. A dict stands for one that only the call can supply."""
    options = {
        name: value if _is_plain(value) else {"digest": _digest(value)}
        for name, value in prepared.all_options().items()
        if name not in _INCIDENTAL | _APART
    }
    settings = prepared.settings
    if callable(settings.schedule):
        assert settings.max_epoch is not None and settings.batch_size is not None
        count = settings.max_epoch * math.ceil(prepared.objective.samples / settings.batch_size)
        steps = [k for k in (0, 1, 2, 10, 100, count // 2, count - 1) if 0 <= k < count]
        options["schedule"] = {"steps": [f"{float(settings.schedule(k, 1.0)):.10g}" for k in steps]}
    return options


class Checkpoint:
    """The file of ``solve(checkpoint=...)``. The first rank alone reads and writes it.

    Attributes:
        prepared: The run, with the solver and the derived options that the file began with.
    """

    def __init__(
        self,
        problem: Problem,
        solver: Any,
        options: dict[str, Any],
        team: Team,
        stretch: float | None,
    ) -> None:
        align(problem, team)
        contents = _contents(problem)  # Before any evaluation, which may leave traces in them.
        prepared = self.prepared = Preparation(problem, solver, options, team, stretch)
        self.path, self.team = Path(options["checkpoint"]), team
        settings = prepared.settings
        self.header: dict[str, Any] = {
            "identity": {
                "contents": team.gather(contents),
                "losses": team.gather(_losses(prepared)),
                "solver": "auto" if is_auto(solver) else prepared.solver.name,
                "start": _digest(prepared.start),
                "stretch": stretch,
                "f_opt": [] if settings.tol_optgap is None else [settings.f_opt],
            },
            "given": sorted(name for name, value in options.items() if value is not None),
            "options": _comparable(prepared),
            "solver": prepared.solver.name,
            "backend": prepared.backend,
            "guarded": prepared.guarded,
        }
        self._not_before, self._verified, saved = 0.0, False, None
        with team.together():
            if team.rank == 0:
                saved = self._read()
        self._saved = team.gather(saved)[0]
        if self._saved is not None:
            self._adopt(self._saved, solver, options)

    def take_saved(self) -> dict[str, Any] | None:
        """What the file held, if there was one. It is not kept, since it may be large."""
        saved, self._saved = self._saved, None
        if saved is not None:
            for name in "w", "best_w":
                saved["state"][name] = saved["state"][name].to(self.prepared.start.device)
        return saved

    def _adopt(self, saved: dict[str, Any], solver: Any, options: dict[str, Any]) -> None:
        """Prepare the run again as it was then, since defaults vary with threads and releases."""
        then = {name: v for name, v in saved["options"].items() if not isinstance(v, dict)}
        options = options | then | {"backend": saved["backend"]}
        solver = saved["solver"] if is_auto(solver) else solver
        settings = self.prepared.settings
        try:
            self.prepared = Preparation(self.prepared.problem, solver, options, self.team, None)
        except UnsupportedError as error:
            raise self._foreign(f"its {saved['backend']} backend cannot run here") from error
        self.prepared.guarded, self.prepared.settings.backend = saved["guarded"], settings.backend
        self.header = {name: saved[name] for name in self.header}

    def _read(self) -> dict[str, Any] | None:
        if self.path.is_dir():
            raise CheckpointError(f"The checkpoint {self.path} is a folder. Name a file in it.")
        if not self.path.exists():
            self.path.parent.mkdir(parents=True, exist_ok=True)
            return None
        saved = None
        with self.path.open("rb") as file:
            try:
                zipfile.ZipFile(file).close()  # Anything else would go to torch's older reader.
                file.seek(0)
                saved = torch.load(file, map_location="cpu", weights_only=True)
            except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, EOFError, ValueError):
                pass
        if isinstance(saved, dict) and saved.get("format") == FORMAT:
            check_version(self.path, saved, VERSION)
            if saved.keys() >= _PARTS:
                difference = self._other_problem(saved["identity"]) or self._other_options(saved)
                if difference:
                    raise self._foreign(difference)
                return saved
        raise CheckpointError(
            f"{self.path} is not a checkpoint of solve, or is damaged. Delete it, or give another "
            "path."
        )

    def _foreign(self, difference: str) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} is from a different problem or options: {difference}. "
            "Repeat the call that made it, delete it, or give another path."
        )

    def _other_problem(self, then: dict[str, Any]) -> str | None:
        now, dtype = self.header["identity"], self.prepared.start.dtype
        if len(then["contents"]) != len(now["contents"]):
            return "the number of ranks differs"
        for old, new in zip(then["contents"], now["contents"], strict=True):
            # An attribute that only one side has may have come or gone with a release.
            for name in old:
                if new.get(name, old[name]) != old[name]:
                    return f"the problem's {name} differs"
        if then["start"] != now["start"]:
            return "the start differs (w_init, or the parameters of a model built without a seed)"
        for old, new in zip(then["losses"], now["losses"], strict=True):
            if old and new and not _close(old, new, dtype):
                return "the problem's loss differs"
        return None

    def _other_options(self, saved: dict[str, Any]) -> str | None:
        header, wanted = self.header, self.prepared.settings.backend
        then, now = saved["identity"], header["identity"]
        pairs = {
            "solver": (then["solver"], now["solver"]),
            "backend": (saved["backend"], saved["backend"] if wanted == "auto" else wanted),
            "the step's multiple in tuning": (then["stretch"], now["stretch"]),
        }
        for name in sorted({*saved["given"], *header["given"]}):
            pairs.setdefault(name, (saved["options"].get(name), header["options"].get(name)))
        for name, (old, new) in pairs.items():
            if old != new:
                return f"{name} differs (then {old}, now {new})"
        if not _close(then["f_opt"], now["f_opt"], self.prepared.start.dtype):
            return "f_opt differs"
        return None

    def due(self) -> bool:
        return time.perf_counter() >= self._not_before

    def save(self, contents: dict[str, Any]) -> None:
        if self.team.rank != 0:
            return
        start = time.perf_counter()
        with written_atomically(self.path) as file:
            torch.save({"format": FORMAT, "version": VERSION} | self.header | contents, file)
        if not self._verified:
            self._verify()
        # A slow save is followed by a rest, so that saving takes a tenth of the time at most.
        seconds = time.perf_counter() - start
        self._not_before = start + 10 * seconds if seconds > 0.05 else 0.0

    def _verify(self) -> None:
        """Say now, and not after the kill, if the file could never be read."""
        self._verified = True
        unsafe = torch.serialization.get_unsafe_globals_in_checkpoint(self.path)
        if unsafe:
            self.path.unlink()
            raise UnsupportedError(
                f"The state of {self.header['solver']} holds {', '.join(sorted(unsafe))}, which "
                "cannot be loaded without running code. Keep tensors and Python numbers in it, "
                "or leave out checkpoint."
            )
