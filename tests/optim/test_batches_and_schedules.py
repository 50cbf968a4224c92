"""FixedBatches, full_closure and Schedule."""

import pytest
import torch
from optimizer_rig import assert_close, assert_identical, linear, noisy_net, samples, through_a_file
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader, Subset, TensorDataset

from sgdlib_torch import optim

ORDERS = ["shuffle", "replacement", "cyclic"]


def epoch_of(batches):
    return [(index, batch.tolist()) for index, batch in batches]


@pytest.mark.parametrize("count, size", [(1, 1), (10, 3), (12, 4), (13, 6), (3, 100)])
def test_cyclic_batches_are_those_of_tensor_split(count, size):
    data = torch.arange(count)
    expected = [part.tolist() for part in data.tensor_split(-(-count // size))]
    batches = optim.FixedBatches(data, size, "cyclic")
    assert epoch_of(batches) == epoch_of(batches) == list(enumerate(expected))
    assert batches.sizes == [len(part) for part in expected]
    assert batches.weights == [1.0] * len(batches)


@pytest.mark.parametrize("order", ORDERS[:2])
def test_the_partition_is_fixed_and_the_order_is_new_and_private(order):
    before = torch.get_rng_state()
    batches = optim.FixedBatches(torch.arange(60), 3, order, seed=1)
    parts = [batches[index].tolist() for index in range(20)]
    assert sorted(i for part in parts for i in part) == list(range(60)) and parts[0] != [0, 1, 2]
    first, second = epoch_of(batches), epoch_of(batches)
    assert first != second and all(batch == parts[index] for index, batch in first + second)
    assert len(first) == 20 and (len(dict(first)) == 20) == (order == "shuffle")
    assert epoch_of(optim.FixedBatches(torch.arange(60), 3, order, seed=1)) == first
    assert epoch_of(optim.FixedBatches(torch.arange(60), 3, order, seed=2)) != first
    assert torch.get_rng_state().equal(before)


@pytest.mark.parametrize("order", ORDERS)
def test_batches_saved_at_any_point_resume_with_the_next(order):
    batches, seen, saved = optim.FixedBatches(torch.arange(7), 2, order, seed=3), [], []
    saved.append((0, batches.state_dict()))
    for _ in range(3):
        for index, batch in batches:
            seen.append((index, batch.tolist())), saved.append((len(seen), batches.state_dict()))
        saved.append((len(seen), batches.state_dict()))
    for done, state in saved:
        resumed = optim.FixedBatches(torch.arange(7), 2)
        resumed.load_state_dict(through_a_file(state))
        assert resumed.state_dict() == state
        rest = [item for _ in range(3) for item in epoch_of(resumed)]
        assert rest[: 12 - done] == seen[done:]


def test_an_epoch_that_is_left_early_is_over():
    batches, whole = (optim.FixedBatches(torch.arange(9), 2) for _ in range(2))
    for _ in batches:
        break
    epoch_of(whole)
    assert batches.state_dict() == whole.state_dict() and epoch_of(batches) == epoch_of(whole)


def test_any_map_style_data_set_is_collated():
    x, y = samples(5)
    pairs = TensorDataset(x, y)
    for dataset in pairs, Subset(pairs, range(5)), list(pairs):
        assert_identical(optim.FixedBatches(dataset, 3, "cyclic")[-1], (x[3:], y[3:]))


def test_bad_arguments_and_states_are_errors():
    data = torch.arange(5)
    for name, arguments in [
        ("empty", (data[:0], 2)),
        ("batch_size", (data, 0)),
        ("batch_size", (data, 1.5)),
        ("order", (data, 2, "random")),
        ("seed", (data, 2, "cyclic", -1)),
    ]:
        with pytest.raises(ValueError, match=name):
            optim.FixedBatches(*arguments)
    state = optim.FixedBatches(data, 2).state_dict()
    with pytest.raises(ValueError, match="other sizes"):
        optim.FixedBatches(data, 3).load_state_dict(state)
    with pytest.raises(ValueError, match="Upgrade"):
        optim.FixedBatches(data, 2).load_state_dict(state | {"format": 2})


def assert_full_gradient(model, closure):
    x, y = samples(11)
    loss = F.cross_entropy(model(x), y)
    expected = torch.autograd.grad(loss, model.parameters())
    for _ in range(2):  # The second pass must not add to the first.
        assert_close(closure(), loss.detach(), 1e-14)
        assert_close([p.grad for p in model.parameters()], expected, 1e-14)


@pytest.mark.parametrize("source", [*ORDERS, "loader"])
def test_a_full_pass_weights_batches_by_size_and_leaves_their_order_alone(source):
    model, dataset = linear(), TensorDataset(*samples(11))
    fixed = source != "loader"
    batches = optim.FixedBatches(dataset, 4, source) if fixed else DataLoader(dataset, 5, True)
    closure = optim.full_closure(lambda b: F.cross_entropy(model(b[0]), b[1]), batches)
    assert_full_gradient(model, closure)
    assert not fixed or batches.state_dict()["epoch"] == 0


def test_the_size_of_an_unusual_batch():
    model, (x, y) = linear(), samples(11)
    parts = [slice(0, 8), slice(8, 11)]

    def loss_of(part):
        return F.cross_entropy(model(x[part]), y[part])

    nested = [
        {"name": "ab", "weight": torch.tensor(1.0), "rows": [torch.arange(11)[p]]} for p in parts
    ]
    assert_full_gradient(model, optim.full_closure(lambda b: loss_of(b["rows"][0]), nested))
    sized = optim.full_closure(loss_of, parts, size_of=lambda part: part.stop - part.start)
    assert_full_gradient(model, sized)
    with pytest.raises(ValueError, match="size_of"):
        optim.full_closure(loss_of, parts)()
    with pytest.raises(ValueError, match="no batches"):
        optim.full_closure(loss_of, iter([]))()


def test_a_full_pass_reaches_parameters_inside_an_activation_checkpoint():
    model, (x, y) = linear(), samples(11)

    def loss_of(batch):
        out = checkpoint(model, batch[0].requires_grad_(), use_reentrant=True)
        return F.cross_entropy(out, batch[1])

    opt = optim.SVRG(model.parameters())
    opt.start_epoch(optim.full_closure(loss_of, optim.FixedBatches(TensorDataset(x, y), 4)))
    assert all(p.grad is None for p in model.parameters())
    expected = torch.autograd.grad(F.cross_entropy(model(x), y), model.parameters())
    assert_close(opt.memory["anchor_grad"], torch.cat([g.flatten() for g in expected]), 1e-14)


def test_a_full_pass_leaves_the_buffers_of_its_module():
    model, batches = noisy_net(), optim.FixedBatches(samples(11)[0], 4)
    optim.full_closure(lambda x: model(x).mean(), batches, module=model)()
    assert_identical(model.state_dict(), noisy_net().state_dict())


def test_a_full_pass_in_half_precision_does_not_overflow():
    w = torch.ones(1, dtype=torch.float16, requires_grad=True)
    batches = torch.full((300, 100), 8.0, dtype=torch.float16)
    assert optim.full_closure(lambda x: (w * x).mean(), batches)() == 8
    assert w.grad.item() == pytest.approx(8, rel=torch.finfo(torch.float16).eps)


@pytest.mark.parametrize(
    "schedule, expected",
    [
        ("fix", [2, 2, 2, 2]),
        ("decay", [2, 2 / 1.5, 2 / 2, 2 / 2.5]),
        ("decay-2", [2, 1, 2 / 3, 1 / 2]),
        ("decay-3", [2 / 0.25, 2 / 1.25, 2 / 2.25, 2 / 3.25]),
        (lambda k, lr: lr / 2**k, [2, 1, 0.5, 0.25]),
    ],
)
@pytest.mark.parametrize("kind", [float, torch.tensor])
def test_schedules_give_the_steps_of_the_paper_across_a_checkpoint(schedule, expected, kind):
    def build():
        opt = optim.GD([w], lr=kind(2.0))
        return opt, optim.Schedule(opt, schedule, schedule_lambda=0.25)

    w = torch.zeros((), requires_grad=True)
    w.backward()
    opt, scheduler = build()
    for k, step in enumerate(expected):
        if k == 2:
            saved = through_a_file([opt.state_dict(), scheduler.state_dict()])
            opt, scheduler = build()
            opt.load_state_dict(saved[0]), scheduler.load_state_dict(saved[1])
        before = w.item()
        opt.step(), scheduler.step()
        assert before - w.item() == pytest.approx(step, rel=1e-5)


def test_bad_schedules_are_errors():
    opt = optim.GD([torch.zeros(1)])
    for arguments in ("decay-4",), (None,), ("decay", -1.0), ("decay-3", 0.0):
        with pytest.raises(ValueError, match="schedule"):
            optim.Schedule(opt, *arguments)
