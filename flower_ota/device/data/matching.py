"""Read a table as the model and the loss take it. Made-up values decide, never a sample's."""

import warnings
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import nn

from flower_ota.device.data.loaders import Data, Samples, of_table, samples_of
from flower_ota.device.data.sample import copy_of
from flower_ota.device.data.tables import Table, is_table, read_row
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.isolation.snapshot import Snapshot
from flower_ota.device.log import FAILURES
from flower_ota.device.models import call_model, floats_of, place_of, to_model, unwrapped
from flower_ota.device.trees import Batch, LossFn, map_tensors, widened
from flower_ota.errors import InputError

_MADE_UP = 2


def samples_for(data: Data, model: nn.Module, loss_fn: LossFn) -> Samples:
    """Return `samples_of(data)`, with a table's numbers whole or real, as the code takes them.

    Their own type cannot say: one missing label turns a whole column of classes into floats.
    """
    if not is_table(data):
        return samples_of(data)
    return of_table(
        Table(data), floats_of(model), lambda like: _count_losses(model, loss_fn, like) > 0
    )


def losses_as_sample(pair: tuple[Any, Any], model: nn.Module, loss_fn: LossFn) -> float:
    """Count the losses of two arrays of these shapes, read as one sample: 0 if the code fails.

    A mean over the batch counts as less than 1.
    """
    inputs, labels = pair
    readings = [labels]
    if type(labels) is list and labels:  # one row could change the shape or the dtype of all
        [(shape, _)] = Counter(np.shape(read_row(row)) for row in labels).most_common(1)
        dtypes = torch.int64, floats_of(model)
        readings = [torch.ones(len(labels), *shape, dtype=dtype, device="cpu") for dtype in dtypes]
    for reading in readings:
        with suppress(InputError):
            like = copy_of((inputs, reading), floats_of(model)).pair
            if count := _count_losses(model, loss_fn, like):
                return count / _MADE_UP
    return 0


def _count_losses(model: nn.Module, loss_fn: LossFn, like: Batch) -> int:
    """Count the losses of a batch of ones in the form of the sample `like`: 0 if the code fails."""
    model = unwrapped(model)
    ones = map_tensors(lambda part: part.new_ones(_MADE_UP, *part.shape), like)
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    with (
        suppress(*FAILURES),
        warnings.catch_warnings(action="ignore"),
        Snapshot(model, loss_fn),
        SampleRng(0, place_of(model)),
        torch.enable_grad(),
    ):
        inputs, targets = to_model(model, ones)
        losses = loss_fn(widened(call_model(model, inputs, targets)), targets)
        torch.autograd.grad(losses.sum(), trained, allow_unused=True)  # some fail only here
        return losses.numel()
    return 0
