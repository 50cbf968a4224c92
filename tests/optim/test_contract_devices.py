"""No step reads a value back to the host: proved on ``meta``, and watched on any GPU present."""

from contextlib import contextmanager, nullcontext

import pytest
import torch
from optimizer_rig import BY_NAME, Rig, assert_close, linear, noisy_net, over, through_a_file
from torch.utils._python_dispatch import TorchDispatchMode

from sgdlib_torch import optim, prox

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")

#: These run on meta, but make CUDA wait. The plain forms of inv, solve and cholesky call the first.
WAITING = {"_linalg_check_errors", "_linalg_eigh", "_linalg_svd", "linalg_eig", "linalg_lstsq"}


class Waits(TorchDispatchMode):
    """Raises where CUDA would wait though meta does not."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, op.overloadpacket.__name__
        result = op(*args, **kwargs)
        upload = name == "_to_copy" and args[0].is_cpu and result.is_meta
        if name in WAITING or (upload and not kwargs.get("non_blocking")):
            raise RuntimeError(f"{name} would synchronise")
        return result


@contextmanager
def cuda_waits():
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


def run_watched(rig, watch, steps=7):
    for _ in range(steps):
        refreshes = rig.index == 0 and rig.case.exempt("no synchronising routine")
        with nullcontext() if refreshes else watch():
            rig.run(1)


class OnMeta(Rig):
    """The cheapest of losses: meta kernels are slow, and values do not exist."""

    def loss_of(self, batch):
        return self.model.weight.sum() * self.model.bias.sum()


def steps_blind(case):
    return not case.exempt("no host read") or case.cls is optim.SARAHPlus


@over(steps_blind)
def test_steps_run_on_meta(case):
    model = linear().to("meta")
    model.register_buffer("statistic", torch.zeros(2, device="meta"))
    groups = [{"params": model.weight}, {"params": model.bias, "lr": 0.01, "weight_decay": 0.0}]
    rig = OnMeta(case, model, groups, module=model)
    run_watched(rig, Waits, 4)
    if not case.exempt("no host read"):
        assert rig.opt.epoch_done is False


@over(lambda case: steps_blind(case) and not case.twin)
def test_an_lr_on_the_device_is_not_read(case):
    rig = OnMeta(case, linear().to("meta"), lr=torch.tensor(0.1, device="meta"))
    rig.run(4 if case.cls is optim.IQN else 1)  # IQN's first pass does not move.
    assert rig.opt.step_size.is_meta


@over(lambda case: case.exempt("no host read"))
def test_the_exempt_do_read_values(case):
    rig = Rig(case, linear().to("meta"))
    with pytest.raises(RuntimeError, match="meta"):
        rig.run(2)
        assert rig.opt.epoch_done


@over(lambda case: case.exempt("no synchronising routine"))
def test_the_refresh_does_synchronise(case):
    with pytest.raises(RuntimeError, match="would synchronise"), Waits():
        Rig(case, linear().to("meta")).run(1)


OPERATORS = [prox.L1(1), prox.NonNegative(), prox.Box(-1, 1), prox.Simplex(), prox.L1Ball()]
OPERATORS += [prox.L2Ball(), prox.GroupLasso(1), prox.GroupLasso(1, [[0, 1]])]
OPERATORS += [prox.Box(-torch.ones(()), torch.ones(1))]


@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
@pytest.mark.parametrize("name", ["SGD", "SVRG", "OBFGS"])
def test_each_prox_but_the_nuclear_norm_runs_on_meta(name, operator):
    rig = OnMeta(BY_NAME[name], linear().to("meta"), prox=operator)
    rig.run(1)  # Constants go to the device once.
    run_watched(rig, Waits, 1)


@over(lambda case: not case.twin)
def test_a_load_moves_the_state_to_the_device_of_the_parameters(case):
    rig, on_meta = Rig(case), Rig(case, linear().to("meta"))
    rig.run(4)
    on_meta.opt.load_state_dict(rig.opt.state_dict())
    assert all(x.is_meta for x in on_meta.opt.memory.values() if torch.is_tensor(x))


@cuda
@over()
def test_cuda_agrees_with_the_cpu_and_takes_its_checkpoints(case):
    rig = Rig(case, linear().cuda())
    rig.run(4)
    back = Rig(case).resume(through_a_file(rig.checkpoint()))
    expected = Rig(case).run(7)
    assert_close(rig.run(3).cpu(), expected, 1e-6)  # Differenced gradients are good to eps^(2/3).
    assert_close(back.run(3), expected, 1e-6)


@cuda
@pytest.mark.filterwarnings("ignore:Synchronization debug mode is a prototype:UserWarning")
@over(steps_blind)
def test_no_step_synchronises_on_cuda(case):
    model = noisy_net().cuda()
    rig = Rig(case, model, module=model)
    rig.run(3)  # Libraries set themselves up on their first call.
    run_watched(rig, cuda_waits)


@cuda
@over(lambda case: case.repeats)
def test_evaluations_of_a_step_share_their_draws_on_cuda(case):
    rig, draws = Rig(case, linear().cuda()), set()

    def closure():
        draws.add(torch.rand((), device="cuda").item())
        return rig.closure()

    rig.announce()
    rig.opt.step(closure)
    assert len(draws) == 1
