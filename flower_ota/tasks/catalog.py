"""From settings to a task that is ready to train: the built-in ones, or the user's."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset

from flower_ota import plugins
from flower_ota.device.clipping.sequential import half_squared_error
from flower_ota.device.data.loaders import Samples
from flower_ota.errors import InputError
from flower_ota.settings import Settings
from flower_ota.settings.conflicts import check_task
from flower_ota.settings.declaration import OF_THE_DATA
from flower_ota.tasks.builtin import ridge
from flower_ota.tasks.builtin.images import CLASSES, load_images, load_writers, training_size
from flower_ota.tasks.builtin.models import build_model
from flower_ota.tasks.dealing import deal_out, in_place_of
from flower_ota.tasks.pool import Copies
from flower_ota.tasks.task import Task
from flower_ota.tasks.workload import Workload

__all__ = ["Workload", "load_task"]

_named_tasks: dict[str, Any] = {}


def load_task(
    settings: Settings, task: Task | Callable[..., Task] | None = None, kept: dict | None = None
) -> Workload:
    """Load the task that `settings` names, or else `task`, a Task or a function that returns one.

    The latest named task is kept, so a process reads its data once. A `task` that is given is kept
    only in the caller's `kept`, since a notebook may change anything that it refers to. With
    `centring`, the model has a `Centre` in front.
    """
    if task is None:
        check_task(settings)
    if task is None or kept is None:
        kept = _named_tasks if task is None else {}
    if task is None and plugins.is_reference(settings.task):
        task = plugins.load(settings.task, "task")
        if not callable(task):
            raise InputError(f"task: {settings.task} has to be a function that returns a Task.")

    dealing = tuple(getattr(settings, name) for name in OF_THE_DATA)
    reads: tuple[str, ...] = ()
    if task is None:
        build = _ridge if settings.task == "ridge" else _images
        made = _latest(kept, "task", dealing, lambda: build(settings))
    elif isinstance(task, Task):
        made = task
    else:
        arguments = (settings,) if inspect.signature(task).parameters else ()
        reads = OF_THE_DATA if arguments else ()
        made = _latest(kept, "task", (task, arguments), lambda: _own(task, arguments, settings))
    is_own = task is not None
    key = id(made), dealing  # the workload holds on to the task, so no other can get its id
    make = partial(Workload, made, settings, own=is_own, reads=reads)
    workload = _latest(kept, "workload", key, make)
    return workload.centred if settings.centring else workload


def _latest(kept: dict, slot: str, key: object, make: Callable[[], Any]) -> Any:
    """Return what `slot` holds if it was made for `key`, and else make it anew."""
    if slot not in kept or kept[slot][0] != key:
        kept.pop("workload", None)  # so that two data sets are never in memory at once
        kept.pop(slot, None)
        kept[slot] = key, make()
    return kept[slot][1]


def _ridge(settings: Settings) -> Task:
    problem = ridge.Ridge(settings)

    def model_fn() -> nn.Module:
        model = nn.Linear(ridge.DIMENSION, 1, bias=False, dtype=torch.float64, device="cpu")
        nn.init.zeros_(model.weight)
        return model

    def evaluate_fn(model: nn.Module) -> dict[str, float]:
        return {"optimality_gap": float(problem.gap(model.state_dict()["weight"][0].numpy()))}

    shares = deal_out(Samples(None, range(ridge.SAMPLES)), problem.targets, settings)
    parts = (TensorDataset(*map(torch.from_numpy, part)) for part in problem.parts)
    data = list(map(in_place_of, shares, parts))
    return Task(model_fn, data, half_squared_error, evaluate_fn=evaluate_fn)


def _images(settings: Settings) -> Task:
    place = _accelerator(settings.accelerator)
    found = load_images(settings.task, settings.data_dir)
    images, labels = found.train_images, found.train_labels
    held_out = found.test_images, found.test_labels
    keys = load_writers(settings.data_dir, labels) if settings.partition == "by-writer" else labels
    cut = training_size(len(labels), settings.validation)
    if settings.validation:
        images, labels, held_out = images[:cut], labels[:cut], (images[cut:], labels[cut:])
    shares = deal_out(Samples(None, range(cut)), keys[:cut], settings)

    def dataset(images: np.ndarray, labels: np.ndarray) -> TensorDataset:
        inputs = torch.from_numpy(np.divide(images, 255, dtype=np.float32))
        if settings.model == "scattering":
            from flower_ota.tasks.builtin.scattering import scattering_features

            inputs = scattering_features(inputs, place)
        return TensorDataset(inputs, torch.tensor(labels, device="cpu"))

    shape = tuple(dataset(images[:1], labels[:1]).tensors[0].shape[1:])

    def model_fn() -> nn.Module:
        if settings.model != "scattering":
            return build_model(settings.model, shape).to(place)
        # Beside features of unit length, a bias would take half of each clipped gradient.
        layer = nn.Linear(shape[0], CLASSES, bias=False)
        nn.init.zeros_(layer.weight)
        return layer.to(place)

    return Task(
        model_fn=model_fn,
        data=Copies(shares, lambda rows: dataset(images[rows], labels[rows])),
        loss_fn=nn.CrossEntropyLoss(reduction="none"),
        test_data=dataset(*held_out),
    )


def _accelerator(name: str) -> torch.device:
    present: dict[str, Callable[[], bool]] = {
        "cuda": torch.cuda.is_available,
        "mps": torch.backends.mps.is_available,
    }
    if name == "auto":
        name = next((kind for kind, is_there in present.items() if is_there()), "cpu")
    if name != "cpu" and not present[name]():
        raise InputError(f"accelerator is {name}, but torch finds no such device. Use auto or cpu.")
    return torch.device(name)


def _own(function: Callable[..., Task], arguments: tuple, settings: Settings) -> Task:
    try:
        task = function(*arguments)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"task: {settings.task} raised {type(error).__name__}: {error}. Call it yourself to "
            "see the traceback."
        ) from error
    if not isinstance(task, Task):
        raise InputError(
            f"task: {settings.task} returned {type(task).__name__}. Return "
            "flower_ota.Task(model_fn, data, loss_fn, test_data)."
        )
    return task
