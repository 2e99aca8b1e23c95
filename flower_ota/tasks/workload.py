"""A task as a run uses it: its data dealt out, its models built, checked and scored."""

import copy
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import nn

from flower_ota.device.centre import centred_ahead
from flower_ota.device.clipping.sequential import snapshot_of
from flower_ota.device.data.batches import batches_from, require_some
from flower_ota.device.data.loaders import Samples, samples_of
from flower_ota.device.data.matching import samples_for
from flower_ota.device.data.reader import Reader
from flower_ota.device.data.tables import is_table
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.isolation.snapshot import Snapshot
from flower_ota.device.log import described, log
from flower_ota.device.models import floats_of, place_of, unwrapped
from flower_ota.device.preflight.trial import Preflight
from flower_ota.device.spread import FEW, spread
from flower_ota.device.trees import Batch, leaves
from flower_ota.device.weights import as_array
from flower_ota.errors import InputError
from flower_ota.federation.columns import Columns
from flower_ota.federation.metrics import numbers
from flower_ota.federation.names import Misfit
from flower_ota.protocol import Clipping
from flower_ota.randomness import Randomness, Stream
from flower_ota.settings import Settings
from flower_ota.tasks.centred import has_centre, input_shape, with_centre
from flower_ota.tasks.column_order import ColumnOrder
from flower_ota.tasks.dealing import dealer, without_id
from flower_ota.tasks.pool import joined
from flower_ota.tasks.scoring import score
from flower_ota.tasks.task import Task

_KEPT_TEST_BYTES = 256 << 20
_OF_TEST_DATA = "In the test data,"


