"""The table of solver names."""

import difflib
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from .. import optim
from ..runner.method import Method
from . import defaults
from .defaults import adaptive, constant, inverse_smoothness, online_bfgs, quasi_newton, sketched


@dataclass(frozen=True)
class Solver(Method):
    derive: defaults.Rule
    summary: str
    #: What sets this solver apart from others of its class. A callable is given the scales.
    preset: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class LinearSolver(Solver):
    """A solver that exists only as an engine for linear models, whose options are its preset."""

    #: The engine's module in ``linear`` and its class. Some of those modules import numba.
    engine: str = ""
    whole_passes: bool = True
    #: Whether a few epochs take it from near the optimum to within rounding.
    superlinear: bool = False

    @property
    def full_batch(self) -> bool:
        return self.whole_passes

    def options(self) -> set[str]:
        return set(self.preset)


_FLOOR = {"delta": defaults.curvature_floor}
_SAMPLED = {"hessian_batch_size": defaults.hessian_sample}
_ONE_A_STEP = {"max_iter": 1}
_HALF = inverse_smoothness(0.5)

# fmt: off
SOLVERS = (
    Solver("SGD", optim.SGD, defaults.sgd, "stochastic gradient descent"),
    Solver("SGD-CM", optim.SGD, defaults.sgd, "SGD with classical momentum", {"momentum": 0.9}),
    Solver("SGD-CM-NAG", optim.SGD, defaults.sgd, "SGD with Nesterov's momentum",
           {"momentum": 0.9, "nesterov": True}),
    Solver("AdaGrad", optim.Adagrad, adaptive(0.3), "steps scaled by all past gradients"),
    Solver("RMSProp", optim.RMSprop, adaptive(0.01), "steps scaled by recent gradients"),
    Solver("AdaDelta", optim.Adadelta, defaults.adadelta, "steps scaled by recent moves too"),
    Solver("Adam", optim.Adam, adaptive(0.03), "RMSProp with momentum"),
    Solver("AdaMax", optim.Adamax, adaptive(0.06), "Adam with the maximum norm"),
    Solver("SVRG", optim.SVRG, _HALF, "variance reduction by a snapshot"),
    Solver("SAG", optim.SAG, _HALF, "the mean of a table of gradients"),
    Solver("SAGA", optim.SAGA, _HALF, "SAG without its bias"),
    Solver("SARAH", optim.SARAH, _HALF, "a recursive gradient estimate"),
    Solver("SARAH-Plus", optim.SARAHPlus, _HALF, "SARAH that ends its own epochs"),
    Solver("SQN", optim.SQN, quasi_newton, "L-BFGS from Hessian products"),
    Solver("oBFGS-Inf", optim.OBFGS, online_bfgs, "online BFGS"),
    Solver("oLBFGS-Lim", optim.OLBFGS, online_bfgs, "online L-BFGS"),
    Solver("Reg-oBFGS-Inf", optim.OBFGS, online_bfgs, "regularized online BFGS", _FLOOR),
    Solver("Damp-oBFGS-Inf", optim.OBFGS, online_bfgs, "regularized and damped online BFGS",
           _FLOOR | {"damped": True}),
    Solver("IQN", optim.IQN, defaults.iqn, "a BFGS model of each batch"),
    Solver("SVRG-SQN", optim.SVRGSQN, quasi_newton, "SQN's matrix on SVRG"),
    Solver("SVRG-LBFGS", optim.SVRGLBFGS, quasi_newton, "L-BFGS from SVRG's snapshots"),
    Solver("SS-SVRG", optim.SSSVRG, defaults.subsampled, "SVRG with a low-rank sampled Hessian"),
    Solver("BB-SGD", optim.BigBatchSGD, inverse_smoothness(1.0), "Big Batch SGD"),
    Solver("SVRG-BB", optim.SVRGBB, defaults.svrg_bb, "SVRG with the Barzilai-Borwein step"),
    Solver("GD", optim.GD, defaults.searched, "full-batch proximal gradient descent"),
    Solver("FISTA", optim.FISTA, defaults.searched, "accelerated GD with restart"),
    Solver("L-BFGS", optim.LBFGS, defaults.lbfgs, "full-batch L-BFGS"),
    Solver("Newton-CG", optim.NewtonCG, constant(lr=1.0), "truncated Newton; smooth problems"),
    Solver("L-SVRG", optim.LSVRG, _HALF, "loopless SVRG"),
    Solver("Katyusha", optim.Katyusha, inverse_smoothness(1.0), "accelerated loopless SVRG"),
    Solver("SketchySVRG", optim.SketchySVRG, sketched(0.5), "SVRG with a Nystrom metric"),
    Solver("SketchySAGA", optim.SketchySAGA, sketched(0.25), "SAGA with a Nystrom metric"),
    Solver("SketchyKatyusha", optim.SketchyKatyusha, sketched(0.5),
           "Katyusha with a Nystrom metric"),
    Solver("SLS", optim.SLS, inverse_smoothness(1.0), "SGD with a line search on each batch"),
    Solver("AdaSPS", optim.AdaSPS, constant(lr=1.0), "SGD with an adaptive Polyak step"),
    Solver("AdaSVRG", optim.AdaSVRG, defaults.adasvrg, "SVRG with AdaGrad's scalar step"),
    Solver("PAGE", optim.PAGE, _HALF, "loopless SARAH"),
    Solver("GD-BB", optim.GDBB, defaults.searched, "GD with the Barzilai-Borwein step"),
    Solver("NCG", optim.NonlinearCG, defaults.searched,
           "nonlinear conjugate gradients; smooth problems"),
    Solver("BFGS", optim.BFGS, defaults.lbfgs, "full-batch BFGS with a dense matrix", _ONE_A_STEP),
    Solver("SS-BFGS", optim.BFGS, defaults.lbfgs, "self-scaled BFGS",
           _ONE_A_STEP | {"self_scaled": True}),
    Solver("Newton", optim.Newton, constant(lr=1.0), "damped Newton on the exact Hessian"),
    Solver("Trust-Region", optim.TrustRegion, defaults.first_radius,
           "Newton within a radius; smooth problems"),
    Solver("Subsampled-TR", optim.TrustRegion, defaults.first_radius,
           "Trust-Region on sampled Hessians", _SAMPLED),
    Solver("SCR", optim.CubicNewton, defaults.first_radius,
           "sub-sampled cubic regularization; smooth problems", _SAMPLED),
    Solver("Subsampled-Newton", optim.SubsampledNewton, constant(lr=1.0),
           "Newton with a sampled Hessian"),
    LinearSolver("Newton-PCG", None, constant(), "preconditioned Newton; smooth linear problems",
                 {}, "newton.NewtonPCG", superlinear=True),
    LinearSolver("Newton-CD", None, constant(), "proximal Newton on a working set; linear problems",
                 {}, "newton_cd.NewtonCD", superlinear=True),
    LinearSolver("SDCA", None, constant(), "dual coordinate ascent; linear problems with L2",
                 {"revisits": 0}, "dual.DualEngine", whole_passes=False),
    LinearSolver("ADMM", None, constant(), "splitting; least squares with a convex regularizer",
                 {"rho": None}, "admm.ADMMEngine"),
)
# fmt: on


