"""Cut batches into chunks, and give each to the fastest path that is sure of it."""

import math
import warnings
from collections.abc import Iterable
from contextlib import nullcontext
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor, nn

from flower_ota.device.clipping.checks import check_model
from flower_ota.device.clipping.fast import FastPath, has_backward_hooks
from flower_ota.device.clipping.general import FuncPath, LoopPath
from flower_ota.device.clipping.inputs import Tree, leaves, map_tensors, to_model
from flower_ota.device.clipping.job import Job, LossFn
from flower_ota.errors import InputError

Path = FastPath | FuncPath | LoopPath

_FEW_SAMPLES = 16  # the loop does these sooner than torch.func starts

# vmap loops over operations that it cannot batch. That is right, and not the caller's to fix.
warnings.filterwarnings("ignore", "There is a performance drop because we have not yet implemented")


class Outcome(NamedTuple):
    """The clipped sums, and what only the device itself may know about them."""

    sums: dict[str, Tensor]
    worked: int
    failed: int
    error: Exception | None  # of the first sample that failed


def clipped_gradient_sum(
    model: nn.Module, loss_fn: LossFn, batches: Iterable[tuple[Tree, Tree]], clip: float
) -> dict[str, Tensor]:
    """Return the sum of the samples' gradients, each scaled down to a norm of at most `clip`.

    A sample's gradient g is that of its loss when it is alone in a batch, for all trainable
    parameters together. It contributes g · min(1, clip / ‖g‖), or zero if g is not finite. Up to
    rounding, adding or removing a sample therefore moves the sum by at most `clip`, and
    replacing one by at most 2 · `clip`. The model and the data are left as they were.

    Parameters
    ----------
    model
        Any module that passes `check_model`. It runs in the mode that it is in.
    loss_fn
        Maps (outputs, targets) to one loss per sample.
    batches
        Pairs (inputs, targets) of any size, with the sample on the first axis. They are read
        once and moved to the model's device in chunks. Floating-point inputs take its dtype.
    clip
        The bound on the Euclidean norm.

    Returns
    -------
    dict
        A tensor for each trainable parameter, in the order of `model.named_parameters()`.

    Examples
    --------
    >>> model = nn.Linear(2, 1, bias=False)
    >>> inputs = torch.tensor([[30.0, 40.0], [0.1, 0.0], [math.nan, 0.0]])
    >>> clipped_gradient_sum(model, lambda out, _: out, [(inputs, torch.zeros(3))], clip=1.0)
    {'weight': tensor([[0.7000, 0.8000]])}
    """
    outcome = try_clipped_sum(model, loss_fn, batches, clip)
    if outcome.error and not outcome.worked:
        raise outcome.error
    return outcome.sums


def try_clipped_sum(
    model: nn.Module, loss_fn: LossFn, batches: Iterable[tuple[Tree, Tree]], clip: float
) -> Outcome:
    """Do what `clipped_gradient_sum` does, but return zeros if no sample works."""
    if not (isinstance(clip, Real) and math.isfinite(clip) and float(clip) > 0):
        raise InputError(f"clip must be a finite, positive number, not {clip!r}.")
    if not callable(loss_fn) or isinstance(loss_fn, type):
        raise InputError(
            'loss_fn must be a function, or an instance like nn.CrossEntropyLoss(reduction="none").'
        )
    if not isinstance(batches, Iterable) and not hasattr(batches, "__getitem__"):
        raise InputError("batches must be an iterable of pairs (inputs, targets).")
    check_model(model)
    with torch.inference_mode(False), torch.enable_grad():
        job = Job(model, loss_fn, float(clip))
        if not job.params:
            return Outcome({}, 0, 0, None)
        device = next(iter(job.params.values())).device.type
        # Autocast would also lower the precision of the norms.
        autocast = torch.is_autocast_enabled(device)
        with torch.autocast(device, enabled=False) if autocast else nullcontext():
            paths: list[Path] = []
            for batch in batches:
                inputs, targets = _checked(batch)
                if not (isinstance(inputs, Tensor) and isinstance(targets, Tensor)):
                    _add_singly(job, inputs, targets)
                    continue
                if inputs.shape[1:] != job.sample_shape:  # what paths learn holds for one shape
                    job.sample_shape = inputs.shape[1:]
                    paths = _paths(job)
                sums = dict(job.sums)
                try:
                    _add(job, paths, inputs, targets)
                    job.worked += len(inputs)
                except Exception:
                    job.sums = sums
                    _add_singly(job, inputs, targets)
        return Outcome(job.result(), job.worked, job.failed, job.error)


def _paths(job: Job) -> list[Path]:
    if has_backward_hooks(job) or any(p.is_complex() for p in job.params.values()):
        return [LoopPath(job)]
    return [FastPath(job), FuncPath(job), LoopPath(job)]


def _add(job: Job, paths: list[Path], inputs: Tensor, targets: Tensor) -> None:
    """Add a batch to the job. A path that fails is dropped from `paths`."""
    start, count = 0, inputs.shape[0]
    first = next(iter(job.params.values()))
    cast = inputs.is_floating_point() and inputs.dtype != first.dtype and _has_one_dtype(job.model)
    # Until it is measured: room for a written-out gradient, and for activations of some size.
    guess = 1 + sum(p.nbytes for p in job.params.values())
    guess += 16 * (inputs.nbytes + targets.nbytes) // max(1, count)
    while start < count:
        stop = start + paths[0].chunk_size(guess)
        x = inputs[start:stop].to(first.device, first.dtype if cast else None)
        y = targets[start:stop].to(first.device)
        try:
            doubtful = paths[0].add(x, y)
        except InputError:
            raise
        except Exception as error:
            if len(paths) == 1:
                error.add_note("Clipping runs the model and the loss on batches of one sample.")
                raise
            del paths[0]  # if the fault is the user's, the loop will meet it too
            continue
        finally:
            job.snapshot.restore()
        if doubtful is not None:
            few = doubtful.sum() <= _FEW_SAMPLES
            _add(job, paths[-1:] if few else paths[1:], x[doubtful], y[doubtful])
        start = stop


def _add_singly(job: Job, inputs: Tree, targets: Tree) -> None:
    batch = to_model(job.model, inputs), to_model(job.model, targets, cast=False)
    for row in range(len(leaves(batch)[0])):
        try:
            LoopPath(job).add(*map_tensors(lambda part, row=row: part[row : row + 1], batch))
            job.worked += 1
        except Exception as error:
            job.failed, job.error = job.failed + 1, job.error or error
            job.snapshot.restore()


def _has_one_dtype(model: nn.Module) -> bool:
    dtypes = {p.dtype for p in model.parameters()}
    return len(dtypes) == 1 and dtypes.pop().is_floating_point


def _checked(batch: object) -> tuple[Tree, Tree]:
    match batch:
        case [tuple() | list() | dict(), _] | [_, tuple() | list() | dict()]:
            return map_tensors(Tensor.detach, tuple(batch))
        case [Tensor() as inputs, Tensor() as targets]:
            if inputs.ndim and inputs.shape[:1] == targets.shape[:1]:
                return inputs.detach(), targets.detach()
            raise InputError(
                "Inputs and targets must have one row for each sample, but their shapes are "
                f"{tuple(inputs.shape)} and {tuple(targets.shape)}."
            )
    raise InputError(
        "Each batch must be a pair of tensors (inputs, targets). For a single batch, pass "
        "[(inputs, targets)]; for a Dataset, batches_of(dataset)."
    )
