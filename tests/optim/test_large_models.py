"""A large model is moved and updated in place. Nothing but the speed may show it."""

import pytest
import torch
from optimizer_rig import Rig, assert_close, assert_identical, over, seeded, through_a_file
from torch import nn

from sgdlib_torch import optim
from sgdlib_torch.optim import space

IN_PLACE = over(
    lambda case: issubclass(
        case.cls, (optim.SVRG, optim.SAG, optim.SAGA, optim.SARAH, optim.OLBFGS)
    )
)


class Wide(nn.Module):
    """A linear model whose weights are the sum of many."""

    def __init__(self):
        super().__init__()
        self.weights = nn.Parameter(torch.empty(space.LARGE // 4, 3, 2))
        self.bias = nn.Parameter(torch.empty(2))
        seeded(self)

    def forward(self, x):
        return x @ self.weights.sum(0) / len(self.weights) ** 0.5 + self.bias


class ThroughAView(Wide):
    """It reads its weights from memory that it took hold of before the step."""

    def __init__(self):
        super().__init__()
        self.alias = self.weights.detach()

    def forward(self, x):
        weights = self.weights - self.weights.detach() + self.alias
        return x @ weights.sum(0) / len(weights) ** 0.5 + self.bias


class IntoBuffers(Rig):
    """Like DDP, it hands out the same memory as the gradient every time."""

    def closure(self):
        params = list(self.model.parameters())
        kept = vars(self).setdefault("kept", [torch.zeros_like(p) for p in params])
        loss = self.batch_loss()
        for p, buffer, g in zip(params, kept, torch.autograd.grad(loss, params), strict=True):
            p.grad = buffer.copy_(g)
        return loss


def by_copying(case, monkeypatch):
    model = Wide()
    with monkeypatch.context() as patch:
        patch.setattr(space, "LARGE", 10**9)
        return Rig(case, model).run()


@IN_PLACE
@pytest.mark.parametrize("rig, model", [(Rig, Wide), (Rig, ThroughAView), (IntoBuffers, Wide)])
def test_the_iterates_are_those_of_the_plain_rule(case, rig, model, monkeypatch):
    run = rig(case, model())
    address = run.model.weights.data_ptr()
    assert_close(run.run(), by_copying(case, monkeypatch), 1e-7)
    assert run.model.weights.data_ptr() == address


@IN_PLACE
def test_a_failure_in_the_last_evaluation_changes_nothing(case):
    rig = Rig(case, Wide())
    rig.run(4)
    rig.announce()
    before, address, calls = rig.checkpoint(), rig.model.weights.data_ptr(), []

    def closure():
        calls.append(rig.closure())
        if len(calls) == 1 + rig.opt.needs_closure:
            raise KeyboardInterrupt
        return calls[-1]

    with pytest.raises(KeyboardInterrupt):
        rig.opt.step(closure)
    assert_identical(rig.checkpoint(), before)
    assert rig.model.weights.data_ptr() == address


@IN_PLACE
def test_a_saved_run_continues_bit_for_bit(case):
    rig = Rig(case, Wide())
    rig.run(4)
    resumed = Rig(case, Wide()).resume(through_a_file(rig.checkpoint()))
    assert resumed.run().equal(rig.run())
