"""Faster forms of operations that vmap runs slowly.

Each takes its torch function's arguments by name, with one more leading axis for the sample on
those that hold samples. It returns None for options that it leaves to vmap.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from flower_ota.device._torch import VmapLevel, is_per_sample
from flower_ota.device.trees import leaves, map_tensors


class BatchedOp(NamedTuple):
    """A function of whole chunks, and the names of its arguments."""

    apply: Callable[..., Any]
    chunks: tuple[str, ...]  # the leading ones, which hold samples
    options: tuple[str, ...] = ()  # those that may follow by position

    def run(self, level: VmapLevel, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
        """Apply it to arguments under vmap. Return None for a call that it leaves to vmap."""
        names = self.chunks + self.options
        options = dict(zip(names, args, strict=False), **kwargs)
        chunks = {name: options.pop(name) for name in self.chunks if name in options}
        if len(args) > len(names) or any(map(is_per_sample, leaves(options))):
            return None
        chunks = map_tensors(level.unwrap, chunks)
        with level.suspended():
            return map_tensors(level.wrap, self.apply(**chunks, **options))


def _class_loss(
    loss: Callable[..., Tensor], input: Tensor, target: Tensor, **options: Any
) -> Tensor | None:
    """vmap would call the loss once for each sample."""
    reduction = options.pop("reduction", "mean")
    if options.get("reduce") is not None or options.get("size_average") is not None:
        return None
    is_weighted_mean = reduction == "mean" and options.get("weight") is not None
    if input.ndim < 3 or input.shape[:2] != target.shape[:2] or is_weighted_mean:
        return None
    losses = loss(input.flatten(0, 1), target.flatten(0, 1), reduction="none", **options)
    losses = losses.unflatten(0, input.shape[:2])
    if reduction not in ("sum", "mean"):
        return losses if reduction == "none" else None
    counted = torch.ones_like(losses)
    if not target.is_floating_point():
        counted = target != options.get("ignore_index", -100)
    return losses.flatten(1).sum(1) / (counted.flatten(1).sum(1) if reduction == "mean" else 1)


def _one_hot(tensor: Tensor, num_classes: int = -1) -> Tensor | None:
    """The guard would call it once for each sample."""
    return F.one_hot(tensor, num_classes) if num_classes > 0 else None


def max_pool(input: Tensor, **options: Any) -> Tensor | None:
    """Pool with the channels last in memory: only then is the CPU kernel vectorised."""
    if input.ndim != 5 or input.shape[2] < 8 or not (input.is_cpu and input.is_contiguous()):
        return None
    images = _channels_last(input.flatten(0, 1))
    pooled = F.max_pool2d(images, **options)
    if pooled.requires_grad:  # the backward kernel follows the layout of the gradient
        pooled.register_hook(_channels_last)
    return pooled.contiguous().unflatten(0, input.shape[:2])


def _channels_last(images: Tensor) -> Tensor:
    return images.contiguous(memory_format=torch.channels_last)


def _attention(
    query: Tensor, key: Tensor, value: Tensor, attn_mask: Tensor | None = None, **options: Any
) -> Tensor | None:
    """vmap would call the CPU kernel once for each sample."""
    leading = query.shape[:2]
    if any(part.ndim != 5 or part.shape[:2] != leading for part in (query, key, value)):
        return None
    if attn_mask is not None:
        shape = (1,) * (5 - attn_mask.ndim) + attn_mask.shape[1:]
        attn_mask = attn_mask.reshape(-1, *shape).expand(*leading, -1, -1, -1).flatten(0, 1)
    parts = query.flatten(0, 1), key.flatten(0, 1), value.flatten(0, 1)
    return F.scaled_dot_product_attention(*parts, attn_mask, **options).unflatten(0, leading)


BATCHED_OPS: dict[Any, BatchedOp] = {
    F.cross_entropy: BatchedOp(partial(_class_loss, F.cross_entropy), ("input", "target")),
    F.nll_loss: BatchedOp(partial(_class_loss, F.nll_loss), ("input", "target"), ("weight",)),
    F.one_hot: BatchedOp(_one_hot, ("tensor",), ("num_classes",)),
    F.max_pool2d: BatchedOp(max_pool, ("input",), ("kernel_size", "stride", "padding", "dilation")),
    F.scaled_dot_product_attention: BatchedOp(
        _attention, ("query", "key", "value", "attn_mask"), ("dropout_p", "is_causal")
    ),
}
