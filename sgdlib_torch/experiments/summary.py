"""What a benchmark returns: a comparison for each problem, and the effort to reach a gap."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..common.checks import NON_NEGATIVE, check, one_of
from ..runner import results, tables
from ..runner.files import PathLike, read_json, write_json, written_atomically
from ..runner.results import Comparison, Result

#: What a solver spends, as columns of the history.
EFFORTS = "time", "grad_calc_count", "epoch"
GAP = 1e-6


@dataclass(eq=False, repr=False)
class Benchmark(Mapping[str, Comparison]):
    """Maps each problem's name to its comparison. It prints as its summary.

    Attributes:
        failures: Why each problem that has no comparison could not be built.
        interrupted: Whether Ctrl-C ended the benchmark early.
        machine: The hardware and the versions that ran it.
    """

    comparisons: dict[str, Comparison] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    interrupted: bool = False
    machine: dict[str, str] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Comparison:
        if name in self.failures and name not in self.comparisons:
            raise KeyError(f"{name} has no results: {self.failures[name]}")
        return self.comparisons[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.comparisons)

    def __len__(self) -> int:
        return len(self.comparisons)

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return tables.html_table(*summary_table(self, GAP))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))

    def summary(self, gap: float = GAP) -> str:
        """A table of the time and the gradients that each solver took to come within ``gap``."""
        return tables.text_table(*summary_table(self, gap), left=3)

    def effort(self, x: str = "time", gap: float = GAP) -> dict[str, dict[str, float]]:
        """By problem and label, ``x`` at the first record within ``gap`` of the least cost.

        It is the median over seeds, and infinite for a solver that failed or fell short. The least
        cost is the comparison's ``f_opt``, or if that is unknown the lowest that any run reached.

        Args:
            x: "time", "grad_calc_count" or "epoch".
        """
        check("x", x, one_of(*EFFORTS))
        check("gap", gap, NON_NEGATIVE)
        labels = dict.fromkeys(k for c in self.values() for k in (*c.runs, *c.failures))
        found = {}
        for name, comparison in self.items():
            least = _least_cost(comparison)
            found[name] = dict.fromkeys(labels, math.inf) | {
                label: float(np.median([_spent(run, x, least, gap) for run in runs]))
                for label, runs in comparison.runs.items()
            }
        return found

    def to_records(self, history: bool = False) -> list[dict[str, Any]]:
        """The rows of each comparison's ``to_records``, with a column ``problem``."""
        rows = [{"problem": k} | row for k, c in self.items() for row in c.to_records(history)]
        failed = [{"problem": k, "status": f"failed: {why}"} for k, why in self.failures.items()]
        return rows if history else rows + failed

    def to_csv(self, path: PathLike, history: bool = False) -> None:
        """Write ``to_records``. A name that a spreadsheet would run gets a leading apostrophe."""
        with written_atomically(path) as file:
            file.write(tables.as_csv(self.to_records(history)).encode())

    def save(self, path: PathLike) -> None:
        """Write versioned JSON, which ``load`` reads."""
        contents = {
            "comparisons": [[name, results.saved_form(c)] for name, c in self.items()],
            "failures": [list(item) for item in self.failures.items()],
        }
        write_json(path, {"kind": "benchmark", **vars(self), **contents})

    def report(self, path: PathLike, gap: float = GAP) -> None:
        """Write one HTML file that needs no other: the summary, the profiles and each problem."""
        from ..plot._report import page

        text = page(self, gap)
        with written_atomically(path) as file:
            file.write(text.encode(errors="replace"))


def load(path: PathLike) -> Result | Comparison | Benchmark:
    """Read a result, comparison or benchmark that ``save`` wrote. No code in the file can run."""
    saved = read_json(path)
    try:
        if saved["kind"] != "benchmark":
            return results.restored(saved)
        found = {name: results.comparison_from(parts) for name, parts in saved["comparisons"]}
        return Benchmark(found, dict(saved["failures"]), saved["interrupted"], saved["machine"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: a part of it is missing. Save it again.") from error


def _least_cost(comparison: Comparison) -> float:
    if comparison.f_opt is not None:
        return comparison.f_opt
    costs = (run.history["cost"].min() for runs in comparison.runs.values() for run in runs)
    return min(costs, default=math.nan)


def _spent(run: Result, x: str, least: float, gap: float) -> float:
    within = np.flatnonzero(run.history["cost"] - least <= gap)
    return float(run.history[x][within[0]]) if len(within) else math.inf


def summary_table(bench: Benchmark, gap: float) -> tuple[list[list[str]], list[str]]:
    """The cells, headings first, and the notes beneath them."""
    times, counts = bench.effort("time", gap), bench.effort("grad_calc_count", gap)
    grid = [["problem", "solver", "backend", "time (s)", "gradients", "last gap", "status"]]
    notes = [f"Time and gradients are those to a gap of {gap:g}; - is a solver that fell short."]
    for name, comparison in bench.items():
        least = _least_cost(comparison)
        for label, runs in comparison.runs.items():
            last = np.median([run.history["cost"][-1] - least for run in runs])
            spent = f"{times[name][label]:.3g}", f"{counts[name][label]:,.0f}"
            cells = [text.replace("inf", "-") for text in spent]
            grid.append([name, label, runs[0].backend, *cells, f"{last:.1e}", tables.status(runs)])
        for label, why in comparison.failures.items():
            grid += [[name, label, *"----", "failed"]] * (label not in comparison.runs)
            notes.append(f"{name}, {label}: {why}")
        if comparison.f_opt is None and comparison.runs:
            notes.append(f"{name}: the optimum is unknown, so gaps are from the lowest cost seen.")
    for name, why in bench.failures.items():
        grid.append([name, *"-----", "failed"])
        notes.append(f"{name}: {why}")
    every = [runs for comparison in bench.values() for runs in comparison.runs.values()]
    seeds = sorted({len(runs) for runs in every})
    if seeds and seeds[-1] > 1:
        fewest = f"{seeds[0]} to " * (len(seeds) > 1)
        notes.append(f"Medians over {fewest}{seeds[-1]} seeds.")
    return grid, notes + tables.caveats(every, bench.interrupted)
