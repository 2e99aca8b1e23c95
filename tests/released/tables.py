"""A user's tasks in the forms of data that version 0.2.0 added."""

import numpy as np
import pandas as pd
import torch
from torch import nn

from flower_ota import Task
from tests.released import parts


def _pair(count, seed):
    return tuple(tensor.numpy() for tensor in parts.rings(count, seed).tensors)


def _frame(count, seed):
    points, labels = _pair(count, seed)
    return pd.DataFrame({"east": points[:, 0], "label": labels, "north": points[:, 1]})


def _rows(count, seed):
    return [{"point": point, "note": "text", "y": y} for point, y in parts.rings(count, seed)]


def pair():
    return Task(parts.network, _pair(120, 0), parts.LOSS, _pair(50, 1))


def frame():
    return Task(parts.network, _frame(120, 0), parts.LOSS, _frame(50, 1))


def frame_for_each_device():
    return Task(parts.network, [_frame(30, k) for k in range(3)], parts.LOSS, _frame(50, 9))


def dicts():
    return Task(parts.network, _rows(60, 0), parts.LOSS, _rows(30, 1))


def regression():
    def pairs(count, seed):
        points, _ = _pair(count, seed)
        return 10 * points, points @ np.float32([[2], [-1]])

    return Task(lambda: nn.Linear(2, 1), pairs(120, 0), nn.MSELoss(), pairs(50, 1))


def gap_in_training_rows():
    table = _frame(120, 0)
    table.loc[7, "east"] = np.nan
    return Task(parts.network, table, parts.LOSS, _frame(50, 1))


def failing_test_rows():
    held_out = parts.rings(50, 1)
    held_out.tensors[0][:10] = torch.nan
    return Task(parts.network, parts.rings(120, 0), parts.LOSS, held_out)
