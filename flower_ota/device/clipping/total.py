"""The clipped sum of a whole data set."""

from collections.abc import Iterable
from typing import NamedTuple

from torch import Tensor, nn

from flower_ota.device.clipping.adding import OneSum
from flower_ota.device.clipping.fast.route import Routes
from flower_ota.device.clipping.job import Job
from flower_ota.device.clipping.loop import add_batches, add_singly
from flower_ota.device.trees import Batch, LossFn, checked
from flower_ota.errors import InputError
from flower_ota.privacy.statistic import Poll
from flower_ota.protocol import Clipping


class Clipped(NamedTuple):
    """The clipped sums, and what only the device itself may know about them."""

    sums: dict[str, Tensor]
    worked: int
    failed: int
    error: BaseException | None  # of the first sample that failed


def clipped_gradient_sum(
    model: nn.Module,
    loss_fn: LossFn,
    batches: Iterable[Batch],
    clip: float,
    *,
    clipping: Clipping = "auto",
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
        Maps (outputs, targets) to a loss. It gets one sample, so it may take a mean or a sum. A
        loss for each element is summed.
    batches
        Pairs (inputs, targets) of any size, with the sample on the first axis. Each part is a
        tensor, or tuples, lists and mappings of tensors, which the model gets by position or by
        keyword. They are read once and moved to the model's device in chunks. Floating-point
        inputs take its dtype.
    clip
        The bound on the Euclidean norm.
    clipping
        "auto" runs many samples in one pass where that is safe. "loop" gives each a pass of its
        own, on the slower reference path that defines the result, and runs no fast path.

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
    >>> import torch
    >>> model = nn.Linear(2, 1, bias=False)
    >>> inputs = torch.tensor([[30.0, 40.0], [0.1, 0.0], [torch.nan, 0.0]])
    >>> clipped_gradient_sum(model, lambda out, _: out, [(inputs, torch.zeros(3))], clip=1.0)
    {'weight': tensor([[0.7000, 0.8000]])}
    """
    sums, worked, _, error = try_clipped_sum(model, loss_fn, batches, clip, clipping=clipping)
    if worked or error is None:
        return sums
    if isinstance(error, InputError):
        raise error
    raise InputError(
        f"The model or the loss failed on every sample, first with {type(error).__name__}: {error}"
        "\nClipping runs them on batches of one sample."
    ) from error


def check_clipping(clipping: object) -> None:
    """Refuse any other value of the keyword `clipping` than its two."""
    if not (isinstance(clipping, str) and clipping in ("auto", "loop")):
        raise InputError(f'clipping must be "auto" or "loop", not {clipping!r}.')


def try_clipped_sum(
    model: nn.Module,
    loss_fn: LossFn,
    batches: Iterable[Batch],
    clip: float | Poll,
    *,
    clipping: Clipping = "auto",
    wide: bool = False,
) -> Clipped:
    """Do what `clipped_gradient_sum` does, or a `Poll` asks. Never raise for what samples hold.

    With `wide`, the sums are in float64.
    """
    check_clipping(clipping)
    job = Job(model, loss_fn, clip)
    total = OneSum(job.summed)
    if not isinstance(batches, Iterable) and not hasattr(batches, "__getitem__"):
        raise InputError("batches must be an iterable of pairs (inputs, targets).")
    pairs, add = map(checked, batches), add_singly if clipping == "loop" else Routes().add
    add_batches(job, list(pairs) if type(batches) in (list, tuple) else pairs, total, add)
    job.report()
    return Clipped(total.result(wide), job.worked, job.failed, job.error)
