"""A tiny task, built as a notebook would build it."""

import torch
from torch import nn
from torch.utils.data import TensorDataset

from flower_ota import Task

SMALL = {"devices": 2, "blocks": 3, "seed": 0, "quiet": True}


def tiny(flip=False, **changes):
    inputs = torch.randn(200, 2, generator=torch.Generator().manual_seed(0))
    data = TensorDataset(inputs, ((inputs.sum(1) > 0) ^ flip).long())
    parts = {"model_fn": lambda: nn.Linear(2, 2), "data": data, "test_data": data}
    return Task(loss_fn=nn.CrossEntropyLoss(reduction="none"), **parts | changes)


def share(part):
    return lambda outlook: outlook.remaining * part
