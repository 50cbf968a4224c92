"""DistributedDataParallel, on real gloo processes with uneven shards.

Three processes are spawned once. They run every case as three ranks with ``module=``; then two of
them run it as two ranks without.
"""

import os
import sys
import warnings
from datetime import timedelta
from functools import cache

import pytest
import torch
import torch.distributed as dist
from optimizer_rig import BY_NAME, CASES, Rig, assert_close, linear, noisy_net, over, samples
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset

from sgdlib_torch import optim

pytestmark = pytest.mark.skipif(not dist.is_available(), reason="needs torch.distributed")

SHARDS = {2: [11, 7], 3: [11, 7, 6]}
STEPS = 5
worlds = pytest.mark.parametrize("world", SHARDS)


def shard(world, rank):
    x, y = samples(sum(SHARDS[world]))
    return x.split(SHARDS[world])[rank], y.split(SHARDS[world])[rank]


def sized(case, sizes):
    return {"batch_sizes": sizes} if "batch_sizes" in case.options else {}


class Rank(Rig):
    """One rank's run. Its losses are weighted so that the mean over ranks is that over samples."""

    def __init__(self, case, model, batches, named):
        self.module = model if named else None
        super().__init__(case, model, module=self.module, **sized(case, batches.sizes))
        self.batches = [batches[index] for index in range(len(batches))]
        self.fixed, self.data, self.calls = batches, batches.dataset.tensors, 0
        self.share = len(batches.dataset) * dist.get_world_size() / sum(batches.sizes)

    def batch_loss(self):
        self.calls += 1
        weight = self.share if self.opt.full_batch else self.fixed.weights[self.index]
        return weight * super().batch_loss()

    def hessian_loss(self):
        return self.share * super().hessian_loss()

    def full_closure(self):
        return optim.full_closure(self.loss_of, self.fixed, module=self.module)()


class RankWithoutClosure(Rank):
    def step(self):
        self.closure()
        self.opt.step()


def collectives():
    return dist.group.WORLD._get_sequence_number_for_group()


def full_pass(data, model, named, bare=False):
    """The loss, gradient and number of collectives of a pass over a plain loader."""
    rig = Rig(BY_NAME["SVRG"], model.module if bare else model)
    loader = DataLoader(TensorDataset(*data), batch_size=4)
    closure = optim.full_closure(rig.loss_of, loader, module=model if named else None)
    before = collectives()
    loss = closure()
    return loss, [p.grad for p in model.parameters()], collectives() - before


def rank_results(world, rank):
    data = shard(world, rank)
    batches = optim.FixedBatches(TensorDataset(*data), 4, "cyclic")
    results = {"sizes": batches.sizes, "batches": list(batches)}
    for order in "shuffle", "replacement":
        drawn = optim.FixedBatches(TensorDataset(*data), 2, order)
        results[order] = [index for _ in range(3) for index, _ in drawn]

    # With bucket views, each backward overwrites the tensor that held the last gradient.
    models = {
        named: DistributedDataParallel(linear(), gradient_as_bucket_view=named)
        for named in (True, False)
    }
    for named, model in models.items():
        for case in CASES if named == (world == 3) else []:
            model.module.load_state_dict(linear().state_dict())
            model.zero_grad()
            rig = Rank(case, model, batches, named)
            results[str(case)] = rig.run(STEPS), rig.calls, rig.opt.epoch_done
        model.module.load_state_dict(linear().state_dict())
        results["no closure", named] = RankWithoutClosure(
            BY_NAME["SQN-hessian_loss"], model, batches, named
        ).run(STEPS)
        model.module.load_state_dict(linear().state_dict())
        results["full", named] = full_pass(data, model, named)
    results["bare"] = full_pass(data, models[True], True, bare=True)
    results["idle rank"] = full_pass([t[: 0 if rank else None] for t in data], models[True], True)

    torch.manual_seed(rank)
    for name in "SVRG", "OLBFGS", "SSSVRG-hessian_loss", "LBFGS":
        model = DistributedDataParallel(noisy_net())
        results["noisy", name] = Rank(BY_NAME[name], model, batches, True).run(STEPS)
    results["noisy full"] = full_pass(data, model, True)

    results["alone"] = Rig(BY_NAME["NewtonCG-hessian_loss"]).run(rank + 1)
    return results


