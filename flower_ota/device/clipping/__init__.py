"""Sum per-sample gradients, each clipped to a norm."""

import math
from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

from flower_ota.device.clipping.checks import check_model
from flower_ota.errors import InputError

__all__ = ["check_model", "clipped_gradient_sum"]


def clipped_gradient_sum(
    model: nn.Module,
    loss_fn: Callable[[Tensor, Tensor], Tensor],
    batches: Iterable[tuple[Tensor, Tensor]],
    clip: float,
) -> dict[str, Tensor]:
    """Return the sum of the samples' gradients, each scaled down to a norm of at most `clip`."""
    if not (math.isfinite(clip) and clip > 0):
        raise InputError(f"clip must be finite and positive, not {clip}.")
    check_model(model)
    params = {name: p.detach() for name, p in model.named_parameters() if p.requires_grad}
    total = {name: torch.zeros_like(p) for name, p in params.items()}

    def loss(params: dict[str, Tensor], x: Tensor, y: Tensor) -> Tensor:
        return loss_fn(torch.func.functional_call(model, params, x[None]), y[None]).sum()

    per_sample = torch.func.vmap(torch.func.grad(loss), (None, 0, 0), randomness="different")
    for inputs, targets in batches:
        for x, y in zip(inputs.split(256), targets.split(256), strict=True):
            grads = per_sample(params, x, y)
            norms = torch.stack([g.reshape(len(x), -1).norm(dim=1) for g in grads.values()])
            factors = (clip / norms.norm(dim=0)).clamp(max=1).nan_to_num(0)
            for name, g in grads.items():
                total[name] += torch.tensordot(factors, g.nan_to_num(0, 0, 0), 1)
    return total
