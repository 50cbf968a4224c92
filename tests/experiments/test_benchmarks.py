"""``benchmark``: its runs, summary, profile, files, failures, resuming and ranks."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from rank_rig import launch, needs_ranks, outcome
from run_rig import assert_same_run, interrupt_at, logistic, network, ridge, table

import sgdlib_torch as sl
from sgdlib_torch.runner.results import History

SAMPLE = Path(__file__).parent / "samples" / "benchmark-1.json"


def unseeded():
    x, y, _ = map(torch.tensor, table())
    return sl.ModelProblem(torch.nn.Linear(3, 1).double(), torch.nn.MSELoss(), (x, y[:, None]))


def assert_same_benchmark(first, second):
    assert list(first) == list(second) and first.failures == second.failures
    for one, other in zip(first.values(), second.values(), strict=True):
        assert (list(one), one.failures, one.f_opt) == (list(other), other.failures, other.f_opt)
        for label, runs in one.runs.items():
            for pair in zip(runs, other.runs[label], strict=True):
                assert_same_run(*pair)


def test_each_problem_gets_the_runs_of_compare_and_is_built_in_its_turn():
    events, options = [], {"tune": True, "seeds": 2, "max_epoch": 3}

    def late():
        events.append("built")
        return ridge(l1=0.01)

    solvers = ["SAGA", "Newton-CG"]
    bench = sl.benchmark({"a": logistic(), 2: late}, solvers, callback=events.append, **options)
    assert events.count("built") == 1 and events.index("built") > 0
    alone = {"a": logistic(), "2": ridge(l1=0.01)}
    expected = sl.Benchmark({k: sl.compare(p, solvers, **options) for k, p in alone.items()})
    assert_same_benchmark(bench, expected)
    assert list(bench["2"].failures) == ["Newton-CG"]


def test_a_problem_that_cannot_be_built_ends_nothing():
    bench = sl.benchmark({"bug": lambda: 1 / 0, "odd": dict, "fine": ridge}, "SGD", max_epoch=1)
    assert list(bench) == ["fine"] and "must be a Problem" in bench.failures["odd"]
    assert "bug: ZeroDivisionError" in str(bench)
    assert bench.to_records()[1]["status"].startswith("failed: Zero")
    with pytest.raises(KeyError, match="division"):
        bench["bug"]


@pytest.mark.parametrize(
    ("problems", "options", "words"),
    [
        ([ridge], {}, "a dict from names"),
        ({}, {}, "one or more"),
        ({1: ridge, "1": ridge}, {}, "a name of its own"),
        ({"a": "a9a.xz"}, {}, "function that reads it"),
        ({"a": ridge}, {"max_epochs": 1}, "Did you mean 'max_epoch'"),
        ({"a": ridge}, {"seeds": 0}, "seeds"),
    ],
)
def test_a_mistake_in_the_call_is_an_error(problems, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sl.benchmark(problems, "SGD", **options)


def test_an_interrupted_benchmark_resumes_and_refuses_other_data(tmp_path):
    problems, seen = {"../up": unseeded, "b": logistic}, []
    solvers, options = {"SGD": {}, "SAGA": {}}, {"max_epoch": 4, "checkpoint": tmp_path / "in"}
    cut = sl.benchmark(problems, solvers | {"SAGA": {"callback": interrupt_at(3)}}, **options)
    assert cut.interrupted and list(cut) == ["../up"] and "Interrupted" in str(cut)
    resumed = sl.benchmark(problems, solvers, callback=seen.append, **options)
    assert [record["epoch"] for record in seen] == [3, 4, *range(5), *range(5)]
    assert_same_benchmark(resumed, sl.benchmark(problems, solvers, max_epoch=4))
    assert [path.name for path in tmp_path.iterdir()] == ["in"]
    changed = sl.benchmark({"b": ridge, "c": ridge}, solvers, **options)
    assert not changed["b"].runs and "different problem" in changed["b"].failures["SAGA"]
    assert list(changed["c"]) == ["SGD", "SAGA"]


def reaching(*seconds):
    """A run for each seed, which falls from a cost of 2 to 1 at that time."""
    runs = []
    for time in seconds:
        costs, times = ([2, 1.5], [0, 1]) if time == math.inf else ([2, 1, 1], [0, time, 99])
        history = History(cost=np.array(costs), time=np.array(times))
        history["grad_calc_count"] = 1000 * history.time
        runs.append(sl.Result(torch.zeros(1), history, "max_epoch", "SGD", "torch", {}))
    return runs


BY_HAND = sl.Benchmark(
    {
        "p": sl.Comparison({"A": reaching(1, 2, math.inf), "B": reaching(6)}, f_opt=1.0),
        "q": sl.Comparison({"A": reaching(10), "B": reaching(5)}),
        "r": sl.Comparison({"A": reaching(4)}, {"B": "refused"}, f_opt=1.0),
        "s": sl.Comparison({"A": reaching(1), "B": reaching(1)}, f_opt=0.5),
    }
)


def test_the_summary_has_the_median_effort_to_the_gap():
    assert [list(row.values()) for row in BY_HAND.effort().values()] == [
        [2, 6],
        [10, 5],
        [4, math.inf],
        [math.inf, math.inf],
    ]
    assert BY_HAND.effort("grad_calc_count", gap=0.5)["s"] == {"A": 1000, "B": 1000}
    rows = [line.split()[:5] for line in str(BY_HAND).splitlines()]
    assert ["p", "A", "torch", "2", "2,000"] in rows and ["s", "B", "torch", "-", "-"] in rows


@pytest.mark.parametrize(
    ("gap", "curves"),
    [
        (1e-6, [[(1, 0.5), (2, 0.75)], [(1, 0.25), (3, 0.5)]]),
        (5.0, [[(1, 1)], [(1, 0.75)]]),  # Every start is within it.
    ],
)
def test_the_profile_is_that_of_dolan_and_more(gap, curves):
    ax = sl.plot.performance_profile(BY_HAND, gap=gap, ax=Figure().subplots())
    for line, corners in zip(ax.lines, curves, strict=True):
        end = ax.get_xlim()[1], corners[-1][1]
        np.testing.assert_allclose(line.get_xydata(), [*corners, end])
    with pytest.raises(ValueError, match="x must be"):
        sl.plot.performance_profile(BY_HAND, x="cost")
    with pytest.raises(TypeError, match="not a Comparison"):
        sl.plot.performance_profile(BY_HAND["p"])


def test_a_profile_of_times_names_the_backends_if_they_differ():
    def names(x, *solvers):
        bench = sl.benchmark({"a": logistic}, solvers, max_epoch=1)
        ax = sl.plot.performance_profile(bench, x, ax=Figure().subplots())
        return [line.get_label() for line in ax.lines]

    assert names("time", "SAGA", "GD") == ["SAGA (compiled)", "GD (torch)"]
    assert names("epoch", "SAGA", "GD") == ["SAGA", "GD"]
    assert names("time", "SAGA", "SGD") == ["SAGA", "SGD"]


def sample():
    problems = {"$float": logistic, "=lasso": lambda: ridge(l1=0.01), "gone": lambda: 1 / 0}
    return sl.benchmark(problems, ["SGD", "Newton-CG"], max_epoch=2, seeds=2, lr=0.1)


def test_it_is_saved_and_loaded_whole(tmp_path):
    bench, path = sample(), tmp_path / "bench.json"
    bench.save(path)
    again = sl.load(path)
    assert_same_benchmark(bench, again)
    assert str(again) == str(bench) and again.machine["torch"] in torch.__version__
    bench.to_csv(tmp_path / "bench.csv")
    assert '"\'=lasso"' in (tmp_path / "bench.csv").read_text()
    path.write_text(path.read_text().replace('"machine"', '"other"'))
    with pytest.raises(ValueError, match="damaged"):
        sl.load(path)


def test_the_first_format_still_opens():
    old = sl.load(SAMPLE)
    assert list(old) == ["$float", "=lasso"] and list(old.failures) == ["gone"]
    run = old["$float"].runs["SGD"][1]
    assert run.history.cost[-1] == pytest.approx(float(logistic().cost(run.w)))
    assert "Newton-CG" in old["=lasso"].failures and "Medians over 2 seeds" in str(old)


PROBLEMS = {"a": logistic, "bad": lambda: 1 / 0, "b": unseeded, "c": network}
SOLVERS, OPTIONS = ["SGD", "SAGA", "SDCA"], {"max_epoch": 2, "seeds": 2}


def share_out(rank, world):
    seen, met = [], []

    def first():  # So that each rank is sure to take some of the work.
        met.append(torch.distributed.barrier())
        return logistic(l2=0.1 + rank * (len(met) > 1))

    bench = sl.benchmark(PROBLEMS | {"a": first}, SOLVERS, callback=seen.append, **OPTIONS)
    unlike = sl.benchmark({"a": first}, SOLVERS, max_epoch=1)
    return bench, len(seen), unlike, outcome(sl.benchmark, PROBLEMS, SOLVERS, seeds=1 + rank)


@needs_ranks
def test_ranks_share_out_whole_runs_and_get_the_results_of_one(tmp_path):
    seen = []
    alone = sl.benchmark(PROBLEMS, SOLVERS, callback=seen.append, **OPTIONS)
    benches, counts, unlike, errors = zip(*launch(share_out, 2, tmp_path), strict=True)
    assert sum(counts) == len(seen) and min(counts) > 0
    for rank in range(2):
        assert_same_benchmark(benches[rank], alone)
        assert "different data" in unlike[rank].failures["a"]
        assert "differ in seeds" in str(errors[rank])
