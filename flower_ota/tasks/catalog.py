"""From settings to a task that is ready to train: the built-in ones, or the user's."""

import inspect
from collections.abc import Callable, Mapping, Sized
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, Subset, TensorDataset

from flower_ota import plugins
from flower_ota.device.batches import batches_of
from flower_ota.device.contribution import rehearse
from flower_ota.device.loaders import dataset_of
from flower_ota.errors import InputError
from flower_ota.randomness import Randomness, Stream
from flower_ota.settings import Settings
from flower_ota.tasks import ridge
from flower_ota.tasks.images import CLASSES, load_images
from flower_ota.tasks.models import build_model
from flower_ota.tasks.split import split
from flower_ota.tasks.task import Task, score

_DECIDES_DATA = (
    *("task", "model", "data_dir", "devices", "partition", "alpha", "largest_share"),
    *("data_seed", "validation", "regularization"),
)
_latest: dict[object, "Workload"] = {}


class Workload:
    """A task with its data dealt out. Each device's part is made when it is first asked for."""

    def __init__(self, task: Task, settings: Settings, *, own: bool = True) -> None:
        self.task, self._devices, self._own = task, settings.devices, own
        self._scatters = not own and settings.model == "scattering"
        deal = _dealer(task, settings)
        self.device_data = cache(lambda device: dataset_of(deal(device)))

    def initial_model(self, seed: int | None) -> nn.Module:
        """Build the model from the run's seed, leaving torch's global generator as it was."""
        with torch.random.fork_rng(devices=[]):
            start = int(Randomness(seed).generator(Stream.MODEL).integers(2**63))
            torch.default_generator.manual_seed(start)
            model = self.task.model_fn()
        if not isinstance(model, nn.Module):
            raise InputError(f"task: model_fn returned {type(model).__name__}, not an nn.Module.")
        return model

    def ready_model(self, arrays: Mapping[str, Any]) -> nn.Module:
        """Return the model with these weights, in eval mode, to predict on raw inputs."""
        model = self.initial_model(0)
        model.load_state_dict({name: torch.tensor(np.asarray(a)) for name, a in arrays.items()})
        if self._scatters:
            from flower_ota.tasks.scattering import Scattering

            model = nn.Sequential(Scattering(), model)
        return model.eval()

    def check(self, settings: Settings) -> None:
        """Find the mistakes in a user's task before the run starts."""
        if not self._own:
            return
        try:
            model = self.initial_model(0)
            for device in range(self._devices):
                rehearse(model, self.device_data(device), self.task.loss_fn, settings.unit)
            self.evaluate(model)
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"task: {settings.task} fails on its first samples ({type(error).__name__}: "
                f"{error}). Check the shapes and dtypes."
            ) from error

    def evaluate(self, model: nn.Module, *, train_loss: bool = False) -> dict[str, float]:
        """Return the model's metrics."""
        task, metrics = self.task, dict[str, float]()
        model.eval()
        if task.test_data is not None:
            found = score(model, task.loss_fn, [dataset_of(task.test_data)])
            metrics |= {f"test_{name}": value for name, value in found.items()}
        if train_loss:
            parts = map(self.device_data, range(self._devices))
            metrics["train_loss"] = score(model, task.loss_fn, parts)["loss"]
        if task.evaluate_fn is not None:
            metrics |= {name: float(value) for name, value in task.evaluate_fn(model).items()}
        return metrics


def load_task(settings: Settings, task: Task | Callable[..., Task] | None = None) -> Workload:
    """Load the task that `settings` names, or else `task`, a Task or a function that returns one.

    The latest named task is kept, so a process reads its data once. A `task` that is given is
    loaded anew at each call, since a notebook may have changed anything that it refers to.
    """
    if task is not None:
        return Workload(task if isinstance(task, Task) else _own(task, settings), settings)
    key: object = tuple(getattr(settings, name) for name in _DECIDES_DATA)
    own = plugins.is_reference(settings.task)
    if own:
        function = plugins.load(settings.task, "task")
        key = function, settings if _takes_settings(function, settings) else key
    if key not in _latest:
        _latest.clear()
        built_in = _ridge if settings.task == "ridge" else _images
        made = _own(function, settings) if own else built_in(settings)
        _latest[key] = Workload(made, settings, own=own)
    return _latest[key]


