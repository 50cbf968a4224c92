"""Each option of ``solve``, and what a run records and leaves behind."""

import copy
import itertools
import pickle
import random
import time

import numpy as np
import pytest
import torch
from run_rig import BACKENDS, NAMES, assert_same_run, logistic, network, ridge, table

import sgdlib_torch as sl

on_both_backends = pytest.mark.parametrize("backend", BACKENDS)

SCHEDULES = {
    "fix": lambda k: 0.2,
    "decay": lambda k: 0.2 / (1 + 0.2 * 3 * k),
    "decay-2": lambda k: 0.2 / (1 + k),
    "decay-3": lambda k: 0.2 / (3 + k),
    "own": lambda k: 0.2 * 0.9**k,
}


@on_both_backends
@pytest.mark.parametrize("name", SCHEDULES)
def test_the_history_is_that_of_a_plain_loop(name, backend):
    x, _, y = table()
    w, iterates, steps = np.array([1.0, -2.0, 0.5]), [], [SCHEDULES[name](0)]

    def gradient(w, rows):
        return (
            -x[rows].T @ (y[rows] / (1 + np.exp(y[rows] * (x[rows] @ w)))) / len(x[rows]) + 0.1 * w
        )

    iterates.append(w)
    for k in range(15):
        w = w - SCHEDULES[name](k) * gradient(w, slice(k % 5 * 8, k % 5 * 8 + 8))
        if k % 5 == 4:
            iterates.append(w)
            steps.append(SCHEDULES[name](k))
    reg = np.array([0.05 * w @ w for w in iterates])
    cost = reg + [np.log1p(np.exp(-y * (x @ w))).mean() for w in iterates]
    expected = {
        "epoch": [0, 1, 2, 3],
        "grad_calc_count": [0, 40, 80, 120],
        "cost": cost,
        "optgap": cost - 0.25,
        "gnorm": [np.linalg.norm(gradient(w, slice(None))) for w in iterates],
        "lr": steps,
        "reg": reg,
        "test_accuracy": [np.mean((x[:9] @ w > 0) == (y[:9] > 0)) for w in iterates],
        "w": iterates,
    }

    schedule = (lambda k, lr: lr * 0.9**k) if name == "own" else name
    options = {
        "lr": 0.2,
        "schedule": schedule,
        "schedule_lambda": 3,
        "batch_size": 8,
        "max_epoch": 3,
    }
    options |= {"w_init": iterates[0], "shuffle": False, "store_w": True, "f_opt": 0.25}
    result = sl.solve(logistic(x_test=x[:9], y_test=y[:9]), "SGD", backend=backend, **options)
    assert (result.status, result.solver, result.backend) == ("max_epoch", "SGD", backend)
    assert result.history.keys() == {"time", *expected}
    for column, values in expected.items():
        np.testing.assert_allclose(result.history[column], values, rtol=1e-12, err_msg=column)
    np.testing.assert_array_equal(result.w, result.history.w[-1])


def test_with_l1_the_cost_has_it_and_gnorm_vanishes_where_the_gradient_does_not():
    problem, (x, y, _) = ridge(l1=0.1), table()
    result = sl.solve(problem, "SAGA", max_epoch=500)
    w, last = result.w.numpy(), {name: values[-1] for name, values in result.history.items()}
    assert result.status == "converged" and last["gnorm"] <= 1e-8 * result.history.gnorm[0]
    assert problem.full_grad(w).norm() >= 0.1 - 1e-8
    assert last["reg"] == pytest.approx(0.1 * abs(w).sum())
    assert last["cost"] == pytest.approx(last["reg"] + np.mean((x @ w - y) ** 2) / 2)
    assert np.isnan(result.history.optgap).all()


@on_both_backends
@pytest.mark.parametrize(("solver", "passes"), [("SAGA", 1), ("SVRG", 3), ("SARAH", 3)])
def test_gradients_are_counted_as_the_definition_takes_them(solver, passes, backend):
    result = sl.solve(logistic(), solver, max_epoch=3, backend=backend)
    assert np.diff(result.history.grad_calc_count)[1:].tolist() == [passes * 40] * 2


@pytest.fixture
def clock(monkeypatch):
    """A clock that moves only when a test moves it."""
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    return now


@on_both_backends
def test_the_clock_runs_for_the_steps_alone_and_max_time_ends_the_run(clock, backend):
    def schedule(k, lr):
        clock[0] += 1
        return lr

    def callback(record):
        clock[0] += 1000

    options = {"schedule": schedule, "callback": callback, "backend": backend, "record_every": 2}
    result = sl.solve(logistic(), "SGD", max_time=10, **options)
    assert result.status == "max_time"
    assert result.history.time.tolist() == [0, 8, 12] and result.history.epoch.tolist() == [0, 2, 3]


