"""The contenders. Each maps a workload, a tolerance and a number of threads to weights."""

import ctypes
import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import skglm
from cyanure.estimators import Classifier
from sklearn.linear_model import LogisticRegression

import sgdlib_torch as sl

from .workloads import Workload

Fit = Callable[[Workload, float, int], np.ndarray]

logging.disable(logging.WARNING)  # cyanure logs each fit.


def ours(device: str, workload: Workload, tol: float, threads: int) -> np.ndarray:
    problem = workload.problem()
    return sl.solve(problem if device == "cpu" else problem.to(device), tol=tol).w.cpu().numpy()


def _weights(model: Any, workload: Workload) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return model.fit(workload.x, workload.y).coef_


def scikit_learn(workload: Workload, tol: float, threads: int, **options: Any) -> np.ndarray:
    strength = workload.l1 + workload.l2
    model = LogisticRegression(
        C=1 / (strength * len(workload.y)),
        l1_ratio=workload.l1 / strength,
        fit_intercept=False,
        tol=tol,
        random_state=0,
        **{"max_iter": 100_000} | options,
    )
    return _weights(model, workload)


def _cyanure(solver: str, workload: Workload, tol: float, threads: int) -> np.ndarray:
    model = Classifier(
        loss="multiclass-logistic" if workload.softmax else "logistic",
        penalty="l1" if workload.l1 else "l2",
        lambda_1=workload.l1 + workload.l2,
        fit_intercept=False,
        tol=tol,
        solver=solver,
        max_iter=100_000,
        duality_gap_interval=5,
        n_threads=threads,
        verbose=False,
    )
    weights = _weights(model, workload).T
    # It turns on dynamic teams in the OpenMP that it shares with torch, which then uses one thread.
    getattr(ctypes.CDLL(None), "omp_set_dynamic", id)(0)
    return weights


def _skglm(workload: Workload, tol: float, threads: int) -> np.ndarray:
    if workload.l1:
        model = skglm.SparseLogisticRegression(
            workload.l1, tol=tol, max_iter=1000, fit_intercept=False
        )
    else:
        model = skglm.GeneralizedLinearEstimator(
            skglm.datafits.Logistic(),
            skglm.penalties.L1_plus_L2(workload.l2, 0.0),
            skglm.solvers.ProxNewton(tol=tol, max_iter=1000, fit_intercept=False),
        )
    return _weights(model, workload)


def peers_for(workload: Workload) -> dict[str, Fit]:
    """Every peer that takes this loss and penalty."""
    fits: dict[str, Fit] = {
        f"cyanure {name}": partial(_cyanure, name) for name in ("qning-miso", "catalyst-miso")
    }
    solvers = ["saga"]
    if not workload.softmax:
        solvers += ["liblinear"]
        fits["skglm"] = _skglm
    if not workload.l1:
        # newton-cholesky holds the whole Hessian, which for text would not fit in memory.
        solvers += ["lbfgs", "newton-cg"] + ["newton-cholesky"] * (workload.x.shape[1] < 10_000)
        if not workload.softmax:
            fits = {"liblinear dual": partial(scikit_learn, solver="liblinear", dual=True)} | fits
    for name in reversed(solvers):
        label = name if name == "liblinear" else f"scikit-learn {name}"
        fits[label] = partial(scikit_learn, solver=name)
    return fits
