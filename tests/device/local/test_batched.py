"""Devices that train together get the updates that they would get alone."""

import copy
import random

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector

from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.local import batched
from flower_ota.device.local.batched import OneAtATime, local_updates
from flower_ota.device.local.sgd import LocalSGD
from tests.device.clipping.support import N, Net, cross_entropy, seeded_and_double  # noqa: F401

SGD = LocalSGD(0.2, 2)
COUNTS = [40, 0, 33, 40, 40, 1, 33]


def data(counts=COUNTS):
    return torch.randn(sum(counts), N), torch.randint(N, (sum(counts),)), counts


def weights(model):
    return parameters_to_vector(p for p in model.parameters() if p.requires_grad).detach()


def together(model, batch, loss_fn=cross_entropy):
    blocks = local_updates(model, loss_fn, SGD, [batch], range(len(batch[2])))
    return torch.cat([block.clone() for block in blocks])


def alone(model, batch, loss_of=lambda _: cross_entropy):
    inputs, targets, counts = batch
    updates = []
    for seed, own in enumerate(zip(inputs.split(counts), targets.split(counts), strict=True)):
        trained = copy.deepcopy(model)
        with SampleRng(seed):
            SGD.train(trained, loss_of(trained), lambda own=own: [own] if len(own[0]) else [])
        updates.append(weights(trained) - weights(model))
    return torch.stack(updates)


def counting():
    def forward(model, x):
        model.steps += 1
        return model.a(x) / model.steps

    model = Net(forward)
    model.steps = 0
    return model


MODELS = {
    "frozen layer": lambda: nn.Sequential(nn.Linear(N, N).requires_grad_(False), nn.Linear(N, N)),
    "convolution": lambda: nn.Sequential(
        nn.Unflatten(1, (1, 2, 3)), nn.Conv2d(1, 3, 2), nn.GroupNorm(1, 3), nn.Flatten()
    ),
    "mixes its batch": lambda: Net(lambda m, x: m.b(m.a(x - x.mean(0)).tanh()) + x[0]),
    "embedding": lambda: Net(lambda m, x: F.embedding(x.argmax(1), m.a.weight)),
    "counts its steps": counting,
}


@pytest.mark.parametrize("block_bytes", [1000, 1 << 20])
@pytest.mark.parametrize("kind", MODELS)
def test_updates_equal_those_of_devices_alone(kind, block_bytes, monkeypatch):
    monkeypatch.setattr(batched, "_BLOCK_BYTES", block_bytes)
    monkeypatch.setattr(batched._Trainer, "_alone", lambda *_: pytest.fail("a device ran alone"))
    model, batch = MODELS[kind](), data()
    expected, before = alone(model, batch), weights(model)
    torch.testing.assert_close(together(model, batch), expected)
    assert torch.equal(weights(model), before)


def test_a_loss_that_reads_the_weights_gets_each_device_s_own():
    def decayed(model):
        return lambda out, y: cross_entropy(out, y) + model.weight.square().sum()

    model, batch = nn.Linear(N, N), data()
    torch.testing.assert_close(together(model, batch, decayed(model)), alone(model, batch, decayed))


@pytest.mark.parametrize("kind", ["label", "negative label", "nan", "overflow"])
def test_a_failed_device_gets_zeros_and_changes_no_other(kind, caplog):
    model, batch = nn.Linear(N, N), data()
    expected = alone(model, batch)
    if "label" in kind:
        batch[1][80] = N if kind == "label" else -1
    else:
        batch[0][80:82] = torch.nan if kind == "nan" else 1e200
    expected[3] = 0
    torch.testing.assert_close(together(model, batch), expected)
    assert "failed on 1 devices" in caplog.text


def test_one_device_does_not_send_the_others_down_an_except():
    def forgiving(out, y):
        try:
            return cross_entropy(out, y)
        except (IndexError, RuntimeError):
            return out.sum(1)

    batch = data()
    batch[1][80] = N
    with pytest.raises(OneAtATime):
        together(nn.Linear(N, N), batch, forgiving)


def aliased():
    model = Net(lambda m, x: m.a(x) @ m.held[0])
    model.held = [model.b.weight]
    return model


REFUSED = {
    "dropout": lambda: nn.Sequential(nn.Dropout(), nn.Linear(N, N)),
    "python's generator": lambda: Net(lambda m, x: m.a(x) * random.random()),
    "buffers": lambda: nn.BatchNorm1d(N),
    "half": lambda: nn.Linear(N, N).bfloat16(),
    "branch": lambda: Net(lambda m, x: m.a(x) if x.sum() > 0 else m.b(x)),
    "alias": aliased,
}


@pytest.mark.parametrize("kind", REFUSED)
def test_a_model_that_vmap_cannot_train_is_refused_before_the_first_block(kind):
    model = REFUSED[kind]()
    before = weights(model)
    with pytest.raises(OneAtATime):
        next(local_updates(model, cross_entropy, SGD, [data()]))
    assert torch.equal(weights(model), before)


def test_a_later_device_that_vmap_cannot_train_runs_alone(monkeypatch):
    monkeypatch.setattr(batched, "_BLOCK_BYTES", 1)
    model = Net(lambda m, x: m.a(x) * (1 if len(x) > 2 else x.sum().item()))
    batch = data([5, 2, 5])
    torch.testing.assert_close(together(model, batch), alone(model, batch))


def test_unseeded_devices_shuffle_apart():
    inputs, targets, _ = data([40])
    batch = inputs.repeat(2, 1), targets.repeat(2), [40, 40]
    first, second = next(local_updates(nn.Linear(N, N), cross_entropy, SGD, [batch]))
    assert not torch.allclose(first, second)