def _ridge(settings: Settings) -> Task:
    problem = ridge.Ridge(settings)

    def model_fn() -> nn.Module:
        model = nn.Linear(ridge.DIMENSION, 1, bias=False, dtype=torch.float64)
        nn.init.zeros_(model.weight)
        return model

    def loss_fn(outputs: Tensor, targets: Tensor) -> Tensor:
        return (outputs[:, 0] - targets) ** 2 / 2

    def evaluate_fn(model: nn.Module) -> dict[str, float]:
        return {"optimality_gap": float(problem.gap(model.state_dict()["weight"][0].numpy()))}

    data = [TensorDataset(*map(torch.from_numpy, part)) for part in problem.parts]
    return Task(model_fn, data, loss_fn, evaluate_fn=evaluate_fn)


def _images(settings: Settings) -> Task:
    found = load_images(settings.task, settings.data_dir)
    images, labels = found.train_images, found.train_labels
    held_out = found.test_images, found.test_labels
    if settings.validation:
        cut = len(labels) - max(len(labels) // 6, 1)
        images, labels, held_out = images[:cut], labels[:cut], (images[cut:], labels[cut:])
    rows = split(labels, settings)

    def dataset(images: np.ndarray, labels: np.ndarray) -> TensorDataset:
        inputs = torch.from_numpy(np.divide(images, 255, dtype=np.float32))
        if settings.model == "scattering":
            from flower_ota.tasks.scattering import scattering_features

            inputs = scattering_features(inputs)
        return TensorDataset(inputs, torch.tensor(labels))

    shape = tuple(dataset(images[:1], labels[:1]).tensors[0].shape[1:])

    def model_fn() -> nn.Module:
        if settings.model != "scattering":
            return build_model(settings.model, shape)
        # Beside features of unit length, a bias would take half of each clipped gradient.
        layer = nn.Linear(shape[0], CLASSES, bias=False)
        nn.init.zeros_(layer.weight)
        return layer

    return Task(
        model_fn=model_fn,
        data=lambda device: dataset(images[rows[device]], labels[rows[device]]),
        loss_fn=nn.CrossEntropyLoss(reduction="none"),
        test_data=dataset(*held_out),
    )


def _takes_settings(function: Any, settings: Settings) -> bool:
    if not callable(function):
        raise InputError(f"task: {settings.task} has to be a function that returns a Task.")
    return bool(inspect.signature(function).parameters)


def _own(function: Any, settings: Settings) -> Task:
    try:
        task = function(settings) if _takes_settings(function, settings) else function()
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


def _dealer(task: Task, settings: Settings) -> Callable[[int], Dataset[Any]]:
    data = dataset_of(task.data) if isinstance(task.data, DataLoader) else task.data
    if isinstance(data, Dataset):
        if not isinstance(data, Sized):
            raise InputError("task: the data has to be a map-style Dataset with a length.")
        labels = np.zeros(len(data))
        if settings.partition != "iid":
            labels = torch.cat([targets for _, targets in batches_of(data)]).numpy()
            if labels.size != len(data):
                raise InputError(f"partition = {settings.partition} needs one target per sample.")
        rows = split(labels, settings)
        return lambda device: Subset(data, rows[device].tolist())
    if callable(data):
        return data
    if len(data) != settings.devices:
        raise InputError(
            f"task: it has data for {len(data)} devices, but devices is {settings.devices}. "
            f"Set devices to {len(data)}."
        )
    return data.__getitem__
