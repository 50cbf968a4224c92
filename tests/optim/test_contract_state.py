"""Checkpoints, copies and failed steps: what an optimizer remembers, and what it must not."""

import copy
import gc
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from optimizer_rig import (
    BY_NAME,
    CASES,
    EXEMPTIONS,
    Rig,
    assert_identical,
    flat_items,
    linear,
    noisy_net,
    over,
    seeded,
    through_a_file,
)
from torch import nn

from sgdlib_torch import optim, prox

SAMPLE = Path(__file__).with_name("saved_format_1.pt")


def test_each_exemption_names_something_that_exists():
    names = {name for case in CASES for name in (case.cls.__name__, *case.tags)} | {"twin"}
    assert {name for exempt in EXEMPTIONS.values() for name in exempt} <= names


@over()
def test_the_run_that_the_other_tests_compare_makes_progress(case):
    rig = Rig(case)

    def cost():
        return rig.loss_of(rig.data) + 0.05 * rig.w.square().sum()

    before = cost()
    rig.run()
    assert cost() < before


@over()
def test_a_run_saved_at_any_step_continues_bit_for_bit(case):
    rig, saved = Rig(case), []
    for _ in range(8):
        saved.append(through_a_file(rig.checkpoint()))
        rig.run(1)
    for checkpoint, later in zip(saved, saved[2:], strict=False):
        resumed = Rig(case, lr=0.7).resume(checkpoint)
        resumed.run(2)
        assert_identical(resumed.checkpoint(), later)


@over()
def test_saved_state_is_plain_and_callables_survive_a_load(case):
    rig = Rig(case, lr=np.float64(0.1), weight_decay=np.float32(0.125))
    rig.run(4)
    saved = through_a_file(rig.opt.state_dict())
    plain = {torch.Tensor, int, float, bool, str, type(None)}
    assert {type(value) for _, value in flat_items(saved)} <= plain
    if not case.twin:
        assert saved["state"][0]["step"] == 4 and type(saved["state"][0]["step"]) is int

    operator = None if case.cls.smooth_only else prox.NonNegative()
    fresh = Rig(case, prox=operator)
    fresh.opt.load_state_dict(saved)
    assert fresh.opt.param_groups[0]["prox"] is operator
    if "hessian_loss" in case.tags:
        assert fresh.opt.hessian_loss == fresh.hessian_loss


@over()
def test_a_load_shares_no_storage_with_its_source(case):
    source = Rig(case)
    source.run(4)
    before = source.checkpoint()
    Rig(case).resume(before | {"optimizer": source.opt.state_dict()}).run(4)
    assert_identical(source.checkpoint(), before)


@over(lambda case: case.cls is not optim.SGD or case.options.get("momentum"))
def test_state_of_the_wrong_shape_is_an_error_and_changes_nothing(case):
    other = Rig(case, seeded(nn.Linear(3, 4)))
    other.run(2)
    rig = Rig(case, lr=0.05)
    rig.run(2)
    before = rig.checkpoint()
    with pytest.raises(ValueError, match="wrong shape"):
        rig.opt.load_state_dict(other.opt.state_dict())
    assert_identical(rig.checkpoint(), before)
    assert rig.run(2).equal(Rig(case, lr=0.05).run(4))


@pytest.mark.parametrize(
    "saver, loader",
    [("SVRG", "SARAH"), ("SVRG", "Adam"), ("Adam", "SVRG"), ("Adam", "SGD"), ("SGD", "Adagrad")],
)
def test_the_state_of_another_method_is_an_error(saver, loader):
    rig = Rig(BY_NAME[saver])
    rig.run(2)
    with pytest.raises(ValueError, match=f"not saved by {loader}"):
        Rig(BY_NAME[loader]).opt.load_state_dict(rig.opt.state_dict())


@over(lambda case: "batch_sizes" in case.options)
def test_state_for_other_batches_is_an_error(case):
    rig = Rig(case)
    rig.run(2)
    with pytest.raises(ValueError, match="batch_sizes"):
        Rig(case, batch_sizes=[4, 4, 5]).opt.load_state_dict(rig.opt.state_dict())


@over(lambda case: not case.tags)
def test_a_later_format_is_an_error(case):
    opt = Rig(case).opt
    with pytest.raises(ValueError, match="Upgrade"):
        opt.load_state_dict(opt.state_dict() | {"sgdlib_format": 2})


@over(lambda case: not case.tags)
def test_load_hooks_see_and_set_the_state_that_is_used(case):
    rig = Rig(case)
    rig.run(2)
    early = rig.checkpoint()["optimizer"]
    rig.run(2)
    fresh, seen = Rig(case).opt, []
    fresh.register_load_state_dict_pre_hook(lambda opt, state: early)
    fresh.register_load_state_dict_post_hook(lambda opt: seen.append(opt.param_groups[0]["prox"]))
    fresh.load_state_dict(rig.opt.state_dict())
    assert_identical(fresh.state_dict()["state"], early["state"])
    assert seen == [None]


@over(lambda case: not case.tags)
def test_a_checkpoint_made_just_after_a_late_group_loads(case):
    def with_late_group(steps):
        model = linear()
        rig = Rig(case, model, [model.weight])
        rig.run(steps)
        rig.opt.add_param_group({"params": [model.bias]})
        return rig

    rig = with_late_group(3)
    assert with_late_group(0).resume(rig.checkpoint()).run(3).equal(rig.run(3))


