"""Cut a map-style data set into batches, without a call per sample where it holds tensors."""

from collections.abc import Iterator, Mapping, Sized
from itertools import groupby, islice

import torch
from torch import Tensor
from torch.utils.data import Dataset, IterableDataset, Subset, TensorDataset, default_collate

from flower_ota.errors import InputError

_TARGET_KEYS = {"label", "labels", "target", "y"}
_COPY_BYTES = 8 << 20  # the size of a batch that has to be copied together


def batches_of(dataset: Dataset) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield every sample of `dataset` once and in order, in batches of (inputs, targets).

    A TensorDataset, or an evenly spaced Subset of one, comes as a single batch of views: do
    not write to it. Anything else is copied in batches of about 8 MiB, and of one shape.

    Examples
    --------
    >>> data = TensorDataset(torch.arange(10.0), torch.arange(10))
    >>> [targets.tolist() for _, targets in batches_of(Subset(data, range(2, 5)))]
    [[2, 3, 4]]
    """
    if isinstance(dataset, IterableDataset) or not isinstance(dataset, Sized):
        raise InputError(
            f"The data must be a map-style Dataset with a length, not {type(dataset).__name__}."
        )
    if len(dataset) == 0:
        return
    source, rows = _unwrap(dataset)
    if type(source) is not TensorDataset:  # a subclass may transform samples in __getitem__
        yield from _collated(dataset, len(dataset))
        return
    inputs, targets = as_pair(source.tensors)
    if isinstance(rows, range):
        view = slice(rows.start, rows.stop, rows.step)
        yield inputs[view], targets[view]
        return
    for part in rows.split(_batch_size(inputs[0], targets[0])):
        yield (
            inputs.index_select(0, part.to(inputs.device)),
            targets.index_select(0, part.to(targets.device)),
        )


def _unwrap(dataset: Dataset) -> tuple[Dataset, range | Tensor]:
    """Return the data set below any Subsets, and the rows of it that they select."""
    if type(dataset) is not Subset:
        return dataset, range(len(dataset) if isinstance(dataset, Sized) else 0)
    source, outer = _unwrap(dataset.dataset)
    if type(source) is not TensorDataset:
        return source, outer
    indices = dataset.indices
    if isinstance(indices, range):
        rows = torch.arange(indices.start, indices.stop, indices.step)
    else:
        rows = torch.as_tensor(indices.copy() if hasattr(indices, "copy") else indices).cpu()
    if not len(rows):
        return source, range(0)
    if rows.ndim != 1 or rows.is_floating_point() or rows.dtype == torch.bool:
        raise InputError("The indices of a Subset must be a flat sequence of integers.")
    rows = rows.long()
    if rows.min() < -len(outer) or rows.max() >= len(outer):
        raise InputError(f"A Subset has indices outside its data set of {len(outer)} samples.")
    rows = rows % len(outer)
    rows = outer.start + outer.step * rows if isinstance(outer, range) else outer[rows]
    step = int(rows[1] - rows[0]) if len(rows) > 1 else 1
    if step > 0 and bool((rows.diff() == step).all()):
        return source, range(int(rows[0]), int(rows[-1]) + 1, step)
    return source, rows


def _collated(dataset: Dataset, count: int) -> Iterator[tuple[Tensor, Tensor]]:
    samples = (as_pair(dataset[index]) for index in range(count))
    for _, alike in groupby(samples, lambda pair: [getattr(part, "shape", ()) for part in pair]):
        for first in alike:
            batch = [first, *islice(alike, min(4096, _batch_size(*first)) - 1)]  # noqa: B031
            try:
                inputs, targets = default_collate(batch)
            except (TypeError, RuntimeError) as error:
                raise InputError(
                    "The samples cannot be stacked into a batch. They must be tensors, arrays or "
                    f"numbers: {error}"
                ) from error
            yield inputs, targets


def as_pair(sample: object) -> tuple[Tensor, Tensor]:
    """Return (input, target), from a pair or from a dict such as {"img": …, "label": …}."""
    if isinstance(sample, Mapping) and len(_TARGET_KEYS & sample.keys()) == 1:
        sample = [sample[key] for key in sorted(sample, key=_TARGET_KEYS.__contains__)]
    if not isinstance(sample, tuple | list) or len(sample) != 2:
        raise InputError(
            "Each sample of the data set must be a pair (input, target), or a dict of an input "
            "and a 'label'."
        )
    return sample[0], sample[1]


def _batch_size(*sample: object) -> int:
    size = sum(getattr(part, "nbytes", 1 << 15) for part in sample)
    return max(1, _COPY_BYTES // max(1, size))
