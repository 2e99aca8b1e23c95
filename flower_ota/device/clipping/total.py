"""The clipped sum of a whole data set."""

import logging
import math
from collections.abc import Iterable
from contextlib import nullcontext
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor, nn

from flower_ota.device.clipping.checks import check_model
from flower_ota.device.clipping.fast import FastPath, suits
from flower_ota.device.clipping.inputs import count_of, leaves, map_tensors
from flower_ota.device.clipping.job import Batch, Job, LossFn
from flower_ota.device.clipping.route import Route
from flower_ota.device.clipping.selftest import fast_path_works
from flower_ota.device.clipping.switches import plain_torch
from flower_ota.errors import InputError

_log = logging.getLogger("flower_ota.device")


class Outcome(NamedTuple):
    """The clipped sums, and what only the device itself may know about them."""

    sums: dict[str, Tensor]
    worked: int
    failed: int
    error: BaseException | None  # of the first sample that failed


def clipped_gradient_sum(
    model: nn.Module, loss_fn: LossFn, batches: Iterable[Batch], clip: float
) -> dict[str, Tensor]:
    """Return the sum of the samples' gradients, each scaled down to a norm of at most `clip`.

    A sample's gradient g is that of its loss when it is alone in a batch, for all trainable
    parameters together. It contributes g · min(1, clip / ‖g‖), or zero if g is not finite or the
    sample raises an exception. Up to rounding, adding or removing a sample therefore moves the sum
    by at most `clip`, and replacing one by at most 2 · `clip`. The model and the data are left as
    they were.

    Parameters
    ----------
    model
        Any module that passes `check_model`. It runs in the mode that it is in.
    loss_fn
        Maps (outputs, targets) to one loss per sample.
    batches
        Pairs (inputs, targets) of any size, with the sample on the first axis. Each part is a
        tensor, or tuples, lists and mappings of tensors, which the model gets by position or by
        keyword. They are read once and moved to the model's device in chunks. Floating-point
        inputs take its dtype.
    clip
        The bound on the Euclidean norm.

    Returns
    -------
    dict
        A tensor for each trainable parameter, in the order of `model.named_parameters()`, and
        in at least float32.

    Raises
    ------
    InputError
        If the model is refused, or if there are samples and none of them works.

    Examples
    --------
    >>> model = nn.Linear(2, 1, bias=False)
    >>> inputs = torch.tensor([[30.0, 40.0], [0.1, 0.0], [math.nan, 0.0]])
    >>> clipped_gradient_sum(model, lambda out, _: out, [(inputs, torch.zeros(3))], clip=1.0)
    {'weight': tensor([[0.7000, 0.8000]])}
    """
    sums, worked, _, error = try_clipped_sum(model, loss_fn, batches, clip)
    if worked or error is None:
        return sums
    if isinstance(error, InputError):
        raise error
    raise InputError(
        f"The model or the loss failed on every sample, first with {type(error).__name__}: {error}"
        "\nClipping runs them on batches of one sample."
    ) from error


def try_clipped_sum(
    model: nn.Module, loss_fn: LossFn, batches: Iterable[Batch], clip: float
) -> Outcome:
    """Do what `clipped_gradient_sum` does, but never raise for what the samples hold."""
    if not (isinstance(clip, Real) and math.isfinite(clip) and float(clip) > 0):
        raise InputError(f"clip must be a finite, positive number, not {clip!r}.")
    if not callable(loss_fn) or isinstance(loss_fn, type):
        raise InputError(
            'loss_fn must be a function, or an instance like nn.CrossEntropyLoss(reduction="none").'
        )
    if not isinstance(batches, Iterable) and not hasattr(batches, "__getitem__"):
        raise InputError("batches must be an iterable of pairs (inputs, targets).")
    check_model(model)
    job = Job(model, loss_fn, float(clip))
    if job.params:
        device = next(iter(job.params.values())).device.type
        # An enclosing autocast would also lower the precision of the norms.
        autocast = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
        precise = torch.autocast(device, enabled=False) if autocast else nullcontext()
        with torch.inference_mode(False), precise, plain_torch():
            _add_all(job, batches)
    _report(job)
    return Outcome(job.result(), job.worked, job.failed, job.error)


def _add_all(job: Job, batches: Iterable[Batch]) -> None:
    routes: dict[str, Route] = {}
    try_fast = fast_path_works() and suits(job)
    for batch in map(_checked, batches):
        if not count_of(batch):
            continue
        shape = repr(map_tensors(lambda part: (part.shape[1:], part.dtype), batch))
        if shape not in routes:
            routes[shape] = Route(job, FastPath(job, batch) if try_fast else None)
        job.remember()
        routes[shape].add(batch)


def _report(job: Job) -> None:
    if job.failed:
        _log.warning(
            "%d of %d samples failed in the model or the loss, and count as zero. The first: %r",
            job.failed,
            job.failed + job.worked,
            job.error,
        )
    if job.worked and not job.sums:
        _log.warning("The loss does not depend on any trainable parameter, so the sum is zero.")


def _checked(batch: object) -> Batch:
    parts = leaves(batch)
    is_pair = isinstance(batch, tuple | list) and len(batch) == 2
    if not (is_pair and parts and all(isinstance(part, Tensor) for part in parts)):
        raise InputError(
            "Each batch must be a pair of tensors (inputs, targets), or of tuples or dicts of "
            "tensors. For a single batch, pass [(inputs, targets)]; for a Dataset, "
            "batches_of(dataset)."
        )
    if not all(part.ndim and part.shape[0] == parts[0].shape[0] for part in parts):
        shapes = " and ".join(str(tuple(part.shape)) for part in parts)
        raise InputError(
            f"Inputs and targets must have one row for each sample, but their shapes are {shapes}."
        )
    inputs, targets = map_tensors(Tensor.detach, batch)
    return inputs, targets
