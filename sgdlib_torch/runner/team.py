"""The processes that share a problem: one alone, or the ranks of ``torch.distributed``."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..optim.checks import UnsupportedError


class Team:
    """A process on its own."""

    rank, size = 0, 1

    def sum(self, values: Tensor) -> Tensor:
        """The sum over ranks. It may overwrite ``values``."""
        return values

    def gather(self, item: Any) -> list[Any]:
        return [item]

    def add(self, *numbers: float) -> list[float]:
        return list(numbers)

    @contextmanager
    def together(self) -> Iterator[None]:
        """For work without communication: if it fails on one rank, it fails on all."""
        yield


class Ranks(Team):
    """The default process group. A rank that keeps the others waiting for too long is an error."""

    def __init__(self, device: torch.device, timeout: float) -> None:
        join_process_group(device, timeout)
        self.rank, self.size, self.timeout = dist.get_rank(), dist.get_world_size(), timeout
        self._nccl = dist.get_backend() == "nccl"
        self._device = device if self._nccl else torch.device("cpu")

    def sum(self, values: Tensor) -> Tensor:
        values = values.contiguous()
        try:
            work = dist.all_reduce(values, async_op=True)
            # NCCL's watchdog keeps the group's own time-out; a timed wait would stall the GPU.
            work.wait() if self._nccl else work.wait(timedelta(seconds=self.timeout))
        except RuntimeError as error:
            raise ConnectionError(
                f"Rank {self.rank} lost the others: one has died, or has not answered in "
                f"{self.timeout:g} s. See its output. Raise timeout if it is only slow; with a "
                "checkpoint, the same command resumes."
            ) from error
        return values

    def add(self, *numbers: float) -> list[float]:
        return self.sum(torch.tensor(numbers, dtype=torch.float64, device=self._device)).tolist()

    def gather(self, item: Any) -> list[Any]:
        self.add(0.0)  # all_gather_object has no time-out, so first see that all have come.
        items: list[Any] = [None] * self.size
        dist.all_gather_object(items, item)
        return items

    @contextmanager
    def together(self) -> Iterator[None]:
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        kinds = (UnsupportedError, ValueError, OSError, Exception)
        report = failure and (next(k for k in kinds if isinstance(failure, k)), str(failure))
        reports = self.gather(report)
        if failure is not None:
            raise failure
        for rank, report in enumerate(reports):
            if report is not None:
                kind = RuntimeError if report[0] is Exception else report[0]
                raise kind(f"On rank {rank}: {report[1]}")


def join_process_group(device: torch.device, timeout: float) -> None:
    """Start the default group from torchrun's environment, unless there is one already."""
    if dist.is_initialized():
        return
    if "WORLD_SIZE" not in os.environ:
        raise ValueError(
            "distributed=True needs a process group. Launch with torchrun, or call "
            "torch.distributed.init_process_group first."
        )
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=timedelta(seconds=timeout))


def team_for(distributed: bool, device: torch.device, timeout: float) -> Team:
    return Ranks(device, timeout) if distributed else Team()
