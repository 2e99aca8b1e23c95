"""Faster forms of operations that vmap runs slowly.

Each takes its torch function's arguments, with one more leading axis for the sample on those
that hold samples. It returns None for options that it leaves to vmap.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F


class Shortcut(NamedTuple):
    """A function of whole chunks, and how many of its leading arguments hold samples."""

    apply: Callable[..., Tensor | None]
    chunks: int


def _class_loss(
    loss: Callable[..., Tensor], input: Tensor, target: Tensor, **options: Any
) -> Tensor | None:
    """vmap would call the loss once for each sample."""
    reduced = options.get("reduction") != "none" or options.get("reduce") is not None
    if reduced or options.get("size_average") is not None:
        return None
    if input.ndim < 3 or input.shape[:2] != target.shape[:2]:
        return None
    return loss(input.flatten(0, 1), target.flatten(0, 1), **options).unflatten(0, input.shape[:2])


def _max_pool(input: Tensor, *args: Any, **options: Any) -> Tensor | None:
    """The CPU kernel is vectorised only if the channels come last in memory."""
    if input.ndim != 5 or input.shape[2] < 8 or not (input.is_cpu and input.is_contiguous()):
        return None
    images = _channels_last(input.flatten(0, 1))
    pooled = F.max_pool2d(images, *args, **options)
    if pooled.requires_grad:  # the backward kernel follows the layout of the gradient
        pooled.register_hook(_channels_last)
    return pooled.contiguous().unflatten(0, input.shape[:2])


def _channels_last(images: Tensor) -> Tensor:
    return images.contiguous(memory_format=torch.channels_last)


def _attention(
    query: Tensor, key: Tensor, value: Tensor, *args: Any, **options: Any
) -> Tensor | None:
    """vmap would call the CPU kernel once for each sample."""
    if any(part.ndim != 5 or part.shape[1] != 1 for part in (query, key, value)):
        return None
    parts = query.squeeze(1), key.squeeze(1), value.squeeze(1)
    return F.scaled_dot_product_attention(*parts, *args, **options).unsqueeze(1)


SHORTCUTS: dict[Any, Shortcut] = {
    F.cross_entropy: Shortcut(partial(_class_loss, F.cross_entropy), 2),
    F.nll_loss: Shortcut(partial(_class_loss, F.nll_loss), 2),
    F.max_pool2d: Shortcut(_max_pool, 1),
    F.scaled_dot_product_attention: Shortcut(_attention, 3),
}
