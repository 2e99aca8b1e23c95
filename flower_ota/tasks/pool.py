"""The samples of many devices, side by side in batches of bounded size."""

import itertools
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from flower_ota.device.clipping.fast.devices import DeviceBatch
from flower_ota.device.data.loaders import Samples
from flower_ota.device.data.sample import as_pair
from flower_ota.device.minibatch import drawn
from flower_ota.device.trees import form_of
from flower_ota.protocol import Request
from flower_ota.tasks.dealing import in_place_of

_BATCH_BYTES = 32 << 20
_SHUFFLED_BYTES = 8 << 20  # a device that trains alone may shuffle more than this in parts


class Copies:
    """A built-in task's data by device. A node copies its own rows, and a simulation all."""

    def __init__(self, shares: list[Samples], copy: Callable[[Any], TensorDataset]) -> None:
        self._shares, self._copy = shares, copy
        self._all: list[Samples] = []

    def __call__(self, device: int) -> Samples:
        """Return a device's samples."""
        share = self._shares[device]
        return self._all[device] if self._all else in_place_of(share, self._copy(share.rows))

    def make_all(self) -> None:
        """Put all rows into one data set, in the order of the devices, which then get views."""
        if not self._all:
            whole = self._copy(np.concatenate([share.rows for share in self._shares]))
            bounds = itertools.pairwise(itertools.accumulate(map(len, self._shares), initial=0))
            self._all = [
                Samples(whole, range(*ends), None, share.holding, share.by_labels, built_in=True)
                for share, ends in zip(self._shares, bounds, strict=True)
            ]


class Pool:
    """Batches the devices that hold plain tensors of the most common form."""

    def __init__(self, parts: Sequence[Samples]) -> None:
        self._parts, self._sizes = parts, np.array([len(part) for part in parts])
        by_source = {(id(part.source), id(part.collate)): part for part in parts}
        source_forms = {key: _form(part) for key, part in by_source.items()}
        forms = [source_forms[id(part.source), id(part.collate)] for part in parts]
        counted = Counter(filter(None, forms))
        common = max(counted, key=counted.__getitem__, default=None)
        self._alike = np.array([form is not None and form == common for form in forms])
        tensors = parts[forms.index(common)].source.tensors if common else ()
        self._bytes = self._sizes * sum(t.shape[1:].numel() * t.element_size() for t in tensors)
        self._starts = np.cumsum(self._sizes) - self._sizes
        self.whole = Samples(None, range(0))
        """All devices' samples in their order if they are rows of one data set, and else none."""
        if len(by_source) == 1 and self._alike.all():
            rows = np.concatenate([_numbers(part.rows) for part in parts])
            self.whole = Samples(parts[0].source, rows, built_in=parts[0].built_in)

    def suits(self, request: Request) -> np.ndarray:
        """Mark the devices that can join a batch. One that would fill it alone gains nothing."""
        limit = _BATCH_BYTES if request.unit == "sample" else _SHUFFLED_BYTES
        return self._alike & (self._bytes * request.fraction <= limit)

    def batches(
        self, devices: np.ndarray, request: Request, whole: Samples
    ) -> Iterator[DeviceBatch]:
        """Yield the samples that `devices` draw. `whole` is this pool's, or a changed copy."""
        filled = np.cumsum(self._bytes[devices]) * request.fraction // _BATCH_BYTES
        for group in np.split(devices, np.flatnonzero(np.diff(filled)) + 1):
            counts, positions = self._drawn(group, request)
            if len(whole):
                tensors = _rows(whole.take(self._starts[group].repeat(counts) + positions))
            else:
                parts = [self._parts[device] for device in group.tolist()]
                if request.fraction < 1:
                    parts = list(map(Samples.take, parts, np.split(positions, counts.cumsum())))
                tensors = [torch.cat(column) for column in zip(*map(_rows, parts), strict=True)]
            yield (*as_pair(list(tensors)), counts)

    def _drawn(self, devices: np.ndarray, request: Request) -> tuple[np.ndarray, np.ndarray]:
        """Return how many samples each device uses, and their positions on their devices."""
        sizes = self._sizes[devices]
        if request.fraction < 1 and request.seed is not None:
            pairs = zip(devices.tolist(), sizes.tolist(), strict=True)
            each = [drawn(request, str(device), size) for device, size in pairs]
            return np.array([len(own) for own in each]), np.concatenate(each)
        positions = np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)
        if request.fraction == 1:
            return sizes, positions
        kept = drawn(request, None, len(positions))  # secret draws are alike, whoever makes them
        return np.diff(np.searchsorted(kept, sizes.cumsum()), prepend=0), positions[kept]


def joined(parts: Iterable[Samples]) -> Iterator[Samples]:
    """Join the neighbours among `parts` that are rows of the same plain tensors."""
    for _, alike in itertools.groupby(parts, lambda part: (id(part.source), id(part.collate))):
        first, *rest = alike
        if rest and _form(first):
            rows = np.concatenate([_numbers(part.rows) for part in (first, *rest)])
            yield Samples(first.source, rows)
        else:
            yield from (first, *rest)


def _form(samples: Samples) -> Hashable:
    """Return the form of samples that are rows of ordinary tensors, and None for any others."""
    tensors = samples.source.tensors if samples.are_tensors else ()
    are_ordinary = len(tensors) > 1 and all(type(tensor) is Tensor for tensor in tensors)
    return form_of(tensors, first_axis=1) if are_ordinary else None


def _numbers(rows: range | np.ndarray) -> np.ndarray:
    return np.arange(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows


def _rows(samples: Samples) -> Sequence[Tensor]:
    """Return the samples' tensors, as views if the rows follow one another."""
    tensors, rows = samples.source.tensors, samples.rows
    if isinstance(rows, range) and rows == range(tensors[0].shape[0]):
        return tensors
    rows = _numbers(rows)
    if len(rows) and (np.diff(rows) == 1).all():
        return [tensor[rows[0] : rows[-1] + 1] for tensor in tensors]
    index = torch.tensor(rows, dtype=torch.int64, device="cpu")
    return [tensor.index_select(0, index.to(tensor.device)) for tensor in tensors]
