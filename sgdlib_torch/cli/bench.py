"""``sgdlib bench``: several solvers on several data files, with a report."""

import argparse
import os
from functools import partial
from pathlib import Path

import torch

import sgdlib_torch as sl

from ..runner.ranks import Team, launched, team_for
from .inputs import chosen_device, read_problem
from .output import FAILED, INTERRUPTED, RESULTS, draw, tell
from .running import carry_out, close, prepare

_FILES = *RESULTS, "report.html", "profile.png"


def run(args: argparse.Namespace) -> int:
    distributed = launched("WORLD_SIZE", 1) > 1
    device = chosen_device(args.device, distributed)
    team = args.team = team_for(distributed, torch.device("cpu"), args.timeout)
    with team.together():
        files = _files(args.files, args.test)
    prepare(args, _FILES)
    problems = {name: partial(_problem, args, *pair, device) for name, pair in files.items()}
    bench = carry_out(sl.benchmark, problems, args, distributed)
    if team.rank != 0:
        return INTERRUPTED * bench.interrupted

    ran = any(bench.values())
    try:
        print(bench.summary(args.gap), flush=True)
    finally:
        if args.out is not None and ran:
            _write(bench, args.out, args.gap)
    if not _refused_a_checkpoint(bench, args.out):
        close(args.out, bench.interrupted, list(problems))
    return INTERRUPTED if bench.interrupted else 0 if ran else FAILED


def _refused_a_checkpoint(bench: sl.Benchmark, out: Path | None) -> bool:
    """Then all are kept: the file may be another command's, and the others spare a second try."""
    reasons = (why for comparison in bench.values() for why in comparison.failures.values())
    return out is not None and any(str(out / "checkpoints") in why for why in reasons)


def _files(trains: list[str], tests: list[str] | None) -> dict[str, tuple[str, str | None]]:
    """Each pair of files under the training file's name, or its path if two share the name."""
    if tests is not None and len(tests) != len(trains):
        raise ValueError(
            f"There are {len(trains)} training files, but --test has {len(tests)}. Give a test "
            "file for each, in the same order."
        )
    names, files = [os.path.basename(train) for train in trains], {}
    for k, (name, train) in enumerate(zip(names, trains, strict=True)):
        if train in trains[:k]:
            raise ValueError(f"{train} is given twice. Name each file once.")
        files[name if names.count(name) == 1 else train] = train, tests[k] if tests else None
    return files


def _problem(
    args: argparse.Namespace, train: str, test: str | None, device: torch.device
) -> sl.Problem:
    own = argparse.Namespace(**vars(args) | {"train": train, "test": test})
    try:
        return read_problem(own, device, Team())
    except (ValueError, OSError) as error:
        named = str(error).startswith((f"{train}:", f"{train},"))
        tell(f"warning: skipping {error}" if named else f"warning: skipping {train}: {error}")
        raise


def _write(bench: sl.Benchmark, out: Path, gap: float) -> None:
    bench.save(out / "results.json")
    bench.to_csv(out / "results.csv")
    draw({"profile": lambda: sl.plot.performance_profile(bench, "time", gap)}, out)
    bench.report(out / "report.html", gap)
    tell(f"wrote to {out}: {', '.join(_FILES)}")