def work(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    warnings.simplefilter("error")
    for world in SHARDS:
        if rank < world:
            store = dist.FileStore(str(folder / f"store-{world}"), world)
            limit = timedelta(seconds=120)
            dist.init_process_group("gloo", store=store, rank=rank, world_size=world, timeout=limit)
            torch.save(rank_results(world, rank), folder / f"{world}-{rank}.pt")
            dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """For each number of ranks, what each of them found."""
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(work, (folder,), nprocs=max(SHARDS))
    return {n: [torch.load(folder / f"{n}-{rank}.pt") for rank in range(n)] for n in SHARDS}


@cache
def global_batches(world):
    """Each batch as the union of every rank's part, cut as the design says: by tensor_split."""
    parts = [[t.tensor_split(3) for t in shard(world, rank)] for rank in range(world)]
    return [tuple(torch.cat([part[k][i] for part in parts]) for k in (0, 1)) for i in range(3)]


def one_process(case, world):
    batches = global_batches(world)
    rig = Rig(case, **sized(case, [len(x) for x, _ in batches]))
    rig.batches, rig.data = batches, samples(sum(SHARDS[world]))
    return rig


@worlds
@over()
def test_ranks_stay_identical_and_follow_one_process(ranks, case, world):
    expected = one_process(case, world).run(STEPS)
    (w, *rest), *others = (rank[str(case)] for rank in ranks[world])
    assert all(other[0].equal(w) and list(other[1:]) == rest for other in others)
    differences_gradients = hasattr(case.cls, "hessian") and "hessian_loss" not in case.tags
    assert_close(w, expected, 1e-6 if differences_gradients else 1e-12)


@worlds
@pytest.mark.parametrize("named", [True, False])
def test_hessian_products_agree_when_backward_is_called_outside_the_step(ranks, world, named):
    expected = one_process(BY_NAME["SQN-hessian_loss"], world).run(STEPS)
    for rank in ranks[world]:
        assert_close(rank["no closure", named], expected, 1e-12)


@worlds
@pytest.mark.parametrize("key", [("full", True), ("full", False), "bare", "idle rank"], ids=str)
def test_a_full_pass_is_exact_and_communicates_once(ranks, world, key):
    rig = one_process(BY_NAME["SVRG"], world)
    loss = rig.loss_of(shard(world, 0) if key == "idle rank" else rig.data)
    grads = list(torch.autograd.grad(loss, rig.model.parameters()))
    for rank in ranks[world]:
        assert_close(rank[key], (loss.detach(), grads, 1), 1e-14)


@worlds
def test_ranks_with_their_own_dropout_and_batch_statistics_stay_identical(ranks, world):
    first, *others = ranks[world]
    for key in (key for key in first if key[0] == "noisy"):
        assert first[key].isfinite().all() and all(rank[key].equal(first[key]) for rank in others)
    assert [rank["noisy full"][2] for rank in ranks[world]] == [1] * world


@worlds
def test_fixed_batches_agree_on_sizes_and_indices(ranks, world):
    first = ranks[world][0]
    for rank in ranks[world]:
        assert rank["sizes"] == [len(x) for x, _ in global_batches(world)]
        assert rank["shuffle"] == first["shuffle"] != sorted(first["shuffle"])
        assert rank["replacement"] == first["replacement"]
    for index, (x, _) in enumerate(global_batches(world)):
        assert torch.cat([rank["batches"][index][1][0] for rank in ranks[world]]).equal(x)


@worlds
def test_a_model_that_is_not_wrapped_is_left_to_its_rank(ranks, world):
    for steps, rank in enumerate(ranks[world], 1):
        assert rank["alone"].equal(Rig(BY_NAME["NewtonCG-hessian_loss"]).run(steps))
