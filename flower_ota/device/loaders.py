"""The samples behind a DataLoader, taken so that each counts once and none affects another."""

from collections.abc import Callable, Sized
from typing import Any, cast

from torch.utils.data import (
    BatchSampler,
    DataLoader,
    Dataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    default_collate,
)

from flower_ota.device.batches import as_pair
from flower_ota.errors import InputError

Data = Dataset[Any] | DataLoader[Any]


def dataset_of(data: Data) -> Dataset[Any]:
    """Return the data set itself, or exactly the samples that a loader can yield."""
    if not isinstance(data, DataLoader):
        return data
    dataset, batcher = data.dataset, data.batch_sampler
    sampler = batcher.sampler if type(batcher) is BatchSampler else None
    rows: Any = sampler
    if type(sampler) is SubsetRandomSampler:
        rows = list(sampler.indices)
    elif type(sampler) in (SequentialSampler, RandomSampler):
        rows = range(len(cast(RandomSampler, sampler).data_source))
    if not isinstance(rows, list | tuple | range) or not isinstance(dataset, Sized):
        # Guessing could put one sample on several devices, which their accounts would not show.
        raise InputError(
            "this DataLoader's sampler does not say which samples the device holds. Pass a "
            "Dataset, or a Subset, of exactly those samples."
        )
    if rows != range(len(dataset)):
        dataset = Subset(dataset, sorted({int(row) % len(dataset) for row in rows}))
    return dataset if data.collate_fn is default_collate else _Alone(dataset, data.collate_fn)


class _Alone(Dataset[Any]):
    """Collates each sample by itself, since padding or mixup would let it change its batch."""

    def __init__(self, dataset: Any, collate: Callable[[list[Any]], Any]) -> None:
        self._dataset, self._collate = dataset, collate

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, index: int) -> tuple[Any, Any]:
        inputs, targets = as_pair(self._collate([self._dataset[index]]))
        if not all(getattr(part, "shape", ())[:1] == (1,) for part in (inputs, targets)):
            raise InputError("collate_fn has to return two tensors with the batch axis first.")
        return inputs[0], targets[0]
