"""``compare``: shared options, seeds, failures, tuning and the tables."""

import csv
import math

import numpy as np
import pandas as pd
import pytest
import torch
from run_rig import NAMES, assert_same_run, interrupt_at, logistic, network, ridge, table

import sgdlib_torch as sl
from sgdlib_torch.experiments import compare as comparing
from sgdlib_torch.experiments import tuning
from sgdlib_torch.runner.results import History


def test_each_run_is_that_of_solve_and_f_opt_is_the_least_cost():
    x, y, _ = table()
    best = np.linalg.solve(x.T @ x / 40 + 0.1 * np.eye(3), x.T @ y / 40)
    shared = {"max_epoch": 3, "w_init": [1, 2, 3], "lr": 0.05}
    solvers = {"SVRG": {}, "slow": {"solver": "SGD", "lr": 0.001}, "SQN": None}
    found = sl.compare(ridge(), solvers, history_size=2, **shared)
    assert found.f_opt == pytest.approx(
        np.mean((x @ best - y) ** 2) / 2 + 0.05 * best @ best, 1e-13
    )
    assert list(found) == list(solvers)
    shared["f_opt"] = found.f_opt
    assert_same_run(found["SVRG"], sl.solve(ridge(), "SVRG", **shared))
    assert_same_run(found["slow"], sl.solve(ridge(), "SGD", **shared | {"lr": 0.001}))
    assert_same_run(found["SQN"], sl.solve(ridge(), "SQN", history_size=2, **shared))


@pytest.mark.parametrize(
    ("solvers", "options", "words"),
    [
        (["SGD", "SVRG"], {"history_size": 3}, "no option 'history_size'"),
        ({"SGD": {}, "SVRG": {"momentun": 0.9}}, {}, "SVRG has no option"),
        (["SGD", "SVRGG"], {}, "Did you mean 'SVRG'"),
        (["SGD", "sgd"], {}, "each named once"),
        ([], {}, "one or more"),
        (["SGD"], {"seeds": 0}, "seeds"),
        (["SGD"], {"tune": "no"}, "tune"),
        (["SGD"], {"inplace": True}, "no inplace"),
        ({"SGD": {}, "SAGA": {"lr": -1}}, {}, "lr must"),
    ],
)
def test_a_mistake_is_found_before_anything_runs(solvers, options, words):
    seen = []
    with pytest.raises(ValueError, match=words):
        sl.compare(logistic(), solvers, callback=seen.append, **options)
    assert not seen


def test_all_runs_every_solver_and_lists_those_that_refuse():
    found = sl.compare(logistic(l1=0.01), "all", max_epoch=1)
    assert sorted([*found, *found.failures]) == sorted([*NAMES, "ADMM"])
    assert "Newton-CG" in found.failures
    assert not any("Error" in why for why in found.failures.values())


class Broken(torch.optim.SGD):
    def step(self, closure):
        raise IndexError("a bug")


@pytest.mark.parametrize("options", [{}, {"seeds": 2}, {"tune": True}])
def test_a_solver_that_diverges_refuses_or_crashes_loses_nothing(options):
    solvers = {"wild": {"solver": "SGD", "lr": 1e20}, "Newton-CG": {}, Broken: {}, "SAGA": {}}
    with pytest.warns(RuntimeWarning, match="wild diverged") as caught:
        found = sl.compare(ridge(l1=0.01), solvers, max_epoch=5, **options)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert found["wild"].status == "diverged" and list(found.failures) == ["Newton-CG", "Broken"]
    assert_same_run(
        found["SAGA"], sl.compare(ridge(l1=0.01), "SAGA", max_epoch=5, **options)["SAGA"]
    )
    assert "Broken: IndexError: a bug" in str(found)
    with pytest.raises(KeyError, match="a bug"):
        found["Broken"]


def test_an_interrupt_ends_the_comparison_and_keeps_what_has_run():
    found = sl.compare(logistic(), {"SGD": {}, "SAGA": {"callback": interrupt_at(2)}, "SVRG": {}})
    assert {label: run.status for label, run in found.items()} == {
        "SGD": "max_epoch",
        "SAGA": "interrupted",
    }
    assert found.interrupted and "Interrupted" in str(found)