@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-8), (np.float32, 1e-4)])
def test_the_defaults_are_filled_in_and_repeat_the_run(dtype, tol):
    x, _, y = table()
    problem = sl.LogisticRegression(x.astype(dtype), y)
    result = sl.solve(problem, "SVRG")
    stated = {"schedule": "fix", "schedule_lambda": 0.1, "batch_size": 10, "max_epoch": 100}
    stated |= {"tol": tol, "shuffle": True, "seed": 0, "record_every": 1, "max_time": None}
    assert {name: result.options[name] for name in stated} == stated
    assert result.w.numpy().dtype == dtype and result.options["lr"] > 0
    assert_same_run(result, sl.solve(problem, result.solver, **result.options))


def test_tol_is_relative_to_the_origin_and_zero_turns_it_off():
    problem = logistic()
    gnorm = sl.solve(problem, "SVRG", tol=1e-3, w_init=[30, 30, 30]).history.gnorm
    assert gnorm[-1] <= 1e-3 * problem.full_grad([0, 0, 0]).norm() < gnorm[-2]
    assert sl.solve(problem, "SVRG", tol=0, max_epoch=150).history.epoch[-1] == 150


def test_tol_optgap_stops_at_the_first_record_within_it():
    problem = logistic()
    result = sl.solve(problem, "SAGA", f_opt=problem.cost(problem.calc_solution()), tol_optgap=1e-5)
    assert result.status == "converged"
    assert result.history.optgap[-1] <= 1e-5 < result.history.optgap[:-1].min()


@on_both_backends
def test_record_every_thins_the_history_and_keeps_the_last_epoch(backend):
    options = {"max_epoch": 7, "backend": backend, "store_w": True}
    full, thin = (sl.solve(logistic(), "SVRG", record_every=k, **options) for k in (1, 3))
    for name in full.history.keys() - {"time"}:
        np.testing.assert_array_equal(thin.history[name], full.history[name][[0, 3, 6, 7]], name)


@on_both_backends
def test_the_seed_decides_the_order_unless_there_is_no_shuffle(backend):
    def end(**options):
        return sl.solve(logistic(), "SGD", max_epoch=2, backend=backend, **options).w

    assert end(seed=1).equal(end(seed=np.int64(1))) and not end(seed=1).equal(end(seed=2))
    assert end(seed=1, shuffle=False).equal(end(seed=2, shuffle=False))


def test_a_callback_sees_each_record_cannot_harm_it_and_may_stop_the_run():
    seen = []

    def callback(record):
        seen.append(record["cost"])
        record["w"].zero_()
        record["cost"] = -1
        return record["epoch"] == 2

    result, plain = (
        sl.solve(logistic(), "SGD", callback=callback),
        sl.solve(logistic(), "SGD", max_epoch=2),
    )
    assert result.status == "stopped" and result.w.equal(plain.w)
    assert seen == result.history.cost.tolist() == plain.history.cost.tolist()


@pytest.mark.parametrize(("verbose", "lines", "bar"), [(0, 0, False), (1, 0, True), (2, 4, False)])
def test_verbose(capsys, verbose, lines, bar):
    sl.solve(logistic(), "SGD", max_epoch=3, verbose=verbose)
    out, err = capsys.readouterr()
    assert out.count("\n") == out.count("SGD: epoch") == lines
    assert "3/3" in err if bar else not err


@on_both_backends
def test_inplace_leaves_the_solution_for_the_next_run(backend):
    problem = logistic(intercept=True)
    first = sl.solve(problem, "SAGA", max_epoch=2, inplace=True, backend=backend)
    assert torch.cat([problem.weight, problem.bias]).equal(first.w)
    assert sl.solve(problem, "SAGA", max_epoch=0).w.equal(first.w)


class Noisy(torch.optim.Optimizer):
    """A third party's optimizer, which draws from the global generator and reads no closure."""

    def __init__(self, params, lr=0.05, spread=0.01):
        super().__init__(params, {"lr": lr, "spread": spread * (1 + torch.rand(()).item())})

    @torch.no_grad()
    def step(self, closure=None):
        with torch.enable_grad():
            loss = closure()
        for group in self.param_groups:
            for p in group["params"]:
                p -= group["lr"] * (p.grad + group["spread"] * torch.randn_like(p))
        return loss


def generators():
    return torch.get_rng_state().tolist(), pickle.dumps(np.random.get_state()), random.getstate()


