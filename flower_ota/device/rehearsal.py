"""Try a model on a device's samples before any charge, so that a mistake costs no budget."""

import itertools
from collections.abc import Iterable, Iterator
from operator import itemgetter
from typing import Any

import torch
from torch import Tensor, nn

from flower_ota.device.batches import batches_from
from flower_ota.device.clipping import map_tensors, try_clipped_sum
from flower_ota.device.clipping.inputs import leaves
from flower_ota.device.entropy import Entropy
from flower_ota.device.loaders import Samples
from flower_ota.device.local import LocalSGD, LossFn
from flower_ota.device.reader import Reader, described, log
from flower_ota.device.sample import Batch
from flower_ota.device.weights import floats_of, keep_weights
from flower_ota.errors import InputError

_NOWHERE = "The model and the loss work on no sample."


def rehearse(
    model: nn.Module, samples: Samples, loss_fn: LossFn, unit: str, entropy: Entropy
) -> list[BaseException]:
    """Return nothing if any sample works, and else some of the errors.

    A mistake that shows without looking at a sample raises InputError.
    """
    if not any(parameter.requires_grad for parameter in model.parameters()):
        raise InputError("the model has no trainable parameter. Unfreeze those that should learn.")
    errors: list[BaseException] = []
    for part in filter(len, map(samples.take, (slice(0, 1), slice(1, 2), slice(2, None)))):
        worked, found = _ATTEMPTS[unit](model, loss_fn, _Passes(part, model, entropy, errors))
        if worked:
            return []
        errors += [] if found is None else [found]
    if errors:
        log.warning("%s. No sample of this device works.", described(errors[0]).rstrip("."))
    return errors


def problem_of(
    model: nn.Module, samples: Samples, loss_fn: LossFn, unit: str, entropy: Entropy
) -> str:
    """Return what a greeting says if no sample works, and else an empty text."""
    errors = rehearse(model, samples, loss_fn, unit, entropy)
    if errors and (len(samples) == 1 or unit == "device"):
        # All the data is one unit, whose values must decide nothing. Its shapes are tried on zeros.
        first = itertools.islice(_Passes(samples, model, entropy, []), 1)
        zeros = [map_tensors(lambda part: torch.zeros_like(part[:1]), batch) for batch in first]
        worked, found = _ATTEMPTS[unit](model, loss_fn, zeros)
        errors = [] if worked else errors if found is None else [found, found]
    return cause_of(errors) if errors else ""


def cause_of(errors: list[BaseException], *, private: bool = True) -> str:
    """Say why no sample works. If `private`, keep only the words that two errors share.

    Examples
    --------
    >>> cause_of([OSError("cannot read alice.png"), OSError("cannot read bob.png")])[:22]
    'OSError: cannot read …'
    """
    cause = described(errors[0])
    if private and not isinstance(errors[0], InputError):
        pairs = itertools.combinations(errors, 2)
        alike = next((pair for pair in pairs if type(pair[0]) is type(pair[1])), None)
        if alike is None:
            return f"{type(errors[0]).__name__}, whose text is in the device's log. {_NOWHERE}"
        words, others = (described(error).split() for error in alike)
        cause = " ".join(word if word in others else "…" for word in words)
    return f"{cause.removeprefix('InputError: ').rstrip('.')}. {_NOWHERE}"


class _Passes:
    """The batches of some samples, any number of times. Errors of reading go to `errors`."""

    def __init__(
        self, samples: Samples, model: nn.Module, entropy: Entropy, errors: list[BaseException]
    ) -> None:
        self._arguments, self._errors = (samples, entropy, floats_of(model)), errors

    def __iter__(self) -> Iterator[Batch]:
        reader = Reader(*self._arguments)
        yield from batches_from(reader)
        self._errors += reader.errors
        self._errors = []  # so that no sample's error is there twice


_Attempt = tuple[bool, BaseException | None]
"""Whether any sample worked, and the first error."""


def _clip(model: nn.Module, loss_fn: LossFn, batches: Iterable[Batch]) -> _Attempt:
    outcome = try_clipped_sum(model, loss_fn, batches, 1.0)
    if outcome.worked and not any(total.any() for total in outcome.sums.values()):
        outcome = try_clipped_sum(model, _finite(loss_fn), batches, 1.0)
    return outcome.worked > 0, outcome.error


def _train(model: nn.Module, loss_fn: LossFn, batches: Iterable[Batch]) -> _Attempt:
    restore, first = keep_weights(model), None
    for batch in batches:
        for row in range(len(leaves(batch)[0])):
            twice = map_tensors(itemgetter([row, row]), batch)  # BatchNorm needs two
            try:
                LocalSGD(0.0, 1).step(model, _finite(loss_fn), twice)
                return True, None
            except (Exception, SystemExit) as error:
                first = first or error
            finally:
                restore()
    return False, first


def _finite(loss_fn: LossFn) -> LossFn:
    def finite_loss(outputs: Any, targets: Any) -> Tensor:
        loss = loss_fn(outputs, targets)
        if not loss.isfinite().all():
            raise InputError("The loss is NaN or infinite. Look for missing values in the data.")
        return loss

    return finite_loss


_ATTEMPTS = {"sample": _clip, "device": _train}