def test_where_the_optimum_is_not_reached_no_gap_is_negative(monkeypatch):
    def give_up(problem):
        return sl.solve(problem, "SGD", max_epoch=0)

    monkeypatch.setattr(comparing, "find_optimum", give_up)
    with pytest.warns(RuntimeWarning, match="did not converge"):
        found = sl.compare(logistic(), ["SGD", "SAGA"], max_epoch=2)
    assert found.f_opt == min(run.history.cost.min() for run in found.values())
    assert all(run.history.optgap.min() >= 0 for run in found.values())


def test_a_failed_search_for_the_optimum_loses_no_run(monkeypatch):
    monkeypatch.setattr(comparing, "find_optimum", lambda problem: 1 / 0)
    with pytest.warns(RuntimeWarning, match="Pass f_opt") as caught:
        found = sl.compare(logistic(), ["SGD", "SAGA"], max_epoch=2)
    assert caught[0].filename == __file__
    assert min(run.history.optgap.min() for run in found.values()) == 0


def test_seeds_repeat_the_run_and_the_table_has_the_median_and_the_range():
    found = sl.compare(logistic(), "SGD", seeds=3, seed=7, max_epoch=3)
    alone = [sl.solve(logistic(), "SGD", seed=s, max_epoch=3, f_opt=found.f_opt) for s in (7, 8, 9)]
    for pair in zip(found.runs["SGD"], alone, strict=True):
        assert_same_run(*pair)
    low, middle, high = sorted(run.history.optgap[-1] for run in alone)
    for text in str(found), found._repr_html_():
        assert f"{middle:.1e} [{low:.1e}, {high:.1e}]" in text and "over 3 seeds" in text


def searched(cost_of, max_epoch=20, **options):
    """The search over made-up runs. ``cost_of`` maps a power of 3 and the epochs to a cost."""

    def run(multiple, epochs):
        cost = cost_of(round(math.log(multiple, 3)), epochs)
        history = History({name: np.array([cost]) for name in ("cost", "optgap")})
        status = "diverged" if cost == math.inf else "max_epoch"
        return sl.Result(torch.zeros(1), history, status, "", "torch", {"lr": multiple})

    multiple, result = tuning.tune(run, max_epoch, **options)
    trials = [(round(math.log(trial["lr"], 3)), trial["max_epoch"]) for trial in result.search]
    return round(math.log(multiple, 3)), trials


def test_poor_steps_get_only_a_short_run():
    best, trials = searched(lambda power, epochs: abs(power - 1))
    assert best == 1 and trials == [*((p, 4) for p in range(-3, 4)), (0, 20), (1, 20), (2, 20)]


@pytest.mark.parametrize("target", [-10, -6, -3, 3, 6, 10])
def test_the_grid_widens_until_the_best_is_inside(target):
    best, trials = searched(lambda power, epochs: abs(power - target))
    assert best == target and {(target - 1, 20), (target + 1, 20)} <= set(trials)


def test_the_search_goes_down_while_all_diverge_and_heeds_the_full_runs():
    assert searched(lambda power, epochs: math.inf if power > -6 else -power)[0] == -6
    assert searched(lambda power, epochs: abs(power - (2 if epochs < 20 else -1)))[0] == -1


def test_the_search_foresees_only_steps_that_it_may_still_choose():
    told = []

    def foresee(sure, possible, epochs):
        told.append([[round(math.log(step, 3)) for step in steps] for steps in (sure, possible)])

    assert searched(lambda k, epochs: abs(k - (2 if epochs < 20 else 0)), foresee=foresee)[0] == 0
    assert told[1:] == [[[2, 1, 3], [0, 4, -1, 5, -2, 6]], [[1, 0], [-1, -2]], [[0, -1], [-2]]]