@over()
def test_format_1_loads_for_good(case, format_1):
    assert str(case) in format_1, "Add it with: python tests/optim/extend_saved_sample.py"
    saved = format_1[str(case)]
    rig = Rig(case).resume(saved)
    loaded = dict(flat_items(rig.opt.state_dict()["state"]))
    for path, value in flat_items(saved["optimizer"]["state"]):
        assert_identical(loaded[path], value)
    start = rig.w
    assert rig.run(4).isfinite().all() and not rig.w.equal(start)


def test_format_1_of_fixed_batches_loads_for_good(format_1):
    saved = format_1["FixedBatches"]
    batches = optim.FixedBatches(torch.arange(13), 3, "cyclic")
    batches.load_state_dict(saved["state"])
    assert [[i, batch.tolist()] for _ in range(2) for i, batch in batches] == saved["next"]


@pytest.fixture(scope="module")
def format_1():
    return torch.load(SAMPLE)


@over()
def test_a_copy_continues_identically_and_alone(case):
    model = linear()
    rig = Rig(case, model, module=model)
    torch.optim.lr_scheduler.StepLR(rig.opt, 1)  # It wraps `step` on the instance.
    rig.run(4)
    before, clones = rig.checkpoint(), [copy.deepcopy(rig), pickle.loads(pickle.dumps(rig))]
    for clone in clones:
        clone.run(3)
    assert_identical(rig.checkpoint(), before)
    rig.run(3)
    for clone in clones:
        assert_identical(clone.checkpoint(), rig.checkpoint())


@over(lambda case: {"hessian_loss", "full_closure"} & set(case.tags))
def test_a_copy_refuses_a_function_that_still_evaluates_the_original(case):
    (name,) = case.tags
    rig = Rig(case, **{name: lambda: getattr(rig, name)()})
    with pytest.raises(RuntimeError, match=f"set {name} on the copy"):
        copy.deepcopy(rig).run()


class Failing(Rig):
    """A run whose closures raise, after their work, once ``fuse`` of them have been called."""

    fuse = -1

    def burn(self, result):
        self.fuse -= 1
        if self.fuse == 0:
            raise KeyboardInterrupt
        return result

    def closure(self):
        loss = self.batch_loss()
        if not self.opt.needs_closure:  # The others must cope without it.
            self.opt.zero_grad()
        loss.backward()
        return self.burn(loss)

    def full_closure(self):
        return self.burn(super().full_closure())

    def hessian_loss(self):
        return self.burn(super().hessian_loss())

    def attempt(self, action):
        for self.fuse in 1, 2, 3, -1:
            before = self.checkpoint()
            try:
                return action(self)
            except KeyboardInterrupt:
                if self.case.exempt("a failed step restores buffers"):
                    for name, buffer in self.model.named_buffers():
                        buffer.copy_(before["model"][name])
                assert_identical(self.checkpoint(), before)

    def announce(self):
        self.attempt(Rig.announce)

    def step(self):
        self.attempt(Rig.step)


@over()
def test_an_interrupted_step_changes_nothing(case):
    models = noisy_net(dropout=0), noisy_net(dropout=0)
    failing, clean = (
        cls(case, model, module=model) for cls, model in zip([Failing, Rig], models, strict=True)
    )
    failing.run(5), clean.run(5)
    assert_identical(failing.checkpoint(), clean.checkpoint())


@over(lambda case: "prox" in case.tags and not case.twin)
def test_a_prox_that_raises_changes_nothing(case):
    rig = Rig(case)
    rig.run(5)
    rig.opt.param_groups[0]["prox"] = lambda x, step: 1 / 0
    with pytest.raises(ZeroDivisionError):
        for _ in range(3):  # Big Batch SGD does not move at every step.
            rig.announce()
            before = rig.checkpoint()
            rig.step()
            rig.count += 1
    assert_identical(rig.checkpoint(), before)


def test_an_interrupt_during_the_final_write_leaves_the_whole_step(monkeypatch):
    rig, clean = Rig(BY_NAME["SAGA"]), Rig(BY_NAME["SAGA"])
    rig.run(4), clean.run(5)
    write = torch._foreach_copy_

    def cut_short(targets, sources):
        monkeypatch.undo()
        write(targets[:1], sources[:1])
        raise KeyboardInterrupt

    monkeypatch.setattr(torch, "_foreach_copy_", cut_short)
    with pytest.raises(KeyboardInterrupt):
        rig.run(1)
    rig.count += 1
    assert_identical(rig.checkpoint(), clean.checkpoint())


def test_between_steps_svrg_keeps_at_most_three_extra_copies():
    def bytes_alive():
        tensors = [x for x in gc.get_objects() if type(x) in (torch.Tensor, nn.Parameter)]
        tensors += [p.grad for p in model.parameters() if p.grad is not None]
        storages = [x.untyped_storage() for x in tensors if x.layout == torch.strided and x.is_cpu]
        return sum({s.data_ptr(): s.nbytes() for s in storages}.values())

    model = nn.Linear(3, 50_000).double()
    one_copy = sum(p.nbytes for p in model.parameters())
    gc.collect()
    gc.disable()  # What only the cycle collector would free counts as kept.
    try:
        before = bytes_alive()
        rig = Rig(BY_NAME["SVRG"], model, module=model)
        rig.run(5)
        extra = bytes_alive() - before
    finally:
        gc.enable()
    assert 2 <= extra / one_copy < 3.01  # The anchor, its gradient, and .grad itself.
