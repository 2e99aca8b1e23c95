"""Cut a device's samples into batches, without a call per sample where it holds tensors."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from flower_ota.device.data.loaders import Data, samples_of
from flower_ota.device.data.reader import Reader
from flower_ota.device.data.sample import Sample, as_pair, copy_of, stacked
from flower_ota.device.data.tables import Incomplete
from flower_ota.device.log import described
from flower_ota.device.trees import Batch, is_plain
from flower_ota.errors import InputError

_COPY_BYTES = 8 << 20  # the size of a batch that has to be copied together
_COPY_SAMPLES = 4096
_WAITING_BYTES = 64 << 20  # of all samples that wait for more of their form
_TENSOR_BYTES = 512  # what a tensor takes beside its values


def batches_of(dataset: Data) -> Iterator[Batch]:
    """Yield every sample of `dataset` once, in batches of (inputs, targets).

    A TensorDataset, or an evenly spaced Subset of one, comes as a single batch of views: do
    not write to it. Anything else is copied in batches of about 8 MiB. A batch holds samples of
    one structure, shape and dtype, in their order. Those that cannot be read are left out and
    logged, and it is an InputError if none can.

    Examples
    --------
    >>> from torch.utils.data import Subset, TensorDataset
    >>> data = TensorDataset(torch.arange(10.0), torch.arange(10))
    >>> [targets.tolist() for _, targets in batches_of(Subset(data, range(2, 5)))]
    [[2, 3, 4]]
    """
    reader = Reader(samples_of(dataset))
    yield from batches_from(reader)
    require_some(reader)


def require_some(reader: Reader) -> None:
    """Raise InputError if a reader has failed on every sample."""
    if reader.failed and len(reader.failed) == len(reader.samples):
        error = reader.errors[0]
        cause = str(error) if isinstance(error, InputError) else described(error)
        raise InputError(f"{cause.rstrip('.')}. No sample can be read.") from error


def batches_from(reader: Reader, *, in_order: bool = False) -> Iterator[Batch]:
    """Yield the samples that can be read. With `in_order`, each change of form ends a batch.

    Each is there once, with the values that it would have alone: nothing is padded or cast.
    """
    samples = reader.samples
    if not len(samples):
        return
    if samples.are_tensors:
        yield from _of_tensors(samples.source.tensors, samples.rows)
        return
    if type(samples.source) is Incomplete and samples.collate is None:
        if len(rows := reader.complete_rows()):
            yield from _of_tensors(samples.source.tensors, rows)
        return
    if not reader.runs_code:
        pairs = [samples.source[row] for row in samples.rows]
        forms = set(map(_stackable_form, pairs))
        if len(forms) == 1 and None not in forms:
            yield from _of_pairs(pairs)
            return
    for group in _groups(reader, in_order):
        if reader.rng and reader.runs_code:
            reader.rng.for_model()
        yield stacked(group)
        reader.accept_changes()


def _of_tensors(tensors: tuple[Tensor, ...], rows: range | np.ndarray) -> Iterator[Batch]:
    step = int(rows[1] - rows[0]) if len(rows) > 1 else 1
    if step > 0 and (isinstance(rows, range) or (np.diff(rows) == step).all()):
        view = slice(int(rows[0]), int(rows[-1]) + 1, step)
        yield as_pair([tensor[view] for tensor in tensors])
        return
    size = _batch_size(sum(tensor[0].nbytes for tensor in tensors))
    for part in torch.tensor(rows, device="cpu").split(size):
        yield as_pair([tensor.index_select(0, part.to(tensor.device)) for tensor in tensors])


def _stackable_form(sample: Any) -> tuple[Any, ...] | None:
    """Return the shapes and dtypes of a pair of ordinary tensors, or of one and an int, else None.

    Such samples can be stacked as they lie: reading them runs no code, and cannot fail.
    """
    if type(sample) is not tuple or len(sample) != 2 or not _is_ordinary(sample[0]):
        return None
    inputs, target = sample
    if type(target) is int:
        return (inputs.shape, inputs.dtype) if abs(target) < 1 << 63 else None
    if _is_ordinary(target):
        return inputs.shape, inputs.dtype, target.shape, target.dtype
    return None


def _is_ordinary(part: object) -> bool:
    return type(part) is Tensor and is_plain(part) and part.is_cpu and not part.requires_grad


def _of_pairs(pairs: list[tuple[Tensor, Any]]) -> Iterator[Batch]:
    """Yield the batches that `_groups` would make of samples of one plain form."""
    size = _group_size(copy_of(pairs[0], torch.float32))
    for start in range(0, len(pairs), size):
        inputs, targets = zip(*pairs[start : start + size], strict=True)
        are_ints = type(targets[0]) is int
        column = torch.tensor(targets, device="cpu") if are_ints else torch.stack(targets)
        yield torch.stack(inputs).contiguous(), column.contiguous()


def _groups(reader: Reader, in_order: bool) -> Iterator[list[Sample]]:
    """Gather samples of one form, so that mixed lengths make as few batches as sorted ones."""
    waiting: dict[Any, list[Sample]] = {}
    held = 0
    for sample in reader:
        if in_order and waiting and sample.form not in waiting:
            yield waiting.popitem()[1]
            held = 0
        group = waiting.setdefault(sample.form, [])
        group.append(sample)
        held += _memory(sample)
        if len(group) >= _group_size(sample):
            held -= len(group) * _memory(sample)
            yield waiting.pop(sample.form)
        while held > _WAITING_BYTES:
            largest = max(waiting.values(), key=lambda group: len(group) * _memory(group[0]))
            held -= len(largest) * _memory(largest[0])
            yield waiting.pop(largest[0].form)
    yield from waiting.values()


def _memory(sample: Sample) -> int:
    return sum(tensor.nbytes + _TENSOR_BYTES for tensor in sample.tensors)


def _group_size(sample: Sample) -> int:
    return min(_COPY_SAMPLES, _batch_size(sample.nbytes))


def _batch_size(sample_bytes: int) -> int:
    return max(1, _COPY_BYTES // max(1, sample_bytes))