@pytest.mark.parametrize("slope", [-1, 1, math.inf])
def test_no_solver_gets_more_than_the_common_budget(slope):
    _, trials = searched(lambda power, epochs: slope * (power + 100))
    assert [epochs for _, epochs in trials] == [4] * 12 + [20] * 6


def test_tuning_mends_a_poor_step_keeps_its_search_and_repeats():
    options = {"lr": 1e-3, "max_epoch": 20, "seeds": 2, "tol": 0}
    found, again = (sl.compare(logistic(), ["SVRG", "Adam"], tune=True, **options) for _ in "12")
    for label, (result, second) in found.runs.items():
        full = [trial for trial in result.search if trial["max_epoch"] == 20]
        assert result.history.cost[-1] == min(trial["cost"] for trial in full)
        assert second.options["lr"] == result.options["lr"] > 3e-3 and second.options["seed"] == 1
        assert result.search == again[label].search
        assert_same_run(result, sl.solve(logistic(), label, **result.options))


def test_a_tuned_step_is_never_shortened_and_a_line_search_is_not_tuned():
    solvers = {"SVRG": {"schedule": lambda k, lr: 10 * lr}, "L-BFGS": {}, "auto": {}}
    found = sl.compare(ridge(), solvers, tune=True, max_epoch=5)
    assert "diverged" in {trial["status"] for trial in found["SVRG"].search}
    assert found["L-BFGS"].search == found["auto"].search == []


def test_each_kind_of_problem_has_its_test_metrics_at_every_record():
    x, y, _ = table()
    run = sl.compare(ridge(x_test=x[:5], y_test=y[:5]), "SGD", max_epoch=2, store_w=True)["SGD"]
    errors = ((run.history.w @ x[:5].T - y[:5]) ** 2).mean(1)
    np.testing.assert_allclose(run.history.test_mse, errors)
    found = sl.compare(network(), "Adam", max_epoch=2)
    history = found["Adam"].history  # Its test set is its training set.
    np.testing.assert_allclose(history.test_loss, history.cost - history.reg)
    assert found.f_opt is None and "test accuracy" in str(found) and "gap" not in str(found)


LABELS = ["=1+1", "+1", "-1", "@SUM(A1)", "\t=1", "\r=1", " =1", "\n=1", "\ufeff=1", "\uff1d1"]
HARMLESS = ['a,"b";=1', "<b>$x_1$</b> & \u03b7", "$float"]


@pytest.fixture(scope="module")
def labelled():
    solvers = {label: {"solver": "SGD"} for label in LABELS + HARMLESS}
    solvers["=<i>"] = {"solver": "Newton-CG"}
    return sl.compare(logistic(l1=0.01), solvers, max_epoch=2, seeds=2, f_opt=10.0, store_w=True)


def test_no_label_is_a_formula_in_csv_and_numbers_stay_numbers(labelled, tmp_path):
    labelled.to_csv(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert [row["label"] for row in rows[::2]] == [*(f"'{s}" for s in LABELS), *HARMLESS, "'=<i>"]
    assert float(rows[0]["optgap"]) == labelled[LABELS[0]].history.optgap[-1] < 0


def test_html_escapes_labels(labelled):
    html = labelled._repr_html_()
    assert "<b>" not in html and "<i>" not in html and "&lt;b&gt;$x_1$&lt;/b&gt; &amp;" in html
    assert html.count("<tr>") == len(LABELS + HARMLESS) + 2


def test_pandas_takes_the_records_and_the_csv_alike(labelled, tmp_path):
    frame = pd.DataFrame(labelled.to_records(history=True))
    assert len(frame) == len(LABELS + HARMLESS) * 2 * 3
    chosen = frame[(frame.label == "+1") & (frame.seed == 1)]
    np.testing.assert_array_equal(chosen.cost, labelled.runs["+1"][1].history.cost)
    labelled.to_csv(tmp_path / "all.csv", history=True)
    read = pd.read_csv(tmp_path / "all.csv")
    pd.testing.assert_frame_equal(read.drop(columns="label"), frame.drop(columns="label"))
    assert pd.DataFrame(labelled.to_records()).status.iloc[-1].startswith("failed: ")