def _key(name: str) -> str:
    return name.lower().replace("+", "plus").replace("-", "").replace("_", "")


_BY_KEY = {_key(solver.name): solver for solver in SOLVERS}
for _solver in SOLVERS:  # A class's name serves too, for the first solver that uses it.
    _BY_KEY.setdefault(_key(getattr(_solver.optimizer, "__name__", _solver.name)), _solver)


def is_auto(solver: Any) -> bool:
    return isinstance(solver, str) and _key(solver) == "auto"


def find_solver(solver: Any) -> Solver:
    """The entry for a name, or one made for an optimizer class."""
    if isinstance(solver, str):
        if _key(solver) in _BY_KEY:
            return _BY_KEY[_key(solver)]
        nearest = difflib.get_close_matches(_key(solver), _BY_KEY, 1)
        hint = f" Did you mean {_BY_KEY[nearest[0]].name!r}?" if nearest else ""
        raise ValueError(f"There is no solver {solver!r}.{hint} `sgdlib solvers` lists them.")
    if not (isinstance(solver, type) and issubclass(solver, torch.optim.Optimizer)):
        raise TypeError(
            f"The solver must be a name or an optimizer class, not {solver!r}. Pass the class "
            "itself, and its options to solve. For several solvers, use compare."
        )
    prefix = "torch." if solver.__module__.startswith("torch.") else ""
    made = Solver(prefix + solver.__name__, solver, defaults.sgd, "")
    for base in solver.__mro__:
        for entry in SOLVERS:
            if entry.optimizer is solver:
                return entry
            if entry.optimizer is base or getattr(entry.optimizer, "original", None) is base:
                return replace(made, derive=entry.derive)
    if issubclass(solver, torch.optim.LBFGS):
        return replace(made, derive=constant(lr=1.0, line_search_fn="strong_wolfe"))
    own_lr = made.arguments()[0].get("lr")
    if not made.native and isinstance(own_lr, float):  # We cannot know the unit of its step.
        return replace(made, derive=constant(lr=own_lr))
    return made
