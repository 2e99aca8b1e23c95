"""Try a model and a loss before any charge, so that a mistake costs no budget.

A few samples are tried, at places that follow from the counts alone, and one that works is enough.
If none does, made-up values tell whether the values are to blame. Only then is all the data
searched for a sample that works.
"""

import itertools
import os
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from operator import itemgetter
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor, nn

from flower_ota.device.clipping import try_clipped_sum
from flower_ota.device.clipping.sequential import snapshot_of
from flower_ota.device.data.batches import batches_from
from flower_ota.device.data.loaders import Samples
from flower_ota.device.data.reader import Reader
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.local.sgd import BATCH, LocalSGD
from flower_ota.device.log import FAILURES, described, log, unlogged
from flower_ota.device.models import floats_of, place_of
from flower_ota.device.preflight.comparing import Compares, compares_samples
from flower_ota.device.preflight.stale_layers import stale_layer
from flower_ota.device.preflight.synthetic import synthetic_batches
from flower_ota.device.spread import FEW, spread
from flower_ota.device.trees import Batch, LossFn, count_of, form_of, map_tensors, rows_of
from flower_ota.errors import InputError
from flower_ota.protocol import WHATEVER_THE_VALUES, Clipping

_FORMS_TO_COMPARE = 3
_SMALL_BATCH = 4  # of each whole device, whose loss may need several samples
_NOWHERE = "The model and the loss work on no sample."
_NEEDS_A_BATCH = (
    "The loss, or the model, compares the samples of a batch, as survival, contrastive and ranking "
    "losses do. Under unit = sample it gets one sample at a time, and then has no gradient. Use "
    "unit = device, or put all that is compared into each sample, such as a pair or a triplet."
)
_UNCHECKED = (
    "The model lies on a GPU, and it or the loss does not run on the CPU with made-up samples. So "
    "two mistakes could not be ruled out: a loss that compares the samples of a batch, and a layer "
    "that updates a buffer in forward. Neither learns under unit = sample. To check for them, run "
    "one round with the model on the CPU."
)


class Preflight:
    """The trial of a model and a loss on the samples of one device, or of several.

    A mistake that shows without any sample raises InputError. The samples that fail are not
    logged, since the rounds report them.

    Attributes
    ----------
    errors
        Why the samples that were tried failed. They may hold private values.
    """

    def __init__(
        self,
        model: nn.Module,
        parts: Sequence[Samples],
        loss_fn: LossFn,
        unit: str,
        rng: SampleRng,
        clipping: Clipping = "auto",
    ) -> None:
        if not any(parameter.requires_grad for parameter in model.parameters()):
            raise InputError(
                "the model has no trainable parameter. Unfreeze those that should learn."
            )
        self._model, self._loss_fn, self._unit, self._rng = model, loss_fn, unit, rng
        self._parts, self._clipping = parts, clipping
        few = _few_of(parts, at_least=1 if unit == "sample" else _SMALL_BATCH)
        readers = [self._reader(part) for part in few]
        with unlogged():
            self._batches = [batch for reader in readers for batch in batches_from(reader)]
            self._read_errors = [error for reader in readers for error in reader.errors]
            size = 1 if unit == "sample" else BATCH
            pieces = (piece for batch in self._batches for piece in _rows(batch, size))
            model_errors = self._errors_of(pieces)
        self._works = model_errors is None or not few
        self._mostly_read = 2 * sum(map(count_of, self._batches)) >= sum(map(len, few))
        self.errors = (model_errors or []) if self._mostly_read else self._read_errors

    @property
    def compares(self) -> bool:
        """Whether the loss gets one sample at a time, but seems to be written for a batch."""
        return self._comparison not in (Compares.UNKNOWN, Compares.NO)

    @property
    def unchecked(self) -> str:
        """A warning if the checks on made-up samples could not run for a GPU's model, or ""."""
        is_due = self._unit == "sample" and self._forms and place_of(self._model).type != "cpu"
        return _UNCHECKED if is_due and self._comparison is Compares.UNKNOWN else ""

    def problem(self, everything: Iterable[Samples], *, private: bool) -> str:
        """Say why training is hopeless, or return an empty text.

        `everything` is searched for a sample that works, if the few failed by their values. If
        `private`, the text holds no word that comes from one sample alone.
        """
        # Whole devices send their buffers too, so there a layer may write to them.
        forms = self._forms[:_FORMS_TO_COMPARE] if self._unit == "sample" else []
        if stale := stale_layer(self._model, forms):
            return f"{stale} {WHATEVER_THE_VALUES}"
        if self._comparison is Compares.ONLY:
            return f"{_NEEDS_A_BATCH} {WHATEVER_THE_VALUES}"
        if self._works:
            if self.unchecked:
                log.warning(self.unchecked)
            return ""
        errors = self.errors
        is_one_unit = self._unit == "device" or sum(map(len, self._parts)) == 1
        with unlogged():
            made_up_error = self._made_up_error()
            if private and is_one_unit and self._batches:  # its values must decide nothing
                if made_up_error is None:
                    return ""
                errors = [made_up_error, made_up_error]
            if self._mostly_read:
                is_general = made_up_error is not None
            else:
                is_general = len(set(map(_reason, self._read_errors))) == 1
            if not is_general and any(map(self._search, everything)):
                return ""
        cause = _shared_words(errors) if private else described(errors[0])
        cause = cause.removeprefix("InputError: ").rstrip(".")
        return f"{cause}. {WHATEVER_THE_VALUES if is_general else _NOWHERE}"

    @cached_property
    def _forms(self) -> list[Batch]:
        """A batch for each structure, shape and dtype among the few, the most common first."""
        examples, counts = dict[Hashable, Batch](), Counter[Hashable]()
        for batch in self._batches:
            form = form_of(batch, first_axis=1)
            examples[form] = batch
            counts[form] += count_of(batch)
        return [examples[form] for form, _ in counts.most_common()]

    @cached_property
    def _comparison(self) -> Compares:
        """The verdict on the most common form that the model takes. Whole devices may compare."""
        for like in self._forms[:_FORMS_TO_COMPARE] if self._unit == "sample" else ():
            verdict = compares_samples(self._model, self._loss_fn, like)
            if verdict is not Compares.UNKNOWN:
                return verdict
        return Compares.UNKNOWN

    def _made_up_error(self) -> BaseException | None:
        """Return the first error if no made-up sample of the most common form works."""
        errors = self._errors_of(synthetic_batches(self._forms[0])) if self._forms else None
        return errors[0] if errors else None

    def _search(self, samples: Samples) -> bool:
        """Whether any of these samples works."""
        return self._errors_of(batches_from(self._reader(samples))) is None

    def _errors_of(self, batches: Iterable[Batch]) -> list[BaseException] | None:
        """Return None as soon as a sample works, and else an error of each of the first batches."""
        attempt: Callable[[nn.Module, LossFn, Batch], BaseException | None] = _train
        if self._unit == "sample":
            attempt = partial(_clip, clipping=self._clipping)
        errors: list[BaseException] = []
        for batch in batches:
            error = attempt(self._model, self._loss_fn, batch)
            if error is None:
                return None
            if len(errors) < FEW:
                errors.append(error)
        return errors

    def _reader(self, samples: Samples) -> Reader:
        return Reader(samples, self._rng, floats_of(self._model))


