"""Rounding does not let one sample move a large sum by more than its clip."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

from flower_ota.device.clipping import adding, try_clipped_sum
from flower_ota.device.clipping.fast.devices import try_clipped_sums
from flower_ota.privacy.statistic import Poll
from tests.device.parts import ask

CLIP, LOSS = 0.3, nn.CrossEntropyLoss()
POLL = Poll(length=CLIP, clip=CLIP, weight=0.3, span=12.0, centre=6.0, input_scale=1.0)


def categories(rows, tokens=False):
    """Few distinct rows, whose rounding errors do not cancel."""
    torch.manual_seed(0)
    inputs, targets = torch.randint(8, (rows,)), (torch.rand(rows) < 0.1).long()
    model = nn.Embedding(8, 2) if tokens else nn.Linear(8, 2)
    return model, inputs if tokens else F.one_hot(inputs, 8).float(), targets


def alone(model, inputs, targets, clip=CLIP):
    sums = try_clipped_sum(model, LOSS, [(inputs, targets)], clip, wide=True).sums
    return torch.cat([part.flatten() for part in sums.values()])


def among_devices(model, inputs, targets, clip=CLIP):
    batch = inputs, targets, [5, len(inputs) - 10, 5]
    return next(try_clipped_sums(model, LOSS, [batch], clip)).sum(0)


@pytest.mark.parametrize("total", [alone, among_devices])
@pytest.mark.parametrize("kind", ["nan", "label", "token", "votes"])
def test_one_bad_row_moves_a_large_sum_by_its_own_part(total, kind):
    model, inputs, targets = categories(300_000, tokens=kind == "token")
    clip = POLL if kind == "votes" else CLIP
    whole = total(model, inputs, targets, clip)
    if kind == "nan":
        inputs[100_000, 0] = torch.nan
    else:
        targets[100_000] = -1
    assert 0 < (total(model, inputs, targets, clip) - whole).norm() / CLIP < 1.02


@pytest.mark.parametrize("total", [alone, among_devices])
def test_a_large_sum_is_that_of_double_precision(total):
    model, inputs, targets = categories(300_000)
    found = total(model, inputs, targets)
    assert (found - alone(model.double(), inputs, targets)).norm() / CLIP < 0.15


@pytest.mark.slow
def test_ten_million_rows():
    model, inputs, targets = categories(10_000_000)
    whole = alone(model, inputs, targets)
    inputs[3, 0], targets[5_000_000] = torch.nan, -1
    assert (alone(model, inputs, targets) - whole).norm() / CLIP < 2.05


def test_the_loop_adds_by_blocks_too(monkeypatch):
    monkeypatch.setattr(adding, "FEW", 10)
    model, *batch = categories(300)
    found, wanted = (
        try_clipped_sum(model, LOSS, [batch], CLIP, clipping=path).sums for path in ("loop", "auto")
    )
    torch.testing.assert_close(found, wanted)


@pytest.mark.parametrize(("rows", "dtype"), [(adding.MANY, np.float32), (adding.MANY + 1, float)])
def test_the_public_size_alone_decides_the_precision_of_a_reply(rows, dtype):
    model, inputs, targets = categories(rows)
    for values in (inputs, inputs * torch.nan):
        arrays, _ = ask(TensorDataset(values, targets), model)
        assert {array.dtype for array in arrays.values()} == {np.dtype(dtype)}