@pytest.mark.parametrize(
    ("build", "solver"),
    [
        *((logistic, name) for name in [*NAMES, "auto", Noisy]),
        *((network, name) for name in ["auto", "SVRG", "SQN", "SketchySAGA", "L-SVRG", Noisy]),
    ],
)
def test_the_problem_and_the_global_generators_are_left_as_found(build, solver):
    problem = build()
    problem(range(8)).backward()
    state, grads = (
        copy.deepcopy(problem.state_dict()),
        [p.grad.clone() for p in problem.parameters()],
    )
    before, start = generators(), torch.full((problem.dim,), 0.25, dtype=torch.float64)
    first = sl.solve(problem, solver, max_epoch=2, w_init=start)
    assert generators() == before and (start == 0.25).all() and problem.training
    torch.testing.assert_close(problem.state_dict(), state, rtol=0, atol=0)
    torch.testing.assert_close([p.grad for p in problem.parameters()], grads, rtol=0, atol=0)
    torch.rand(1)
    with torch.no_grad():
        assert_same_run(first, sl.solve(problem, solver, max_epoch=2, w_init=start))


@pytest.mark.parametrize("build", [logistic, network])
def test_an_error_in_a_callback_comes_through_and_leaves_the_problem_as_found(build):
    problem = build()
    state = copy.deepcopy(problem.state_dict())
    with pytest.raises(ZeroDivisionError):
        sl.solve(problem, "Adam", inplace=True, callback=lambda r: 1 / (r["epoch"] - 2) > 9)
    torch.testing.assert_close(problem.state_dict(), state, rtol=0, atol=0)


@pytest.mark.parametrize("build", [logistic, network])
def test_inference_mode_around_the_call_changes_nothing(build):
    problem = build().eval()

    def everything():
        w = torch.ones(problem.dim, dtype=torch.float64)
        result = sl.solve(problem, "Adam", max_epoch=2, w_init=w)
        return result.w, problem.full_grad(w), problem.hess_vec(w, w), problem.hess(w)

    with torch.inference_mode():
        found = everything()
    torch.testing.assert_close(found, everything(), rtol=0, atol=0)


def test_a_built_in_problem_may_be_made_in_inference_mode_and_a_model_is_refused():
    def probe():
        x, _, y = map(torch.tensor, table())
        problems = sl.LogisticRegression(x, y), sl.SparsePCA(x), sl.Rosenbrock()
        return [sl.solve(problem, "SVRG", max_epoch=2, backend="torch").w for problem in problems]

    with torch.inference_mode():
        found = probe()
        with pytest.raises(ValueError, match="made in inference mode"):
            sl.solve(network())
    torch.testing.assert_close(found, probe(), rtol=0, atol=0)


@pytest.mark.parametrize(
    "name", ["SGD", "Adam", "AdamW", "NAdam", "RAdam", "ASGD", "Rprop", "LBFGS"]
)
def test_torchs_optimizers_take_the_steps_of_their_own_loop(name):
    kind, problem = getattr(torch.optim, name), logistic()
    result = sl.solve(problem, kind, lr=0.05, batch_size=20, shuffle=False, max_epoch=2)
    opt = kind(problem.parameters(), lr=0.05)
    for rows in [range(20), range(20, 40)] * 2:

        def closure(rows=rows):
            opt.zero_grad()
            loss = problem(rows)
            loss.backward()
            return loss

        opt.step(closure)
    assert (result.solver, result.backend) == (f"torch.{name}", "torch")
    torch.testing.assert_close(result.w, problem.weight.detach())


def test_torchs_lbfgs_needs_no_options_to_reach_the_optimum():
    x, y, _ = table()
    exact = np.linalg.solve(x.T @ x / 40 + 0.1 * np.eye(3), x.T @ y / 40)
    np.testing.assert_allclose(
        sl.solve(ridge(), torch.optim.LBFGS, max_epoch=5).w, exact, atol=1e-4
    )


def test_a_third_partys_class_keeps_its_own_step_and_takes_its_own_options():
    result = sl.solve(logistic(), Noisy, spread=0.0, max_epoch=2)
    assert (result.solver, result.options["lr"]) == ("Noisy", 0.05)
    torch.testing.assert_close(result.w, sl.solve(logistic(), "SGD", lr=0.05, max_epoch=2).w)


