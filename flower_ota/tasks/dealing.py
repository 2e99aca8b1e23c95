"""Give each device its samples, from whatever `Task.data` is."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from flower_ota.device.data.batches import batches_from, require_some
from flower_ota.device.data.loaders import Samples, digest, is_map_style, samples_of
from flower_ota.device.data.matching import losses_as_sample, samples_for
from flower_ota.device.data.reader import Reader
from flower_ota.device.data.sample import UNPACK
from flower_ota.device.data.tables import has_rows, is_frame, is_table
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.log import described, unlogged
from flower_ota.device.spread import FEW
from flower_ota.device.trees import LossFn, leaves
from flower_ota.errors import InputError
from flower_ota.federation.notices import reads_labels
from flower_ota.settings import Settings
from flower_ota.settings.idle import idle_warning
from flower_ota.tasks.split import split
from flower_ota.tasks.task import Task

# Flower Datasets' partitioners that place a row by its number. All others read its values.
_BLIND_PARTITIONERS = {"IidPartitioner", "IdToSizeFncPartitioner", "SizePartitioner"}
_OF_PARTITION = ("partition", "largest_share", "data_seed")


def dealer(
    task: Task,
    model: Callable[[], nn.Module],
    settings: Settings,
    in_order: Callable[[Any], Any],
    warn: Callable[[str], None],
    has_read_settings: bool,
) -> Callable[[int], Samples]:
    """Return a function from a device's number to its samples.

    Only tables need the `model`, and have their columns put `in_order`. Data that comes dealt out
    already leaves the partition idle, unless the task `has_read_settings` to do that itself.
    """
    data: Any = task.data

    def read(part: Any) -> Samples:
        if is_table(part):
            return samples_for(in_order(part), model(), task.loss_fn)
        return samples_of(part)

    def as_dealt(share: Callable[[int], Samples]) -> Callable[[int], Samples]:
        for name in () if has_read_settings else _OF_PARTITION:
            if getattr(settings, name) != Settings.model_fields[name].default:
                warn(idle_warning(name, "one data set, and the task has one for each device"))
        return share

    if hasattr(type(data), "load_partition"):
        return as_dealt(_partitioned(data, settings))
    if callable(data) and not (isinstance(data, Dataset) or is_map_style(data)):
        return as_dealt(lambda device: read(data(device)))
    if _is_one_for_each(data, settings.devices):
        first = [data[device] for device in range(min(len(data), FEW))]
        if not _are_samples(first, model, task.loss_fn, warn):
            _refuse_other_objects(first)
            _check_count(len(data), settings)
            return as_dealt(lambda device: read(data[device]))
    samples = read(data)
    labels = np.zeros(len(samples)) if settings.partition == "iid" else labels_of(samples)
    return deal_out(samples, labels, settings).__getitem__


def deal_out(samples: Samples, labels: np.ndarray, settings: Settings) -> list[Samples]:
    """Share out the samples as the settings say.

    Rows that were picked by their labels are private, and so is how much a person has written.
    The rule then stands for the rows.
    """
    shares = [samples.take(rows) for rows in split(labels, settings)]
    if settings.partition == "iid":
        return shares
    drawn = (settings.alpha, settings.data_seed) if settings.partition == "dirichlet" else ()
    rule = (samples.holding, settings.partition, settings.devices, settings.largest_share, *drawn)
    return [
        replace(share, dealt=digest(repr((*rule, device))), by_labels=reads_labels(settings))
        for device, share in enumerate(shares)
    ]


def in_place_of(share: Samples, copy: TensorDataset) -> Samples:
    """Return a built-in task's copy of a share's rows, which is known by the same holding."""
    return replace(samples_of(copy), dealt=share.holding, by_labels=share.by_labels, built_in=True)


def labels_of(samples: Samples) -> np.ndarray:
    """Return one number for each sample to be sorted by. One that cannot be read gets 0."""
    with SampleRng(0) as rng:
        reader = Reader(samples, rng)
        parts = [_labels(targets) for _, targets in batches_from(reader, in_order=True)]
    require_some(reader)
    found = np.nan_to_num(np.concatenate(parts or [np.zeros(0)]))
    labels = np.zeros(len(samples), found.dtype)
    labels[np.setdiff1d(np.arange(len(samples)), reader.failed)] = found
    return labels


def _labels(targets: Any) -> np.ndarray:
    """Take the first target, and of a vector its class, its most common token or its mean."""
    first: Tensor = leaves(targets)[0].detach().cpu()
    real = first.is_floating_point() or first.is_complex()
    rows = (first.real.double() if real else first.long()).reshape(len(first), first[0].numel())
    if rows.shape[1] <= 1:
        return rows.sum(dim=1).numpy()
    marks = ((rows == 0) | (rows == 1)).all(dim=1)
    shares = (rows >= 0).all(dim=1) & ((rows.sum(dim=1) - 1).abs() < 1e-2)
    if bool((marks | shares).all()):
        return rows.argmax(dim=1).numpy()
    if real:
        return rows.mean(dim=1).numpy()
    # These stand in for padding with -100, so that it is never the most common.
    unique = -1 - torch.arange(rows.shape[1], device="cpu")
    return torch.where(rows < 0, unique, rows).flip(1).mode(dim=1).values.numpy()


def _is_one_for_each(data: Any, devices: int) -> bool:
    """Tell a list of data sets from a list of samples."""
    if isinstance(data, Dataset | DataLoader | Samples) or is_table(data) or not is_map_style(data):
        return False
    if isinstance(data, Mapping) and set(data) != set(range(len(data))):
        return False
    if not isinstance(data, Sequence | Mapping) and len(data) != devices:
        return False
    try:
        return all(_is_data_set(data[i], len(data) == devices) for i in range(len(data)))
    except Exception:  # only a sample is computed when it is asked for
        return False


def _is_data_set(entry: Any, expected: bool) -> bool:
    if isinstance(entry, tuple) and is_table(entry):
        inputs, labels = entry
        is_pair = has_rows(inputs) and inputs.shape[0] == len(labels)
        return is_pair and (expected or is_frame(inputs))
    if isinstance(entry, list):
        return expected or not entry or isinstance(entry[-1], tuple | Mapping)
    if isinstance(entry, tuple):
        return expected and len(entry) != 2 and all(isinstance(part, tuple) for part in entry)
    if isinstance(entry, Mapping | Tensor | np.ndarray):
        return False
    return isinstance(entry, Dataset | DataLoader) or is_map_style(entry)


def _are_samples(
    entries: list[Any], model: Callable[[], nn.Module], loss_fn: LossFn, warn: Callable[[str], None]
) -> bool:
    """Whether pairs of arrays, which could be each device's (X, y), work as one sample each.

    They then stay samples, since cutting a sequence into rows would weaken its guarantee.
    """
    if not entries or not all(isinstance(entry, tuple) and is_table(entry) for entry in entries):
        return False
    losses = [losses_as_sample(pair, model(), loss_fn) for pair in entries]
    are_samples = 2 * losses.count(1) > len(entries)
    if are_samples:
        warn(
            "Each pair of arrays in data gets one loss, so it counts as one sample. If it is a "
            "device's (X, y), pass a function, as in lambda device: pairs[device]."
        )
    elif any(losses):
        warn(
            "Each pair of arrays in data counts as a device's (X, y), so one row is one sample. "
            'If a pair is one sample, such as a sequence, write it as {"x": X, "label": y}.'
        )
    return are_samples


def _refuse_other_objects(entries: list[Any]) -> None:
    """Refuse objects that have a length and items, as a graph has, but no samples among them."""
    if any(isinstance(e, Dataset | DataLoader | Sequence) or is_table(e) for e in entries):
        return
    errors: list[BaseException] = []
    with SampleRng(0) as rng, unlogged():
        for entry in entries:
            reader = Reader(samples_of(entry).take(slice(FEW)), rng)
            if next(iter(reader), None) is not None:
                return
            errors += reader.errors
    if errors:
        raise InputError(
            f"task: data holds {type(entries[0]).__name__} objects, which are not samples, and not "
            f"data sets either: reading a row gives {described(errors[0]).rstrip('.')}. {UNPACK}"
        )


def without_id(samples: Samples, partitioner: Any) -> Samples:
    """Hide the column in which a partitioner finds whose a row is. Other data has none."""
    is_by_id = any("NaturalId" in base.__name__ for base in type(partitioner).__mro__)
    column = getattr(partitioner, "_partition_by", None)
    return replace(samples, hidden=column) if is_by_id else samples


def _check_count(count: int, settings: Settings) -> None:
    if count != settings.devices:
        raise InputError(
            f"task: it has data for {count} devices, but devices is {settings.devices}. "
            f"Set devices to {count}."
        )


def _partitioned(partitioner: Any, settings: Settings) -> Callable[[int], Samples]:
    if not hasattr(type(partitioner), "num_partitions"):
        raise InputError(
            f"task: data is a {type(partitioner).__name__}. Give one of its partitioners, or a "
            "function such as lambda device: data.load_partition(device)."
        )
    if not partitioner.is_dataset_assigned():
        raise InputError("task: the partitioner has no data. Set partitioner.dataset first.")
    _check_count(partitioner.num_partitions, settings)
    kind = type(partitioner)
    given = [getattr(partitioner, f"_{name}", None) for name in inspect.signature(kind).parameters]
    options = [value for value in given if isinstance(value, str | int | float | list | tuple)]
    rule = (kind.__name__, len(partitioner.dataset), options)
    by_labels = _BLIND_PARTITIONERS.isdisjoint(base.__name__ for base in kind.__mro__)

    def share(device: int) -> Samples:
        samples = without_id(samples_of(partitioner.load_partition(device)), partitioner)
        return replace(samples, dealt=digest(repr((*rule, device))), by_labels=by_labels)

    return share