def problem_of(
    model: nn.Module,
    samples: Samples,
    loss_fn: LossFn,
    unit: str,
    rng: SampleRng,
    clipping: Clipping = "auto",
) -> str:
    """Return what one device tells the server if it cannot train, and else an empty text."""
    preflight = Preflight(model, [samples], loss_fn, unit, rng, clipping)
    return preflight.problem([samples], private=True)


def _shared_words(errors: list[BaseException]) -> str:
    """Describe an error by the words that it shares with another of its type.

    Examples
    --------
    >>> _shared_words([OSError("cannot read alice.png"), OSError("cannot read bob.png")])
    'OSError: cannot read …'
    """
    if isinstance(errors[0], InputError):
        return described(errors[0])
    pairs = itertools.combinations(errors, 2)
    alike = next((pair for pair in pairs if type(pair[0]) is type(pair[1])), None)
    if alike is None:
        log.warning("%s. No sample of this device works.", described(errors[0]).rstrip("."))
        return f"{type(errors[0]).__name__}, whose text is in the device's log"
    words, others = (described(error).split() for error in alike)
    return " ".join(word if word in others else "…" for word in words)


def _few_of(parts: Sequence[Samples], at_least: int) -> list[Samples]:
    """Take equally many samples from each part that has them: `FEW` or more in all."""
    sizes = [len(part) for part in parts]
    quotas = range(at_least, FEW)
    enough = (each for each in quotas if sum(min(each, size) for size in sizes) >= FEW)
    each = next(enough, FEW)
    # Each part has places of its own, since all parts might end in an incomplete row, say.
    places = [spread(size, each, seed=number) for number, size in enumerate(sizes)]
    return [part.take(np.array(rows)) for part, rows in zip(parts, places, strict=True) if rows]


def _reason(error: BaseException) -> str:
    """Describe an error of reading, so that two rows which fail for one reason give one text."""
    if isinstance(error, FileNotFoundError) and isinstance(error.filename, str | Path):
        missing = [folder for folder in Path(error.filename).parents if not os.path.exists(folder)]
        if missing:
            return str(missing[-1])
    return re.sub(r"0x[0-9a-fA-F]+", "", described(error))  # less the addresses of objects


def _rows(batch: Batch, size: int) -> Iterator[Batch]:
    """Cut a batch into batches of at most `size` samples."""
    for start in range(0, count_of(batch), size):
        yield rows_of(batch, slice(start, start + size))


def _clip(
    model: nn.Module, loss_fn: LossFn, batch: Batch, clipping: Clipping
) -> BaseException | None:
    clipped = try_clipped_sum(model, loss_fn, [batch], 1.0, clipping=clipping)
    if clipped.worked and not any(total.any() for total in clipped.sums.values()):
        clipped = try_clipped_sum(model, _finite(loss_fn), [batch], 1.0, clipping=clipping)
    return None if clipped.worked else clipped.error


def _train(model: nn.Module, loss_fn: LossFn, batch: Batch) -> BaseException | None:
    """Try the samples together, for a loss that compares them, and then each without the others."""
    together = (rows for rows in _rows(batch, BATCH) if count_of(rows) > 1)
    # Each is there twice, since BatchNorm needs two.
    apart = (map_tensors(itemgetter([row, row]), batch) for row in range(count_of(batch)))
    snapshot, first = snapshot_of(model, loss_fn), None
    for rows in itertools.chain(together, apart):
        try:
            LocalSGD(0.0, 1).step(model, _finite(loss_fn), map_tensors(Tensor.clone, rows))
            return None
        except FAILURES as error:
            first = first or error
        finally:
            snapshot.restore()
    return first


def _finite(loss_fn: LossFn) -> LossFn:
    def finite_loss(outputs: Any, targets: Any) -> Tensor:
        loss = loss_fn(outputs, targets)
        if not loss.isfinite().all():
            raise InputError("The loss is NaN or infinite. Look for missing values in the data.")
        return loss

    return finite_loss
