"""Full passes follow torch's number of threads, and survive a fork."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest
import scipy.sparse
import torch
from solver_rig import sample

import sgdlib_torch as sl
from sgdlib_torch.kernels import threads
from sgdlib_torch.problems.losses import Squared


@pytest.mark.parametrize("layout", [np.array, scipy.sparse.csr_array], ids=["dense", "sparse"])
def test_a_pass_uses_as_many_threads_as_torch(monkeypatch, layout):
    x, y = sample(sl.LinearRegression, 40_000, 30)
    problem, w = sl.LinearRegression(layout(x), y, l2=0), np.ones(30)
    terms = Squared.terms
    try:
        for count in 2, 1:
            meeting, seen = threading.Barrier(count, timeout=60), set()

            def watched(*arguments, meeting=meeting, seen=seen):
                if threading.get_ident() not in seen:
                    seen.add(threading.get_ident())
                    meeting.wait()
                return terms(*arguments)

            monkeypatch.setattr(Squared, "terms", watched)
            monkeypatch.setattr(threads, "_account", threads._Account())
            torch.set_num_threads(count)
            np.testing.assert_allclose(problem.full_grad(w), x.T @ (x @ w - y) / len(y), rtol=1e-10)
            assert len(seen) == count
    finally:
        torch.set_num_threads(1)


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(threads, "_account", threads._Account())
    torch.set_num_threads(2)
    yield threads._account
    torch.set_num_threads(1)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the threads are plain ones")
def test_threads_rest_after_a_delay_until_gains_have_repaid_it(two_threads):
    began = time.perf_counter()
    threads.in_threads(lambda *_: time.sleep(0.1), [0, 1, 2])
    assert two_threads.resting_until > began + 0.14
    two_threads.book(-1.0)
    assert two_threads.debt == 0
    assert two_threads.resting_until <= time.perf_counter()


def test_a_result_does_not_depend_on_whether_the_threads_rest(two_threads, monkeypatch):
    x, y = sample(sl.LogisticRegression, 40_000, 60)
    monkeypatch.setattr(two_threads, "book", lambda delay: None)
    together = sl.solve(sl.LogisticRegression(x, y, intercept=True))
    two_threads.resting_until = np.inf
    assert {*threads.in_threads(lambda *_: threading.get_ident(), range(9))} == {
        threading.get_ident()
    }
    assert sl.solve(sl.LogisticRegression(x, y, intercept=True)).w.equal(together.w)


def test_an_operation_alone_leaves_the_numbers_of_threads_as_they_were(two_threads):
    x, before = torch.rand(50_000, dtype=torch.float64), torch.__config__.parallel_info()
    assert threads.alone(torch.exp, x).equal(x.exp())
    with pytest.raises(RuntimeError):
        threads.alone(torch.inverse, x)
    assert torch.__config__.parallel_info() == before


FORK = """
import numpy as np, torch, sgdlib_torch as sl
torch.set_num_threads(2)
x = np.random.default_rng(0).normal(size=(40_000, 30))
problem = sl.LogisticRegression(x, x[:, 0] > 0)
cost = lambda batch=None: float(sl.solve(problem).history["cost"][-1])
expected = cost()
loader = torch.utils.data.DataLoader(
    range(2), num_workers=2, collate_fn=cost, multiprocessing_context="fork", timeout=120
)
np.testing.assert_allclose([*loader, cost()], [expected] * 3)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="fork is unsafe elsewhere")
def test_a_forked_loader_worker_can_solve_too():
    done = subprocess.run([sys.executable, "-c", FORK], capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
