"""Tuning and seeds on the batched backend, against one run after another."""

import re
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch
from torch import nn

import sgdlib_torch as sl

from .measure import in_new_process, print_table, timed

ROOT = Path(__file__).parents[1]
ROWS, BATCH, EPOCHS, SEEDS, RUNS, TURNS = 1024, 16, 40, 5, 20, 3


def network(device: Any = "cpu", rows: int = ROWS) -> sl.Problem:
    torch.manual_seed(0)
    x = torch.randn(rows, 20)
    labels = (x @ torch.randn(20, 10) + torch.randn(rows, 10)).argmax(1)
    model = nn.Sequential(nn.Linear(20, 32), nn.Tanh(), nn.Linear(32, 10))
    return sl.ModelProblem(model, nn.CrossEntropyLoss(), (x, labels), l2=1e-3).to(device)


def solvers() -> dict[str, Any]:
    """The last is the manual's example, as it stands there."""
    page = (ROOT / "docs" / "extending.md").read_text(encoding="utf-8")
    example, name = re.findall(r"^(class (\w+)\(optim\.Optimizer.*?\n)\n\n", page, re.S | re.M)[0]
    exec(example, names := {"torch": torch, "optim": sl.optim})
    return {k: k for k in ("SGD", "Adam", "SVRG", "SAGA", "oLBFGS-Lim")} | {name: names[name]}


def _timings(device: str) -> Iterator[list[Any]]:
    problem = network(device)
    sl.compare(problem, "Adam", seeds=2, max_epoch=1)  # Imports, and the kernel that shuffles.
    for name, solver in solvers().items():
        call = partial(sl.compare, problem, [solver], batch_size=BATCH)
        sweep, one = partial(call, tune=True, seeds=SEEDS, max_epoch=EPOCHS), partial(call, tol=0)
        works = {
            "slow": partial(sweep, backend="torch"),
            "fast": sweep,
            "warm": partial(sweep, compile=True),
            "single": one,
            "compiled": partial(one, compile=True),
        }
        expected, found = (works[k]()[name] for k in ("slow", "fast"))
        cold, first = timed(works["warm"])[0], timed(partial(works["compiled"], max_epoch=1))[0]
        turns = [[timed(work)[0] for work in works.values()] for _ in range(TURNS)]
        slow, fast, warm, single, compiled = map(median, zip(*turns, strict=True))
        same = found.options["lr"] == expected.options["lr"]
        gains = slow / fast, slow / warm, cold - warm, single, single / compiled, first
        yield [name, found.backend, "yes" if same else "no", slow, *gains]


def main(device: str) -> None:
    print(
        f"A 20-32-10 network on {ROWS:,} rows at batch {BATCH}. The sweep is tune=True, seeds="
        f"{SEEDS}, max_epoch={EPOCHS}; one run has 100 epochs. Times are of the whole call, "
        f"and medians of {TURNS} turns.\n"
    )
    sweep = "torch sweep, s", "batched, gain", "compile=True, gain", "compilation, s"
    one = "one run, s", "compile=True, gain", "compilation, s"
    print_table(["solver", "backend", "same step chosen", *sweep, *one], _timings(device))


def _counts() -> list[list[Any]]:
    """An epoch of twice the batches, less one of the usual, leaves only what the steps issue."""
    sys.path.append(str(ROOT / "tests" / "rigs"))
    from stand_in_device import stand_in

    def count(solver: Any, batches: int, **options: Any) -> torch.Tensor:
        with stand_in() as device:
            problem = network(device.device, batches * BATCH)
            sl.compare(problem, [solver], batch_size=BATCH, lr=0.01, max_epoch=1, **options)
        return torch.tensor([device.operations, device.host_reads])

    rows = []
    for name, solver in solvers().items():
        one, many = (
            ((count(solver, 8, **options) - count(solver, 4, **options)) / 4).tolist()
            for options in ({"backend": "torch"}, {"seeds": RUNS})
        )
        rows.append([name, one[0], many[0], many[0] / one[0], many[1]])
    return rows


def operations() -> None:
    print("What a step of that network issues on a stand-in for a GPU, which runs on the CPU.\n")
    header = "solver", "one run, torch backend", f"{RUNS} runs, batched", "ratio", "reads back"
    print_table(header, in_new_process(_counts))