class Workload:
    """A task with its data dealt out. Each device's part is made when it is first asked for.

    Attributes
    ----------
    device_data
        Maps a device's number to its `Samples`.
    warnings
        What spoils a result, as found while the data was dealt out or scored. The run's summary
        repeats these, so they may rest on public facts alone.
    reads
        The settings that the user's function may have read in making the task.
    """

    def __init__(
        self, task: Task, settings: Settings, *, own: bool = True, reads: Collection[str] = ()
    ) -> None:
        self.task, self._devices, self._own = task, settings.devices, own
        self._unit, self.reads = settings.unit, reads
        self.warnings: list[str] = []
        self._of_dealing: list[str] = []
        self._columns = Columns(self._warn_of_dealing)
        self._scatters = not own and settings.model == "scattering"
        self._test_batches: list[Batch] | None = None
        self._unread = ""  # why some test samples cannot be read
        self._trial_model = cache(lambda: self._build(0))
        with _blaming("data cannot be dealt out"):
            reads_settings = not own or bool(reads)
            self._order = ColumnOrder(task)
            self._dealt = dealer(
                task,
                self._trial_model,
                settings,
                self._order,
                self._warn_of_dealing,
                reads_settings,
            )
        self.device_data = cache(self._device_data)

    def _device_data(self, device: int) -> Samples:
        return self._with_same_columns(f"device {device}", self._dealt(device))

    def _with_same_columns(self, owner: str, samples: Samples) -> Samples:
        try:
            self._columns.check(owner, samples.columns)
        except Misfit as misfit:
            raise InputError(f"task: {misfit}") from None
        return samples

    def _warn_of_dealing(self, text: str) -> None:
        self._of_dealing.append(text)
        self.warnings.append(text)

    def _warn_of_test_data(self, text: str) -> None:
        """Keep the first such warning of a run. Its count may change from round to round."""
        if not any(known.startswith(_OF_TEST_DATA) for known in self.warnings):
            self.warnings.append(f"{_OF_TEST_DATA} {text.rstrip('.')}.")

    @cached_property
    def _test_samples(self) -> Samples:
        task: Any = self.task
        data = task.test_data
        if is_table(data):
            data = samples_for(self._order(data), self._trial_model(), task.loss_fn)
            self._with_same_columns("test_data", data)
        return replace(without_id(samples_of(data), task.data), built_in=not self._own)

    @cached_property
    def centred(self) -> "Workload":
        """The same task on the same data, with a `Centre` in front of its model if it has none."""
        if has_centre(self.initial_model(0)):
            return self
        task, twin = self.task, copy.copy(self)
        public = [] if task.test_data is None else [self._test_samples]
        with _blaming("data fails"):
            parts = map(self.device_data, range(self._devices))
            shape = input_shape(itertools.chain(public, parts))
        model_fn = with_centre(task.model_fn, shape, unit_length=self._scatters)
        twin.task = replace(task, model_fn=model_fn)
        return twin

    def initial_model(self, seed: int | None) -> nn.Module:
        """Build the model from the run's seed, leaving the global generators as they were."""
        if self._put_back:
            self._put_back()
        return self._build(int(Randomness(seed).generator(Stream.MODEL).integers(2**63)))

    def ready_model(self, arrays: Mapping[str, Any]) -> nn.Module:
        """Return a model of its own with these weights, in eval mode, to predict on raw inputs."""
        model = self.initial_model(0)
        model = copy.deepcopy(model) if self._put_back else model
        model.load_state_dict(
            {name: torch.tensor(np.asarray(a), device="cpu") for name, a in arrays.items()}
        )
        if self._scatters:
            from flower_ota.tasks.builtin.scattering import Scattering

            model = nn.Sequential(Scattering(), model)
        return (model if self._own else model.cpu()).eval()

    @staticmethod
    def arrays_of(model: nn.Module) -> dict[str, np.ndarray]:
        """Return a copy of the model's state, with half precision made single."""
        return {name: as_array(tensor).copy() for name, tensor in model.state_dict().items()}

    def check(self, settings: Settings) -> None:
        """Find the mistakes in a user's task before the run starts.

        One device on which no sample works is no mistake: that could hang on one of its samples.
        """
        self._unit, self.warnings[:] = settings.unit, self._of_dealing
        if not self._own:
            return
        model = self.initial_model(0)
        self._preflight(unwrapped(model), settings.clipping)
        list(self._parts(range(self._devices)))  # a device whose data cannot be made is a mistake
        try:
            self.evaluate(model)
        except Exception as error:
            cause = error if isinstance(error, InputError) else described(error)
            raise InputError(f"task: test_data or evaluate_fn fails: {cause}") from error

    def _preflight(self, model: nn.Module, clipping: Clipping) -> None:
        """Try the model on a few devices' data, and on the others' only if need be."""
        everyone = range(self._devices)
        parts = list(self._parts(spread(self._devices)))
        if len(parts) <= FEW // 2:
            holders = list(self._parts(everyone))
            parts = [holders[position] for position in spread(len(holders))]
        if not parts:
            raise InputError("task: no device has any data.")
        with SampleRng(0, place_of(model)) as rng:
            preflight = Preflight(model, parts, self.task.loss_fn, self._unit, rng, clipping)
            problem = preflight.problem(self._parts(everyone), private=False)
        if problem:
            raise InputError(f"task: {problem}") from next(iter(preflight.errors), None)
        if preflight.unchecked:
            self.warnings.append(preflight.unchecked)

    def _parts(self, devices: Iterable[int]) -> Iterator[Samples]:
        """Yield the data of those of the devices that have any."""
        with _blaming("data fails"):
            yield from filter(len, map(self.device_data, devices))

    def evaluate(self, model: nn.Module, *, train_loss: bool = False) -> dict[str, Any]:
        """Return the model's metrics."""
        task, metrics = self.task, dict[str, Any]()
        with _evaluating(model):
            # The rounds use the same loss, which must keep nothing of the data that it scores.
            with snapshot_of(model, task.loss_fn), SampleRng(0, place_of(model)) as rng:
                if task.test_data is not None:
                    rest, test = centred_ahead(model, self._test_samples)
                    batches = self._test(test, model, rng)
                    found = self._score(rest, batches, self._warn_of_test_data)
                    if self._unread:
                        self._warn_of_test_data(self._unread)
                    metrics |= {f"test_{name}": value for name, value in found.items()}
                if train_loss:
                    parts = joined(map(self.device_data, range(self._devices)))
                    readers = (Reader(part, rng, floats_of(model)) for part in parts)
                    batches = (batch for reader in readers for batch in batches_from(reader))
                    metrics["train_loss"] = self._score(model, batches, log.warning)["loss"]
            if task.evaluate_fn is not None:
                metrics |= _checked(task.evaluate_fn(model))
        return metrics

    def _score(
        self, model: nn.Module, batches: Iterable[Batch], warn: Callable[[str], None]
    ) -> dict[str, float]:
        alone = self._unit == "sample"
        return score(unwrapped(model), self.task.loss_fn, batches, alone=alone, warn=warn)

    def _test(self, samples: Samples, model: nn.Module, rng: SampleRng) -> Iterator[Batch]:
        """Yield the test data. A user's is read only once if it is small."""
        if samples.built_in:
            yield from batches_from(Reader(samples))
            return
        if self._test_batches is not None:
            yield from self._test_batches
            return
        reader = Reader(samples, rng, floats_of(model))
        kept, size = list[Batch](), 0
        for batch in batches_from(reader):
            size += sum(part.nbytes for part in leaves(batch))
            kept += [batch] if size <= _KEPT_TEST_BYTES else []
            yield batch
        require_some(reader)
        if reader.failed:
            count, cause = len(reader.failed), described(reader.errors[0])
            self._unread = f"{count:,} samples cannot be read, and are in no metric: {cause}"
        self._test_batches = kept if size <= _KEPT_TEST_BYTES else None

    @cached_property
    def _put_back(self) -> Callable[[], None] | None:
        """Undo a run's training, if `model_fn` hands out the same layers each time."""
        if not self._own:
            return None
        first, second = self._build(0), self._build(0)
        shared = set(first.parameters()) & set(second.parameters())
        return Snapshot(*first.parameters(), *first.buffers()).restore if shared else None

    def _build(self, seed: int) -> nn.Module:
        with SampleRng(seed), _blaming("model_fn fails"):
            model = self.task.model_fn()
        if not isinstance(model, nn.Module):
            raise InputError(f"task: model_fn returned {type(model).__name__}, not an nn.Module.")
        return model


def _checked(found: Mapping[str, Any]) -> dict[str, float | list[float]]:
    """Return what `evaluate_fn` found as floats and lists, or refuse it by name."""
    metrics = numbers(dict(found.items()))
    for name, value in found.items():
        if str(name) not in metrics:
            raise InputError(
                f"the metric {name!r} is a {type(value).__name__}. Return a number or a flat list "
                "of numbers for it, or leave it out."
            )
    return {name: x if isinstance(x, list) else float(x) for name, x in metrics.items()}


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modes = [(layer, layer.training) for layer in model.modules()]
    model.eval()
    try:
        yield
    finally:
        for layer, training in modes:
            layer.training = training


@contextmanager
def _blaming(step: str) -> Iterator[None]:
    """Turn an error in the user's code into an InputError that says where it arose."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"task: {step}: {described(error)}") from error
