"""Any ``nn.Module`` through ``solve``, with our optimizers, torch's and other people's."""

import copy

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector
from torch.testing import assert_close
from torch.utils.data import DataLoader, Subset, TensorDataset

import sgdlib_torch as sl

DATA = sl.data.make_multiclass(40, 3, seed=0)
X, Y = DATA.x_train, DATA.y_train.long()
TEST = DATA.x_test, DATA.y_test.long()


def network(*middle):
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(3, 4), *middle, nn.Tanh(), nn.Linear(4, 3)).double()


def noisy():
    return network(nn.BatchNorm1d(4), nn.Dropout(0.2))


def wrapped(model, **arguments):
    return sl.ModelProblem(model, F.cross_entropy, (X, Y), TEST, **arguments)


def flat(model):
    return parameters_to_vector(model.parameters()).detach()


@pytest.mark.parametrize(
    "dataset",
    [
        (X, Y),
        (X.numpy(), Y.numpy()),
        TensorDataset(X, Y),
        Subset(TensorDataset(X, Y), range(40)),
        list(zip(X, Y.tolist(), strict=True)),
    ],
    ids=["tensors", "arrays", "TensorDataset", "Subset", "list"],
)
def test_a_linear_layer_is_softmax_regression(dataset):
    problem = sl.ModelProblem(
        nn.Linear(3, 3, bias=False).double(), F.cross_entropy, dataset, l2=0.1
    )
    problem.chunk_size = 7
    twin, w = sl.SoftmaxRegression(X, Y, l2=0.1), DATA.w_init
    assert_close(problem.cost(w), twin.cost(w))
    assert_close(problem.hess(w, [3, 5]), twin.hess(w, [3, 5]))
    options = {"lr": 0.1, "batch_size": 8, "max_epoch": 2, "w_init": w}
    assert_close(sl.solve(problem, "SAGA", **options).w, sl.solve(twin, "SAGA", **options).w)


@pytest.mark.parametrize("solver", ["SVRG", "SQN", "L-BFGS", torch.optim.LBFGS])
def test_no_pass_is_larger_than_a_chunk(solver):
    model, sizes = network(), []
    model.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
    problem = wrapped(model, chunk_size=16)
    options = {"update_every": 2, "batch_size": 8} if solver == "SQN" else {}
    problem.prediction(sl.solve(problem, solver, max_epoch=1, **options).w)
    assert 10 < max(sizes) <= 16


@pytest.mark.parametrize("solver", ["SVRG", "SAGA", "oLBFGS-Lim", torch.optim.Adam])
def test_the_model_is_left_as_found(solver):
    model = noisy()
    model[0].eval()
    model[0].weight.grad = grad = torch.ones_like(model[0].weight)
    before, modes = copy.deepcopy(model.state_dict()), [m.training for m in model.modules()]
    problem, generator = wrapped(model), torch.get_rng_state()
    first, second = (sl.solve(problem, solver, lr=0.01, max_epoch=2).w for _ in range(2))
    assert first.equal(second) and not first.equal(flat(model))
    assert torch.get_rng_state().equal(generator)
    problem.cost(first), problem.hess_vec(first, first), problem.prediction(first)
    assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert [m.training for m in model.modules()] == modes
    assert model[0].weight.grad is grad and grad.eq(1).all()


@pytest.mark.parametrize("solver", ["SGD", "SVRG", "oLBFGS-Lim"])
def test_in_place_the_model_is_that_of_the_last_record(solver):
    model = noisy()
    problem = wrapped(model)
    result = sl.solve(problem, solver, lr=0.01, batch_size=10, max_epoch=3, inplace=True)
    assert model[1].num_batches_tracked == 12  # Once a step; never in a full pass.
    assert result.w.equal(flat(model))
    outputs = model.eval()(TEST[0])
    assert_close(problem.prediction(result.w), outputs)
    assert_close(problem.prediction(result.w, TEST[0].numpy()), outputs)
    last = {name: values[-1] for name, values in result.history.items()}
    assert last["cost"] == pytest.approx(F.cross_entropy(model(X), Y).item())
    assert last["test_loss"] == pytest.approx(F.cross_entropy(outputs, TEST[1]).item())
    assert last["test_accuracy"] == pytest.approx((outputs.argmax(1) == TEST[1]).sum().item() / 40)


class FailsOnce(sl.optim.Optimizer):
    """Plain steps, but the first optimizer of its kind is thrown to NaN in its second epoch."""

    built = 0

    def __init__(self, params, lr):
        super().__init__(params, lr)
        type(self).built += 1

    def update(self, w, batch):
        fails = self.built == 1 and self.memory["step"] == 5
        return w * torch.nan if fails else self.descend(w, batch.grad(w))


def test_buffers_recover_with_the_parameters_when_a_derived_step_is_shortened(monkeypatch):
    monkeypatch.setattr(FailsOnce, "built", 0)
    history = sl.solve(wrapped(noisy()), FailsOnce, batch_size=10, max_epoch=4).history
    assert FailsOnce.built == 2
    assert np.isfinite(history["cost"]).all()


