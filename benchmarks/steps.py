"""What an optimizer's step costs in a training loop, in steps of ``torch.optim.SGD``."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from sgdlib_torch import optim

from .measure import print_table, take_turns, timed

BATCHES = 20


def _mlp() -> nn.Module:
    layers = nn.Linear(784, 512), nn.Linear(512, 512), nn.Linear(512, 10)
    return nn.Sequential(layers[0], nn.ReLU(), layers[1], nn.ReLU(), layers[2])


#: The model, its inputs, and the batch size.
MODELS = {
    "784-512-512-10 MLP, batch 256": (_mlp, 784, 256),
    "20-10 linear, batch 16": (partial(nn.Linear, 20, 10), 20, 16),
}
OPTIMIZERS = {
    "torch": torch.optim.SGD,
    "SGD": optim.SGD,
    "SAGA": optim.SAGA,
    "SVRG": optim.SVRG,
    "SARAH": optim.SARAH,
    "oLBFGS, history 10": partial(optim.OLBFGS, history_size=10),
}


def _epoch_timer(kind: Callable, model: nn.Module, batches: list) -> Callable[[], float]:
    """Times the steps of an epoch; the full pass that may precede them is no step."""
    extra = {"batch_sizes": [len(y) for _, y in batches]} if kind is optim.SAGA else {}
    opt, ours = kind(model.parameters(), lr=1e-3, **extra), kind is not torch.optim.SGD

    def loss_of(batch: tuple[Tensor, Tensor]) -> Tensor:
        return F.cross_entropy(model(batch[0]), batch[1])

    def closure(batch: tuple[Tensor, Tensor]) -> Tensor:
        opt.zero_grad()
        loss = loss_of(batch)
        loss.backward()
        return loss

    def steps() -> None:
        for index, batch in enumerate(batches):
            if ours:
                opt.start_batch(index)
            opt.step(partial(closure, batch))

    def epoch() -> float:
        if ours:
            timed(lambda: opt.start_epoch(optim.full_closure(loss_of, batches)))
        return timed(steps)[0] / len(batches)

    return epoch


def main(device: str) -> None:
    torch.manual_seed(0)
    columns = []
    for make, inputs, size in MODELS.values():
        x, y = torch.randn(BATCHES, size, inputs), torch.randint(10, (BATCHES, size))
        batches = list(zip(x.to(device), y.to(device), strict=True))
        timers = {n: _epoch_timer(k, make().to(device), batches) for n, k in OPTIMIZERS.items()}
        seconds = take_turns(timers, 80 if inputs > 100 else 400)
        base = seconds.pop("torch")
        columns.append([f"1 ({1e3 * base:.3g} ms)", *(s / base for s in seconds.values())])
    names = ["torch.optim.SGD", *list(OPTIMIZERS)[1:]]
    print_table(["optimizer", *MODELS], zip(names, *columns, strict=True))
