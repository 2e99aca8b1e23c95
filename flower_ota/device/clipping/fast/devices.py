"""The clipped sums of many devices that share a model, in one pass."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from flower_ota.device.clipping.adding import FEW, in_float64, sum_by_blocks
from flower_ota.device.clipping.fast.route import Routes
from flower_ota.device.clipping.job import Job
from flower_ota.device.clipping.loop import add_batches
from flower_ota.device.clipping.sums import ALL, Gradients, Rows
from flower_ota.device.trees import Batch, LossFn, Tree, checked, count_of, rows_of
from flower_ota.errors import InputError
from flower_ota.privacy.statistic import Poll

DeviceBatch = tuple[Tree, Tree, ArrayLike]
"""The inputs and targets of some devices, one after another, and how many each has."""

_BLOCK_BYTES = 8 << 20  # small enough to be in cache when the caller reads it


def try_clipped_sums(
    model: nn.Module, loss_fn: LossFn, batches: Iterable[DeviceBatch], clip: float | Poll
) -> Iterator[Tensor]:
    """Yield what `try_clipped_sum` would give each device, in blocks of consecutive devices.

    Parameters
    ----------
    model, loss_fn, clip
        As for `clipped_gradient_sum`. Leave the model alone until the last block.
    batches
        Triples (inputs, targets, counts). The samples of consecutive devices lie one after
        another, and `counts` says how many each has.

    Yields
    ------
    Tensor
        Of shape (devices, d), with the trainable parameters flattened and joined in their order.
        A poll's votes come last. The caller may write to it, and the next block takes its place in
        memory. It is in float64 if one of its devices has more than `FEW` samples.

    Examples
    --------
    >>> batch = torch.tensor([[3.0, 4.0], [0.5, 0.0], [0.0, 9.0]]), torch.zeros(3), [2, 0, 1]
    >>> next(try_clipped_sums(nn.Linear(2, 1, bias=False), lambda out, _: out, [batch], clip=1))
    tensor([[1.1000, 0.8000],
            [0.0000, 0.0000],
            [0.0000, 1.0000]])
    """
    job = Job(model, loss_fn, clip)
    routes, sizes = Routes(), [p.numel() for p in job.summed.values()]
    for batch, counts, block in blocks_of(batches, list(job.summed.values()), _BLOCK_BYTES):
        has_many = counts > FEW
        if has_many.any():
            block = in_float64(block)
        columns = dict(zip(job.summed, block.zero_().split(sizes, 1), strict=False))
        owners = np.arange(len(counts)).repeat(counts)
        add_batches(job, [batch], DeviceSums(columns, owners, has_many), routes.add)
        yield block
    job.report()


def blocks_of(
    batches: Iterable[DeviceBatch], params: Sequence[Tensor], nbytes: int
) -> Iterator[tuple[Batch, np.ndarray, Tensor]]:
    """Yield the samples and counts of as many devices as fit a buffer, and that buffer."""
    dtype = reduce(torch.promote_types, (p.dtype for p in params), torch.float32)
    width, place = sum(p.numel() for p in params), params[0].device if params else None
    size, buffer = max(1, nbytes // max(1, width * dtype.itemsize)), torch.empty(0, device="cpu")
    for inputs, targets, given in batches:
        batch = checked((inputs, targets))
        counts, start = _checked_counts(given, count_of(batch)), 0
        if len(buffer) < min(size, len(counts)):
            with torch.inference_mode(False):
                buffer = torch.empty(min(size, len(counts)), width, dtype=dtype, device=place)
        for first in range(0, len(counts), size):
            some = counts[first : first + size]
            stop = start + int(some.sum())
            yield rows_of(batch, slice(start, stop)), some, buffer[: len(some)]
            start = stop


def _checked_counts(given: ArrayLike, samples: int) -> np.ndarray:
    counts = np.asarray(given)
    whole = counts.ndim == 1 and (counts.dtype.kind in "iu" or not counts.size)
    if not (whole and (counts >= 0).all() and counts.sum() == samples):
        raise InputError(
            "counts must hold each device's number of samples, and these must add up to the "
            f"{samples} of the batch."
        )
    return counts.astype(np.int64, copy=False)


@dataclass
class DeviceSums:
    """The running sums of some devices, as an array (devices, elements) for each parameter."""

    sums: dict[str, Tensor]
    owners: np.ndarray  # the device of each sample, in ascending order
    has_many: np.ndarray  # for each device, whether its samples are summed by blocks

    def at(self, rows: Rows) -> "DeviceSums":
        return replace(self, owners=self.owners[_for_numpy(rows)])

    def add(self, gradients: dict[str, Gradients], weights: Tensor, rows: Rows = ALL) -> None:
        positions = None if rows is ALL else np.arange(len(self.owners))[_for_numpy(rows)]
        for devices, starts, count in equal_groups(self.owners[_for_numpy(rows)]):
            by_blocks = self.has_many[devices]
            for device, start in zip(devices[by_blocks], starts[by_blocks], strict=True):
                own, samples = _chosen(weights, positions, start[None], count)
                for name, part in gradients.items():
                    total = self.sums[name][device]
                    total += sum_by_blocks(part, own, samples, len(total))
            if by_blocks.all():
                continue
            own, samples = _chosen(weights, positions, starts[~by_blocks], count)
            for name, part in gradients.items():
                totals, value = self.sums[name], part.weighted_sum(own.view(-1, count), samples)
                places = _stretches(devices[~by_blocks], 1, totals.device)
                totals[places] += value.flatten(1).to(totals.device)


def _chosen(
    weights: Tensor, positions: np.ndarray | None, starts: np.ndarray, count: int
) -> tuple[Tensor, Rows]:
    """Return `count` weights from each of the `starts`, and their samples' rows in the chunk."""
    samples = _stretches(starts, count, weights.device)
    if positions is None:
        return weights[samples], samples
    return weights[samples], torch.as_tensor(positions, device=weights.device)[samples]


def equal_groups(owners: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
    """Yield the devices that have equally many samples, where their samples start, and how many.

    A group is one batched product. Padding would be one too, but 0 · NaN would cross devices.
    """
    if not len(owners):
        return
    devices = np.arange(owners[0], owners[-1] + 2)
    edges = np.searchsorted(owners, devices)
    counts = np.diff(edges)
    for count in set(counts.tolist()) - {0}:
        (chosen,) = (counts == count).nonzero()
        yield devices[chosen], edges[chosen], count


def _stretches(starts: np.ndarray, length: int, place: torch.device) -> Rows:
    """Select `length` rows from each of the ascending `starts`, without a copy if they adjoin."""
    first, stop = int(starts[0]), int(starts[-1]) + length
    if stop - first == len(starts) * length:
        return slice(first, stop)
    return torch.as_tensor((starts[:, None] + np.arange(length)).ravel(), device=place)


def _for_numpy(rows: Rows) -> slice | np.ndarray:
    return rows if isinstance(rows, slice) else rows.numpy(force=True)
