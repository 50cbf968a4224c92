"""A network with BatchNorm and Dropout, trained in the one loop with one line changed."""

import pytest
import torch
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

from sgdlib_torch import optim

CONSTRUCTORS = {
    "SVRG": lambda model, batches: optim.SVRG(model.parameters(), lr=0.1, module=model),
    "SAGA": lambda model, batches: optim.SAGA(
        model.parameters(), lr=0.1, batch_sizes=batches.sizes
    ),
    "OLBFGS": lambda model, batches: optim.OLBFGS(model.parameters(), lr=0.02, module=model),
}


def network():
    return nn.Sequential(
        nn.Conv2d(1, 16, 3),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.Flatten(),
        nn.Dropout(0.2),
        nn.Linear(16 * 6 * 6, 10),
    )


def accuracy_after_training(constructor, seed=0, wrap=lambda model: model, epochs=10):
    images, labels = load_digits(return_X_y=True)
    images = torch.tensor(images / 16, dtype=torch.float32).view(-1, 1, 8, 8)
    x_train, x_test, y_train, y_test = train_test_split(
        images, torch.tensor(labels), train_size=1280, random_state=seed
    )
    torch.manual_seed(seed)
    net = network()
    model = wrap(net)
    batches = optim.FixedBatches(TensorDataset(x_train, y_train), batch_size=64, seed=seed)
    opt = constructor(model, batches)

    def loss_of(batch):
        x, y = batch
        return F.cross_entropy(model(x), y)

    for _ in range(epochs):
        opt.start_epoch(optim.full_closure(loss_of, batches))
        for index, batch in batches:

            def closure(batch=batch):
                opt.zero_grad()
                loss = loss_of(batch)
                loss.backward()
                return loss

            opt.start_batch(index)
            opt.step(closure)
            if opt.epoch_done:
                break
    return (net.eval()(x_test).argmax(1) == y_test).double().mean().item()


@pytest.mark.parametrize("name", CONSTRUCTORS)
def test_digits_are_learned(name):
    assert accuracy_after_training(CONSTRUCTORS[name]) > 0.95


@pytest.mark.parametrize("name", CONSTRUCTORS)
def test_digits_are_learned_by_a_compiled_model(name):
    # This backend traces forward and backward as the default does, and needs no C++ compiler.
    def compiled(model):
        return torch.compile(model, backend="aot_eager", fullgraph=True)

    assert accuracy_after_training(CONSTRUCTORS[name], wrap=compiled) > 0.95