def test_a_diverged_run_leaves_its_last_finite_buffers(monkeypatch):
    monkeypatch.setattr(FailsOnce, "built", 0)
    model = noisy()
    with pytest.warns(RuntimeWarning, match="diverged"):
        result = sl.solve(wrapped(model), FailsOnce, lr=0.1, batch_size=10, inplace=True)
    assert F.cross_entropy(model.eval()(X), Y).item() == pytest.approx(result.history["cost"][-1])


class SignDescent(torch.optim.Optimizer):
    """As a third party writes one: on torch's base class, with no knowledge of ours."""

    def __init__(self, params, lr=0.01, beta=0.9):
        super().__init__(params, {"lr": lr, "beta": beta})

    @torch.no_grad()
    def step(self, closure=None):
        with torch.enable_grad():
            loss = closure()
        for group in self.param_groups:
            for p in group["params"]:
                mean = self.state[p].setdefault("mean", torch.zeros_like(p))
                p.sub_(mean.lerp_(p.grad, 1 - group["beta"]).sign(), alpha=group["lr"])
        return loss


class HeavyBall(sl.optim.Optimizer):
    def __init__(self, params, lr=0.01, *, friction=0.5, **common):
        super().__init__(params, lr, defaults={"friction": friction}, **common)

    def init(self, w):
        return {"velocity": torch.zeros_like(w)}

    def update(self, w, batch):
        kept = 1 - self.options["friction"]
        self.memory["velocity"] = kept * self.memory["velocity"] + batch.grad(w)
        return self.descend(w, self.memory["velocity"])


def by_hand(kind, options, batches):
    model = network()
    optimizer = kind(model.parameters(), lr=0.05, **options)
    for rows in torch.arange(40).tensor_split(batches) * 2:

        def closure(rows=rows):
            optimizer.zero_grad()
            ridge = sum(p.square().sum() for p in model.parameters())
            loss = F.cross_entropy(model(X[rows]), Y[rows]) + 0.1 / 2 * ridge
            loss.backward()
            return loss

        optimizer.step(closure)
    return flat(model)


@pytest.mark.parametrize(
    ("kind", "options", "batches"),
    [
        (torch.optim.SGD, {"momentum": 0.9}, 4),
        (torch.optim.AdamW, {"weight_decay": 0.3, "betas": (0.8, 0.9)}, 4),
        (torch.optim.Rprop, {}, 4),
        (torch.optim.LBFGS, {"max_iter": 3, "line_search_fn": "strong_wolfe"}, 1),
        (SignDescent, {"beta": 0.5}, 4),
        (HeavyBall, {"friction": 0.2}, 4),
    ],
)
def test_any_optimizer_class_takes_the_steps_of_a_plain_loop(kind, options, batches):
    settings = {"lr": 0.05, "batch_size": 40 // batches, "max_epoch": 2, "shuffle": False}
    result = sl.solve(wrapped(network(), l2=0.1), kind, **settings, **options)
    assert_close(result.w, by_hand(kind, options, batches), rtol=0, atol=1e-10)
    assert result.solver.endswith(kind.__name__)


def test_baselines_need_no_options_in_a_comparison():
    problem = wrapped(nn.Linear(3, 3).double(), l2=0.1, convex=True)
    solvers = [torch.optim.LBFGS, torch.optim.Adam, SignDescent, HeavyBall, "Adam"]
    results = sl.compare(problem, solvers, max_epoch=3, w_init=torch.ones(12))
    assert list(results) == ["torch.LBFGS", "torch.Adam", "SignDescent", "HeavyBall", "Adam"]
    assert all(r.history["cost"][-1] < r.history["cost"][0] for r in results.values())
    assert abs(results["torch.LBFGS"].history["optgap"][-1]) < 1e-7


def test_a_new_solver_gets_the_prox():
    problem = sl.SoftmaxRegression(X, Y, l1=0.1)
    w = sl.solve(problem, HeavyBall, lr=0.5, friction=1.0, batch_size=40, max_epoch=1).w
    assert_close(w, problem.prox(-0.5 * problem.full_grad(0 * w), 0.5))
    assert (w == 0).any()


def test_frozen_layers_stay_out_of_w():
    model = network()
    frozen = model[0].requires_grad_(False).weight.clone()
    assert len(sl.solve(wrapped(model), "SVRG", max_epoch=1, inplace=True).w) == 15
    assert model[0].weight.equal(frozen)


def test_several_inputs_go_to_the_model_in_order():
    model = nn.Bilinear(3, 2, 3).double()
    problem = sl.ModelProblem(model, F.cross_entropy, (X, X[:, :2], Y))
    assert_close(problem.cost(flat(model)), F.cross_entropy(model(X, X[:, :2]), Y).detach())


@pytest.mark.parametrize(
    ("loss_fn", "dataset", "words"),
    [
        (F.cross_entropy, DataLoader(TensorDataset(X, Y)), r"pass its \.dataset"),
        (F.cross_entropy, (X, Y[1:]), "differ in length"),
        (F.cross_entropy, (), "is empty"),
        (F.cross_entropy, X, r"items of the form \(input, target\)"),
        (nn.CrossEntropyLoss(reduction="sum"), (X, Y), "reduction='mean'"),
        (nn.CrossEntropyLoss, (X, Y), r"nn.CrossEntropyLoss\(\)"),
    ],
)
def test_mistakes_are_named(loss_fn, dataset, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sl.solve(sl.ModelProblem(network(), loss_fn, dataset), "SGD")
