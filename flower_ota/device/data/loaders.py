"""Which samples a device holds, whether they come as a data set, a table, a Subset or a loader."""

import hashlib
from collections.abc import Callable, Mapping, Sized
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self, cast

import numpy as np
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    default_collate,
)

from flower_ota.device.data.sample import target_key
from flower_ota.device.data.tables import Table, Takes, is_array, is_table
from flower_ota.device.trees import is_plain
from flower_ota.errors import InputError


class MapStyle(Protocol):
    """Anything with samples by number. It also needs a length, which torch's types leave out."""

    def __getitem__(self, index: Any, /) -> Any: ...


Data = MapStyle | DataLoader[Any]

_TAKEN = "a pandas DataFrame, a pair of dense arrays (X, y), or a list of samples"
_WITHOUT_ROWS = ("torch._mkldnn", "torch.sparse_bsr", "torch.sparse_bsc")
_OTHER_TABLES = ("scipy.sparse", "polars", "pyarrow")


@dataclass(frozen=True, eq=False)
class Samples:
    """Some rows of a map-style data set. Making or cutting this reads none of them.

    Attributes
    ----------
    collate
        Gets each sample by itself, since padding or mixup would let one change its batch.
    dealt
        Stands for the rows in `holding`, where they are not known here or are not public.
    by_labels
        Whether the rows were chosen by their private values.
    built_in
        Whether this is a built-in task's TensorDataset, for its own model. Nobody writes to it, so
        what is computed from it may be kept.
    hidden
        A key that is no input, and is taken out of each sample unless it is that of the target.
    columns
        The names of a table's columns, as `Table` has them.
    """

    source: Any
    rows: range | np.ndarray
    collate: Callable[[list[Any]], Any] | None = None
    dealt: str = ""
    by_labels: bool = False
    built_in: bool = False
    hidden: str | None = None
    columns: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, position: int) -> Any:
        return self.at_row(int(self.rows[position]))

    def at_row(self, row: int) -> Any:
        """Read the sample in a row of the source."""
        sample = self.source[row]
        if self.hidden is None or not isinstance(sample, Mapping):
            return sample
        target = target_key(sample)
        return {key: part for key, part in sample.items() if key != self.hidden or key == target}

    def take(self, positions: slice | np.ndarray) -> Self:
        """Return the samples at these positions."""
        if isinstance(self.rows, range) and not isinstance(positions, slice):
            return replace(self, rows=self.rows.start + self.rows.step * positions)
        return replace(self, rows=cast(Any, self.rows)[positions])

    @property
    def are_tensors(self) -> bool:
        """Whether they are rows of dense tensors. A subclass of TensorDataset may change them."""
        is_stock = type(self.source) is TensorDataset and self.collate is None
        return is_stock and all(map(is_plain, self.source.tensors))

    @property
    def holding(self) -> str:
        """A lasting digest of which rows these are. It tells their number, but no content."""
        return self.dealt or digest(self.rows)


def digest(facts: range | np.ndarray | str) -> str:
    """Return a short digest of a text, or of row numbers in any order."""
    if isinstance(facts, str):
        return hashlib.sha256(facts.encode()).hexdigest()[:32]
    return hashlib.sha256(np.sort(np.asarray(facts, "<i8")).tobytes()).hexdigest()[:32]


def is_map_style(data: object) -> bool:
    """Whether `data` has a length and samples by index."""
    indexed = isinstance(data, Sized) and hasattr(data, "__getitem__")
    is_other_table = type(data).__module__.startswith(_OTHER_TABLES)
    return indexed and not (is_other_table or isinstance(data, IterableDataset | str | bytes))


def samples_of(data: Data) -> Samples:
    """Return the samples of a data set, or exactly those that a loader can yield, once each."""
    if isinstance(data, Samples):
        return data
    if is_table(data):
        return of_table(Table(data))
    if isinstance(data, DataLoader):
        return _of_loader(data)
    if type(data) is Subset and (found := _of_subset(data)) is not None:
        return found
    if not is_map_style(data):
        kind = type(data)
        raise InputError(
            f"The data must be a map-style Dataset with a length, not {kind.__name__} (from "
            f"{kind.__module__}). Convert it to {_TAKEN}."
        )
    if isinstance(data, Mapping) and len(data) and 0 not in data:
        raise InputError(
            f"The data is a {type(data).__name__} with names for keys, not a data set. Pass one "
            f"of its splits, or convert its columns to {_TAKEN}."
        )
    for tensor in data.tensors if type(data) is TensorDataset else ():
        if str(getattr(tensor, "layout", "")) in _WITHOUT_ROWS:
            raise InputError(f"A tensor of layout {tensor.layout} has no rows. Call to_dense().")
    if type(data) is tuple and len(data) > 2 and all(map(is_array, data)):
        raise InputError(
            f"The data is a tuple of {len(data)} arrays. For several inputs, pass "
            "TensorDataset(a, b, y)."
        )
    return Samples(data, range(len(cast(Sized, data))))


def of_table(
    table: Table, floats: torch.dtype = torch.float32, takes: Takes | None = None
) -> Samples:
    """Return the samples of a table. The arguments are those of `Table.dataset`."""
    return Samples(table.dataset(floats, takes), range(len(table.inputs)), columns=table.columns)


def _of_subset(subset: Subset[Any]) -> Samples | None:
    """Look through a Subset, unless it picks by keys that only its data set understands."""
    whole, indices = subset.dataset, subset.indices
    if not is_map_style(whole) or isinstance(whole, Mapping):
        return None
    rows = indices.numpy(force=True) if isinstance(indices, torch.Tensor) else np.asarray(indices)
    if rows.size and (rows.ndim != 1 or rows.dtype.kind not in "iu"):
        if type(whole) is not TensorDataset and rows.dtype.kind not in "bf":
            return None
        raise InputError("The indices of a Subset must be a flat sequence of integers.")
    outer, rows = samples_of(whole), rows.astype(np.int64)
    if rows.size and (rows.min() < -len(outer) or rows.max() >= len(outer)):
        raise InputError(f"A Subset has indices outside its data set of {len(outer)} samples.")
    return outer.take(rows % max(1, len(outer)))


def _of_loader(loader: DataLoader[Any]) -> Samples:
    batcher = loader.batch_sampler
    sampler = batcher.sampler if type(batcher) is BatchSampler else None
    rows: Any = sampler
    if type(sampler) is SubsetRandomSampler:
        rows = list(sampler.indices)
    elif type(sampler) in (SequentialSampler, RandomSampler):
        rows = range(len(cast(RandomSampler, sampler).data_source))
    samples = samples_of(loader.dataset)
    if not isinstance(rows, list | tuple | range):
        # Guessing could put one sample on several devices, which their accounts would not show.
        raise InputError(
            "this DataLoader's sampler does not say which samples the device holds. Pass a "
            "Dataset, or a Subset, of exactly those samples."
        )
    if rows != range(len(samples)):
        samples = samples.take(np.unique(np.array([int(row) for row in rows], int) % len(samples)))
    plain = loader.collate_fn is default_collate
    return samples if plain else replace(samples, collate=loader.collate_fn)
