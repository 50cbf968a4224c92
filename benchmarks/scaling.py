"""Time and memory at ten times the rows. Memory is read from Linux's record of the peak."""

import ctypes
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import sgdlib_torch as sl

from .measure import in_new_process, print_table, take_turns, timed
from .workloads import WORKLOADS, Workload

ROWS = 200_000
RUNS = {"auto": {}, "SAGA, 3 epochs": {"solver": "SAGA", "batch_size": 1, "max_epoch": 3}}


def _megabytes(field: str) -> float:
    return int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1e3


def _seconds(workload: Workload, options: dict) -> float:
    return timed(lambda: sl.solve(workload.problem(), **options))[0]


def _measure(name: str) -> list[tuple]:
    small, large = WORKLOADS[name](ROWS), WORKLOADS[name](10 * ROWS)
    x = large.x
    size = (x.nbytes if isinstance(x, np.ndarray) else x.data.nbytes + x.indices.nbytes) / 1e6
    rows = []
    for label, options in RUNS.items():
        runs = {len(w.y): partial(_seconds, w, options) for w in (small, large)}
        short, long = take_turns(runs, 3).values()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")  # Resets this process's peak.
        before = _megabytes("VmRSS")
        _seconds(large, options)
        extra = _megabytes("VmHWM") - before
        rows.append((name, label, short, long, long / short, round(size), round(extra)))
    return rows


def main() -> None:
    def rows() -> Iterator[tuple]:
        for name in "tall-l2", "text-l2":
            yield from in_new_process(_measure, name)

    times = f"{ROWS:,} rows, s", f"{10 * ROWS:,} rows, s", "growth"
    print_table(["workload", "run", *times, "data, MB", "peak beyond it, MB"], rows())