@pytest.mark.parametrize("solver", [*NAMES, "auto", torch.optim.LBFGS])
def test_edge_values(solver):
    x, _y, labels = table()
    none = sl.solve(logistic(), solver, max_epoch=0, w_init=[1, 2, 3], store_w=True)
    assert none.status == "max_epoch" and none.history.w.tolist() == [none.w.tolist()] == [
        [1, 2, 3]
    ]
    assert_same_run(*(sl.solve(logistic(), solver, batch_size=b, max_epoch=2) for b in (40, 10**9)))

    problems = {
        "one sample": sl.LinearRegression(x[:1], [2.0]),
        "one feature": sl.LogisticRegression(x[:, 2:], labels),
        "one of each": sl.LinearRegression([[2.0]], [3.0]),
    } | ({} if solver == "SDCA" else {"no l2": ridge(l2=0)})
    for name, problem in problems.items():
        cost = sl.solve(problem, solver, max_epoch=4).history.cost
        assert cost[-1] < cost[0], name
    for kind in sl.LogisticRegression, sl.LinearSVM:
        far = sl.solve(kind(x, labels), solver, w_init=[1e4, -1e4, 1e4], max_epoch=3)
        assert far.status != "diverged" and far.history.cost[-1] <= far.history.cost[0]


@pytest.mark.parametrize("solver", ["SGD", "SVRG", "SAG", "SAGA", "SARAH"])
@pytest.mark.parametrize("sparse", [False, True])
def test_a_step_that_decays_the_weights_to_nothing_is_alike_on_both_backends(solver, sparse):
    x, _, y = table()
    x = torch.tensor(x * (abs(x) > 1))
    problem = sl.LogisticRegression(x.to_sparse() if sparse else x, y, l2=2.0)
    options = {"lr": 0.5, "max_epoch": 2, "batch_size": 2, "w_init": [1, 2, 3]}
    torch.testing.assert_close(
        *(sl.solve(problem, solver, backend=b, **options).w for b in BACKENDS)
    )


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("step_init", "lr"),
        ("step_alg", "schedule"),
        ("stepsizefun", "schedule"),
        ("lambda", "schedule_lambda"),
        ("permute_on", "shuffle"),
        ("tol_gnorm", "tol"),
        ("mem_size", "history_size"),
        ("max_epochs", "'max_epoch'"),
    ],
)
def test_a_foreign_or_misspelt_option_is_answered_with_ours(theirs, ours):
    class Open(torch.optim.SGD):
        def __init__(self, params, lr=0.1, **ignored):
            super().__init__(params, lr)

    for call, solver in itertools.product(
        [sl.solve, sl.compare], ["auto", "SQN", torch.optim.Adam, Open]
    ):
        with pytest.raises(ValueError, match=f"no option '{theirs}'. (Use|Did you mean) {ours}"):
            call(logistic(), solver, **{theirs: 1})


@pytest.mark.parametrize(
    ("name", "values"),
    {
        "lr": [-1, float("nan"), float("inf"), "0.1", [0.1, 0.2]],
        "batch_size": [0, 2.5, "10"],
        "max_epoch": [-1, 1.5, float("inf")],
        "max_time": [-1, float("nan"), "1"],
        "tol": [-1, float("nan")],
        "tol_optgap": [1e-3],
        "f_opt": [float("nan"), "0"],
        "seed": [-1, None, 0.5, 2**64],
        "record_every": [0, None],
        "schedule": ["decay-4", None, lambda k, lr: -1, lambda k, lr: float("nan")],
        "schedule_lambda": [-1, None],
        "shuffle": ["no"],
        "verbose": [3],
        "callback": [1],
        "backend": ["numba"],
        "checkpoint": [True, ""],
        "w_init": [[1, 2], [1, 2, float("nan")], "abc"],
    }.items(),
)
def test_a_bad_value_is_an_error_that_names_its_option(name, values):
    for value in values:
        with pytest.raises(ValueError, match=name):
            sl.solve(logistic(), "SGD", **{name: value})


def test_names_are_read_loosely_and_a_wrong_one_gets_the_nearest():
    for name in "sarah+", "SARAH_plus", "sarahplus":
        assert sl.solve(logistic(), name, max_epoch=0).solver == "SARAH-Plus"
    with pytest.raises(ValueError, match="Did you mean 'SVRG'"):
        sl.solve(logistic(), "SVRGG")
    with pytest.raises(ValueError, match="compiled backend: it has no kernel"):
        sl.solve(logistic(), "FISTA", backend="compiled")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("solver", ["auto", "Newton-CG"])
def test_a_linear_problem_in_half_precision_is_solved_to_its_rounding(solver, dtype):
    exact = logistic()
    best = exact.cost(exact.calc_solution())
    result = sl.solve(logistic().to(dtype), solver, max_epoch=20)
    assert result.w.dtype == dtype
    assert exact.cost(result.w) <= best * (1 + torch.finfo(dtype).eps)


def test_a_schedule_of_ones_own_keeps_numpys_warnings():
    seen = set()

    def schedule(k, lr):
        seen.add(np.geterr()["over"])
        return lr

    sl.solve(logistic(), "SGD", schedule=schedule, max_epoch=1)
    assert seen == {np.geterr()["over"]}
