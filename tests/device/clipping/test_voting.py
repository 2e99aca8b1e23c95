"""Under a poll, a sample adds its scaled gradient and its vote: one vector of at most γ."""

import numpy as np
import pytest
import torch
from torch import nn

from flower_ota.device.clipping import try_clipped_sum
from flower_ota.device.clipping.fast.devices import try_clipped_sums
from flower_ota.device.probe import Probe, surveying
from flower_ota.privacy.statistic import TURN, VOTES, Poll
from tests.device.clipping.support import (
    cross_entropy,
    each_path,
    path,  # noqa: F401
    seeded_and_double,  # noqa: F401
)

POLL = Poll(length=2.0, clip=0.7, weight=0.5, span=3.0, centre=0.4, input_scale=4.0)


def make():
    return nn.Sequential(nn.Linear(5, 4), nn.ReLU(), nn.Linear(4, 3))


def samples(count=40):
    return torch.randn(count, 5) * torch.logspace(-2, 3, count)[:, None], torch.arange(count) % 3


def flat(model, inputs, labels, poll=POLL):
    sums = try_clipped_sum(model, cross_entropy, [(inputs, labels)], poll).sums
    assert list(sums)[-1] == VOTES
    return torch.cat([part.flatten() for part in sums.values()])


@each_path
def test_the_sum_is_that_of_the_formula():
    model, (inputs, labels), expected = make(), samples(), 0
    for x, y in zip(inputs, labels, strict=True):
        loss = cross_entropy(model(x[None]), y[None]).sum()
        first, *rest = torch.autograd.grad(loss, list(model.parameters()))
        g = torch.cat([part.flatten() for part in (first / 4, *rest)]) / 0.7
        vote = 0.5 * (g.norm().log().clamp(0, 3) - 0.4) / 2.6
        expected += 2 * torch.cat([g / g.norm().clamp(min=1), vote[None]]) / np.hypot(1, 0.5)
    torch.testing.assert_close(flat(model, inputs, labels), expected)


@each_path
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("clip", [1e-15, 1e-3, 1e6])
def test_any_sample_adds_at_most_gamma_and_leaves_the_others_alone(dtype, clip):
    model, (inputs, labels) = make().to(dtype), samples(12)
    poll, inputs = Poll(**vars(POLL) | {"clip": clip}), inputs.to(dtype)
    others, sizes = flat(model, inputs[1:], labels[1:], poll), []
    for value, label in [
        (0, 0),
        (1, 99),
        (np.nan, 0),
        *((10.0**p, p % 3) for p in range(-30, 39, 4)),
    ]:
        inputs[0], labels[0] = value, label
        alone = flat(model, inputs[:1], labels[:1], poll)
        torch.testing.assert_close(
            flat(model, inputs, labels, poll) - others, alone, atol=1e-4, rtol=0
        )
        sizes.append(float(alone.norm()))
    assert 1.7 < max(sizes) <= 2 * (1 + 1e-6)


def test_devices_that_are_clipped_together_get_their_own_votes():
    model, (inputs, labels), counts = make(), samples(), [7, 0, 30, 3]
    (block,) = try_clipped_sums(model, cross_entropy, [(inputs, labels, counts)], POLL)
    each = [
        flat(model, *own) for own in zip(inputs.split(counts), labels.split(counts), strict=True)
    ]
    torch.testing.assert_close(block, torch.stack(each))


@each_path
@pytest.mark.parametrize("size", [1e-4, 1, 255])
def test_the_survey_points_to_the_size_of_what_reaches_the_layer(size):
    model, inputs = make(), torch.full((4, 5), float(size))
    inputs[0], inputs[1] = 0, torch.nan
    with surveying(model, model[0], 3.0) as probe:
        sums = try_clipped_sum(probe, Probe.loss, [(inputs, torch.zeros(4))], 3.0).sums
    arrow = complex(*sums.pop("weight")[0].tolist())
    assert arrow == pytest.approx(2 * 3 * np.exp(2j * np.pi * np.log(size) / TURN))
    assert not any(part.any() for part in sums.values())
