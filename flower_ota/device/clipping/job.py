"""What the three paths share: the loss of one sample, and the running sum."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from flower_ota.device.clipping.inputs import Tree, call_model, map_tensors
from flower_ota.device.clipping.snapshot import Snapshot
from flower_ota.errors import InputError

LossFn = Callable[[Tree, Tree], Tensor]


class Unsupported(Exception):
    """This path cannot be sure of its result, so the next one takes over."""


def widened(tensor: Tensor) -> Tensor:
    """Return `tensor` in the dtype for norms and sums, which is at least single precision."""
    return tensor.float() if tensor.dtype in (torch.float16, torch.bfloat16) else tensor


class Job:
    """One call of `clipped_gradient_sum`."""

    def __init__(self, model: nn.Module, loss_fn: LossFn, clip: float) -> None:
        self.model, self.loss_fn, self.clip = model, loss_fn, clip
        self.params = {name: p for name, p in model.named_parameters() if p.requires_grad}
        self.modules = list(model.modules())
        if isinstance(loss_fn, nn.Module):
            self.modules += loss_fn.modules()
        self.snapshot = Snapshot(model, loss_fn)
        self.sums: dict[str, Tensor] = {}
        self.sample_shape: torch.Size | None = None  # of the current batch
        self.activation_bytes = 0  # of one sample; 0 until a pass has measured it
        self.squeezed_loss = False
        self.worked = self.failed = 0
        self.error: Exception | None = None

    def loss(self, sample: Tree, target: Tree) -> Tensor:
        """Return the loss of one sample, which the model sees as a batch of one.

        Every path differentiates this function, so none lets the user's code see two samples.
        """
        x, y = map_tensors(lambda part: part.unsqueeze(0), (sample, target))
        loss = self.loss_fn(call_model(self.model, x), y)
        if not isinstance(loss, Tensor):
            raise InputError(f"loss_fn must return a tensor, not {type(loss).__name__}.")
        shape = loss.shape
        if shape.numel() != 1:
            raise InputError(
                f"loss_fn must return one loss per sample, but gave shape {tuple(shape)} for a "
                "batch of one. Sum over the other axes, as in loss.flatten(1).sum(1)."
            )
        if not shape and not self.squeezed_loss:
            self._refuse_reduced_loss(sample, target)
        return loss

    def _refuse_reduced_loss(self, sample: Tree, target: Tree) -> None:
        """Tell a mean from a harmless squeeze(), by the loss of two copies of the sample."""
        x, y = map_tensors(lambda part: torch.stack([part] * 2), (sample, target))
        losses = self.loss_fn(call_model(self.model, x), y)
        if losses.numel() != 2:
            raise InputError(
                "loss_fn must return one loss per sample, but gave one number for the batch. "
                'Use reduction="none", as in nn.CrossEntropyLoss(reduction="none").'
            )
        self.squeezed_loss = True

    def add(self, sums: dict[str, Tensor]) -> None:
        """Add clipped gradients to the running sum: all or none, as a failed chunk is retried."""
        self.sums |= {
            name: self.sums[name] + value.reshape_as(self.sums[name])
            if name in self.sums
            else value
            for name, value in sums.items()
        }

    def result(self) -> dict[str, Tensor]:
        """Return the sum in the parameters' order and shapes."""
        return {
            name: self.sums[name].reshape(p.shape).contiguous()
            if name in self.sums
            else widened(torch.zeros_like(p))
            for name, p in self.params.items()
        }
