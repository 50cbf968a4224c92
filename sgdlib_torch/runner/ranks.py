"""The processes that share a problem: one alone, or the ranks of ``torch.distributed``."""

import atexit
import os
import pickle
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from itertools import accumulate, pairwise
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from ..common.checks import UnsupportedError
from ..common.devices import collective_device, group_backends


class Team:
    """A process on its own."""

    rank, size = 0, 1
    #: The problem whose shards have been checked against each other.
    aligned: object = None

    def sum(self, values: Tensor) -> Tensor:
        """The sum over ranks. It may overwrite ``values``."""
        return values

    def gather(self, item: Any) -> list[Any]:
        """Every rank's item, in the order of the ranks."""
        return [item]

    def add(self, *numbers: float) -> list[float]:
        """Each number's sum over ranks."""
        return list(numbers)

    def together(self) -> AbstractContextManager[None]:
        """For work without communication: if it fails on one rank, it fails on all."""
        return nullcontext()

    def agree(self, facts: Mapping[str, str], remedy: str) -> None:
        """Raise on every rank unless all state the same facts."""
        stated = self.gather(facts)
        for name in dict.fromkeys(name for own in stated for name in own):
            values = [own.get(name, "none") for own in stated]
            other = next((rank for rank, value in enumerate(values) if value != values[0]), None)
            if other is not None:
                raise ValueError(
                    f"The ranks differ in {name}: rank 0 has {values[0]}, and rank {other} has "
                    f"{values[other]}. {remedy}"
                )


class Ranks(Team):
    """The default process group. A rank that keeps the others waiting for too long is an error.

    Everything goes through ``sum``, so that every wait has the time-out and the same error.
    """

    def __init__(self, device: torch.device, timeout: float) -> None:
        self._limit = timedelta(seconds=min(timeout, 1e9))
        _join_process_group(device, self._limit)
        self.rank, self.size = dist.get_rank(), dist.get_world_size()
        self._carried = group_backends().keys()  # NCCL carries nothing in the host's memory.
        self._carrier = device if device.type in self._carried else collective_device()

    def sum(self, values: Tensor) -> Tensor:
        total = values if values.device.type in self._carried else values.to(self._carrier)
        total = total.contiguous()
        # Without a limit of its own, a round that we gave up on would keep the process alive.
        options = dist.AllreduceOptions()
        options.timeout = self._limit
        group: Any = dist.group.WORLD
        try:
            work = group.allreduce([total], options)
            # A timed wait would stall the GPU. NCCL's watchdog keeps the group's own time-out.
            work.wait(self._limit) if total.is_cpu else work.wait()
        except RuntimeError as error:
            raise ConnectionError(
                f"Rank {self.rank} lost the others: one has failed, or has not answered in "
                f"{self._limit.total_seconds():g} s. See its output. Raise timeout if it is only "
                "slow; with a checkpoint, the same command resumes."
            ) from error
        return total.to(values.device)

    def add(self, *numbers: float) -> list[float]:
        return self.sum(torch.tensor(numbers, dtype=torch.float64, device="cpu")).tolist()

    def gather(self, item: Any) -> list[Any]:
        """Each rank writes its item into its own stretch of zeros. Ranks trust one another."""
        own = bytearray(pickle.dumps(item))
        lengths = self.add(*(len(own) * (rank == self.rank) for rank in range(self.size)))
        ends = list(accumulate(map(int, lengths), initial=0))
        line = torch.zeros(ends[-1], dtype=torch.uint8, device="cpu")
        line[ends[self.rank] : ends[self.rank + 1]] = torch.frombuffer(own, dtype=torch.uint8)
        filled = self.sum(line).numpy()
        return [pickle.loads(filled[start:stop].data) for start, stop in pairwise(ends)]

    @contextmanager
    def together(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            kinds = (UnsupportedError, ValueError, TypeError, OSError)
            kind = next((kind for kind in kinds if isinstance(error, kind)), RuntimeError)
            self.add(1.0)
            self.gather((kind, str(error) or type(error).__name__))
            raise
        if self.add(0.0)[0]:
            rank, (kind, message) = next(pair for pair in enumerate(self.gather(None)) if pair[1])
            raise kind(f"On rank {rank}: {message}")


def _join_process_group(device: torch.device, timeout: timedelta) -> None:
    """Start the default group from torchrun's environment, unless there is one already."""
    if not dist.is_available():
        raise ValueError("This build of torch has no torch.distributed. Run in one process.")
    if dist.is_initialized():
        return
    if "WORLD_SIZE" not in os.environ:
        raise ValueError(
            "distributed=True needs a process group. Launch with torchrun, or call "
            "torch.distributed.init_process_group first."
        )
    if device.type == "cuda" and device.index is not None:
        torch.cuda.set_device(device)
    try:
        dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timeout)
    except dist.DistError as error:
        raise ConnectionError(
            f"The ranks did not all meet within {timeout.total_seconds():g} s. See the others' "
            "output and check the launcher's address. Raise timeout if one is only slow to start."
        ) from error
    atexit.register(_leave_process_group)


def _leave_process_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def launched(name: str, default: int) -> int:
    """One of torchrun's variables. A scheduler may set some of them for a single process."""
    return int(os.environ.get(name, default)) if "MASTER_ADDR" in os.environ else default


def team_for(distributed: bool, device: torch.device, timeout: float) -> Team:
    return Ranks(device, timeout) if distributed else Team()
