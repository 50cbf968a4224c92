"""``gap_bound`` is never below the true gap, by a plain statement of each cost."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.special import logsumexp

import sgdlib_torch as sl
from sgdlib_torch.problems import losses

pytestmark = pytest.mark.filterwarnings("ignore:.*did not converge")

LOSSES = {
    sl.LinearRegression: lambda z, y: (z[:, 0] - y) ** 2 / 2,
    sl.HuberRegression: lambda z, y: scipy.special.huber(1.0, z[:, 0] - y),
    sl.PoissonRegression: lambda z, y: np.exp(z[:, 0]) - y * z[:, 0],
    sl.LogisticRegression: lambda z, y: np.logaddexp(0, (1 - 2 * y) * z[:, 0]),
    sl.LinearSVM: lambda z, y: np.maximum(0, 1 + (1 - 2 * y) * z[:, 0]) ** 2 / 2,
    sl.SoftmaxRegression: lambda z, y: logsumexp(z, 1) - z[np.arange(len(z)), y],
}
PENALTIES = ["l2", "l1", "both", "none", "box", "l1 in a cone", "groups"]


class Case:
    """A random problem, and its cost in NumPy."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.kind = kind = list(LOSSES)[seed % len(LOSSES)]
        penalty = PENALTIES[seed % len(PENALTIES)]
        wide = random.random() < 0.3 and penalty != "none"
        n, d = (30, 48) if wide else (150, 6)
        sparse, dtype = random.random() < 0.3, random.choice([np.float64, np.float32])
        x = random.normal(size=(n, d)) * (random.random((n, d)) < (0.4 if sparse else 1))
        z = x[:, :4] @ random.normal(size=(4, 3)) / 2 + random.normal(size=(n, 3))
        self.intercept = random.random() < 0.6
        x = x + 20 * (self.intercept and not sparse and random.random() < 0.4)
        x = (x * 10 ** (random.choice([0, 1, 2]) * random.uniform(-1, 1, d))).astype(dtype)
        self.classes = 3 if kind is sl.SoftmaxRegression else 1
        y = {
            sl.LinearRegression: z[:, 0] * 10 ** random.uniform(-2, 2) + 3,
            sl.HuberRegression: z[:, 0] * 3,
            sl.PoissonRegression: random.poisson(np.exp(z[:, 0])),
            sl.SoftmaxRegression: z.argmax(1),
        }.get(kind, z[:, 0] > 0)
        self.x, self.y = x.astype(float), y.astype(dtype if y.dtype == float else int)
        self.weights = random.integers(3, size=n) if random.random() < 0.3 else np.ones(n)
        strength = 10 ** random.uniform(-3, -1)
        self.l2 = strength * (penalty in ("l2", "both"))
        self.l1 = strength * (penalty in ("l1", "both", "l1 in a cone"))
        self.group_weight = strength * (penalty == "groups")
        self.bounds = {"box": (-0.25, 0.5), "l1 in a cone": (0, np.inf)}.get(penalty)
        regularizer = self.bounds and sl.prox.Box(*self.bounds)
        if self.group_weight:
            regularizer = sl.prox.GroupLasso(strength, (np.arange(d) // 2).tolist())
        terms = {"l2": self.l2, "l1": self.l1, "regularizer": regularizer}
        terms |= {"intercept": self.intercept, "sample_weight": self.weights}
        self.problem = kind(scipy.sparse.csr_array(x) if sparse else x, self.y, **terms)
        self.eps = np.finfo(dtype).eps

    def cost(self, w):
        w, size = np.asarray(w, float), self.classes * self.x.shape[1]
        v = w[:size]
        z = self.x @ v.reshape(self.classes, -1).T + (w[size:] if self.intercept else 0)
        with np.errstate(over="ignore", invalid="ignore"):
            loss = np.average(LOSSES[self.kind](z, self.y), weights=self.weights)
        groups = (
            self.group_weight * np.linalg.norm(v.reshape(self.classes, -1, 2), axis=(0, 2)).sum()
        )
        return loss + self.l2 / 2 * v @ v + self.l1 * abs(v).sum() + groups

    def least_cost(self, w):
        """The cost at w, or where SciPy gets from there. Neither is below the optimum."""
        size = self.classes * self.x.shape[1]
        bounds = [self.bounds or (None, None)] * size + [(None, None)] * (len(w) - size)
        options = {"maxiter": 3, "ftol": 0, "gtol": 0}
        with np.errstate(invalid="ignore"):
            found = scipy.optimize.minimize(self.cost, w, bounds=bounds, options=options)
        return min(self.cost(w), np.nan_to_num(self.cost(found.x), nan=np.inf))


@pytest.mark.parametrize("seed", range(126))
def test_the_bound_is_never_below_the_gap(seed):
    case = Case(seed)
    problem = case.problem
    best = sl.solve(problem, max_epoch=200)
    assert best.status == "converged"
    least = case.least_cost(best.w.double().numpy())
    cut_short = [sl.solve(problem, max_epoch=epochs) for epochs in (0, 1, 3)]
    others = [sl.solve(problem, "FISTA", max_epoch=10), sl.solve(problem, "SAGA", max_epoch=20)]
    for result in best, *cut_short, *others:
        # A float32 problem has rounded its weights of the samples.
        rounding = (1e-13 + case.eps * (np.ptp(case.weights) > 0)) * abs(least)
        assert case.cost(result.w) - least <= result.gap_bound + rounding
        if result.status == "converged":
            size = case.cost(0 * result.w) + case.y.max() * (case.kind is sl.PoissonRegression)
            assert result.gap_bound <= result.options["tol"] * size


def test_there_is_no_bound_without_a_proof():
    x = np.random.default_rng(0).normal(size=(30, 3))
    own_loss = sl.LinearProblem(x, x[:, 0], loss=lambda z, y: (z - y) ** 4, convex=True)
    for problem in own_loss, sl.LinearRegression(x, x[:, 0], regularizer=sl.prox.MCP(0.1)):
        assert math.isnan(sl.solve(problem, max_epoch=3).gap_bound)


@pytest.mark.parametrize("loss", [kind() for kind in losses.Loss.__subclasses__() if kind.unbroken])
def test_a_short_move_of_the_dual_costs_at_most_its_curvature(loss):
    """The quick bound takes this in place of the conjugate."""
    random, classes = np.random.default_rng(0), 3 if isinstance(loss, losses.Softmax) else 1
    z, u = random.normal(0, 3, (2000, classes)), random.choice([-0.5, 0.1, 0.5], (2000, classes))
    y = random.integers(3, size=(2000, 1))
    y = np.sign(y - 0.5) if isinstance(loss, losses.Logistic) else y
    values, slopes = loss.terms(z, y)
    c = loss.curvature(z, slopes, y)
    gaps = values + loss.conjugate(loss.dual_moved(slopes, c, u, y), z, y)
    bounds = (u * loss.times_curvature(c, u)).sum(1, keepdims=True)
    assert (gaps <= bounds * (1 + 1e-9) + 1e-13).all()


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_allows_for_the_rounding_of_a_far_dual_point(seed):
    """For least squares a Newton step makes it exact, so rounding decides which side it is on."""
    random = np.random.default_rng(seed)
    x, y, w = random.normal(size=(2000, 4)), random.normal(size=2000), random.normal(size=4)
    shifted = x + 1e7 * (np.arange(4) == 0)
    x[:, 0], w[0] = shifted[:, 0] - 1e7, 0.3  # The difference is exact.
    problem = sl.LinearRegression(shifted, y, l2=1e-5, intercept=True)
    result = sl.solve(problem, w_init=np.append(w, -0.3e7), max_epoch=0)
    rows = np.r_[x - x.mean(0), np.sqrt(2000 * 1e-5) * np.eye(4)]
    least = np.linalg.lstsq(rows, np.r_[y - y.mean(), np.zeros(4)])[1].item() / 4000
    gap = np.mean((x @ w - y) ** 2) / 2 + 1e-5 * w @ w / 2 - least
    assert gap <= result.gap_bound <= 1.01 * gap
