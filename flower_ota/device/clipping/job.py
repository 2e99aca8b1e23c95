"""One call of clipping: the loss of a single sample, and the count of the samples that failed."""

import math
from numbers import Real
from typing import Any

from torch import Tensor, nn

from flower_ota.device import _torch
from flower_ota.device.clipping import sequential
from flower_ota.device.clipping.checks import check_loss, check_model
from flower_ota.device.clipping.sums import Waiting
from flower_ota.device.isolation.global_rng import GlobalRngState
from flower_ota.device.isolation.snapshot import Snapshot
from flower_ota.device.log import log
from flower_ota.device.models import call_model, first_weights, mover
from flower_ota.device.trees import Batch, LossFn, leaves, widened
from flower_ota.errors import InputError
from flower_ota.privacy.statistic import VOTES, Poll


class Job:
    """What the plain loop and the fast paths share during one call of `clipped_gradient_sum`.

    Attributes
    ----------
    params, param_bytes
        The trainable parameters by name, and the memory of one sample's gradient.
    summed
        A tensor in the shape of each sum: the parameters and, with a `poll`, the votes.
    factors
        What the gradients of some parameters are multiplied by, before they are clipped.
    waiting
        The plain loop's gradients that are not yet in their sums.
    placed
        Moves a batch to the model's device, and gives its inputs the model's dtype.
    worked, failed, error
        How many samples have given a loss, how many have raised, and what the first raised.
    learns
        Whether any sample's loss has depended on a parameter.
    """

    def __init__(self, model: nn.Module, loss_fn: LossFn, clip: float | Poll) -> None:
        self.poll = clip if isinstance(clip, Poll) else None
        clip = clip.clip if isinstance(clip, Poll) else clip
        _check(loss_fn, clip)
        check_model(model)
        check_loss(loss_fn)
        self.model, self.loss_fn, self.clip = model, loss_fn, float(clip)
        self.params: dict[str, Tensor] = {
            name: p for name, p in model.named_parameters() if p.requires_grad
        }
        self.param_bytes = sum(p.numel() * max(4, p.element_size()) for p in self.params.values())
        self.summed, self.factors = dict(self.params), dict[str, float]()
        if self.poll and self.params:
            self.summed[VOTES] = widened(next(iter(self.params.values())).new_zeros(1))
            if self.poll.input_scale != 1:
                self.factors = dict.fromkeys(first_weights(model), 1 / self.poll.input_scale)
        self.waiting = Waiting(self.params, self.clip, self.param_bytes)
        self.placed = mover(model)
        self.worked = self.failed = 0
        self.error: BaseException | None = None
        self.learns = False
        self.modules = sequential.modules_of(model, loss_fn)
        self.hooked = _torch.has_backward_hooks(self.modules, self.params.values())
        self.stack = sequential.stack_of(model)
        self.stateless = bool(self.stack) and sequential.is_stock_loss(loss_fn) and not self.hooked

    def remember(self) -> None:
        """Note the state to return to. The code that loads a batch may have changed it."""
        if not self.stateless:
            self._snapshot, self.rng_state = Snapshot(self.model, self.loss_fn), GlobalRngState()

    def reset(self) -> bool:
        """Undo what a pass has written, so that the next starts as this one did.

        Returns whether it used random numbers that vmap does not keep apart for each sample.
        """
        if self.stateless:
            return False
        self._snapshot.restore()
        return self.rng_state.renew()

    def loss(self, sample: Batch) -> Tensor:
        """Return the loss of a batch of one. A loss for each of its elements is summed.

        Every path that runs the user's code differentiates this, so none shows it two samples.
        """
        outputs = call_model(self.model, *sample)
        loss = self.loss_fn(outputs, sample[1])
        if not isinstance(loss, Tensor):
            raise InputError(f"loss_fn must return a tensor, not {type(loss).__name__}.")
        if loss.shape.numel() == 1:
            return loss
        _check_elementwise(loss, leaves((outputs, sample)))
        return loss.sum()

    def report(self) -> None:
        """Log what only the device itself may know."""
        if self.failed:
            log.warning(
                "%d of %d samples failed in the model or the loss, and count as zero. "
                "The first: %r",
                self.failed,
                self.failed + self.worked,
                self.error,
            )
        if self.worked and not self.learns:
            log.warning("The loss does not depend on any trainable parameter, so the sum is zero.")


def _check_elementwise(loss: Tensor, parts: list[Any]) -> None:
    """Refuse a loss with more entries than any output, input or target, as broadcasting gives."""
    sizes = [part.shape.numel() for part in parts if isinstance(part, Tensor)]
    if loss.shape.numel() > max(sizes):
        raise InputError(
            f"loss_fn gave shape {tuple(loss.shape)} for a batch of one, which is more than one "
            "loss for each output or target. Give the outputs and the targets the same shape."
        )


def _check(loss_fn: object, clip: object) -> None:
    if not (isinstance(clip, Real) and math.isfinite(clip) and float(clip) > 0):
        raise InputError(f"clip must be a finite, positive number, not {clip!r}.")
    if not callable(loss_fn) or isinstance(loss_fn, type):
        raise InputError(
            'loss_fn must be a function, or an instance like nn.CrossEntropyLoss(reduction="none").'
        )
