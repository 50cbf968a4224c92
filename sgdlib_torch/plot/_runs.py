"""Reading results, in any of the forms that a figure takes."""

from collections.abc import Mapping

import numpy as np
import torch

from ..problems import Problem
from ..runner.results import Comparison, Result

Results = Result | Mapping[str, Result]
#: Each label's results, one for each seed.
Runs = dict[str, list[Result]]


def by_label(results: Results) -> Runs:
    if isinstance(results, Result):
        return {results.solver: [results]}
    if not isinstance(results, Mapping) or not all(isinstance(r, Result) for r in results.values()):
        raise TypeError(
            "results must be what solve or compare returns, or a dict from labels to results "
            f"such as {{'SGD': result}}; this {type(results).__name__} is neither."
        )
    if not results:
        failures = results.failures if isinstance(results, Comparison) else {}
        reasons = "".join(f" {label}: {why}" for label, why in failures.items())
        raise ValueError(f"There is no result to draw. Run at least one solver.{reasons}")
    if isinstance(results, Comparison):
        return results.runs
    return {str(label): [result] for label, result in results.items()}


def first_seeds(problem: Problem, results: Results) -> dict[str, Result]:
    """Each label's first run, which must be of this problem's size."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"The first argument must be the problem, not a {type(problem).__name__}. Call it "
            "with (problem, results)."
        )
    firsts = {label: seeds[0] for label, seeds in by_label(results).items()}
    for label, run in firsts.items():
        if len(run.w) != problem.dim:
            raise ValueError(
                f"{label} has {len(run.w)} parameters, but the problem has {problem.dim}. Give "
                "the problem that it solved."
            )
    return firsts


def every(runs: Runs) -> list[Result]:
    return [run for seeds in runs.values() for run in seeds]


def diverged(run: Result) -> bool:
    return run.status == "diverged"


def caption(label: str, seeds: list[Result], *notes: str) -> str:
    """The label, with any notes and word of a divergence."""
    lost = sum(map(diverged, seeds))
    if lost:
        notes += ("diverged" if lost == len(seeds) else f"{lost} of {len(seeds)} diverged",)
    return f"{label} ({', '.join(notes)})" if notes else label


def iterates(label: str, run: Result) -> np.ndarray:
    if "w" not in run.history:
        raise ValueError(f"{label} kept no iterates. Run it with store_w=True.")
    return run.history["w"]


def gaps_known(runs: Runs) -> bool:
    return not any(np.isnan(run.history["optgap"]).all() for run in every(runs))


def gap_resolution(runs: Runs) -> float:
    """The gap below which a difference of two costs is rounding."""
    return 4 * max(
        torch.finfo(run.w.dtype).eps * abs(run.history["cost"][0] - run.history["optgap"][0])
        for run in every(runs)
    )
