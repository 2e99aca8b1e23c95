"""Operations with weights, in steps that the fast path covers.

Each takes the arguments of its torch function and sees one sample, as the user's code does. It
returns None for arguments that it leaves to that function, which include those that torch refuses.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from flower_ota.device import _torch


def _matmul(input: Tensor, other: Tensor) -> Tensor | None:
    if other.ndim == 2 and not _torch.is_per_sample(other):
        return F.linear(input, other.T) if _torch.is_per_sample(input) else None
    if input.ndim == 2 and other.ndim >= 2 and not _torch.is_per_sample(input):
        return F.linear(other.mT, input).mT.contiguous()
    return None


def _mm(input: Tensor, mat2: Tensor) -> Tensor | None:
    return _matmul(input, mat2) if input.ndim == mat2.ndim == 2 else None


def _addmm(input: Tensor, mat1: Tensor, mat2: Tensor, **scales: float) -> Tensor | None:
    is_layer = _torch.is_per_sample(mat1) and mat1.ndim == mat2.ndim == 2 and not scales
    return F.linear(mat1, mat2.T, input) if is_layer and input.shape == mat2.shape[1:] else None


def _embedding_bag(
    input: Tensor,
    weight: Tensor,
    offsets: Tensor | None,
    per_sample_weights: Tensor | None,
    mode: str,
    padding_idx: int | None,
    include_last_offset: bool,
    **options: Any,
) -> Tensor | None:
    if options["max_norm"] is not None or options["scale_grad_by_freq"] or not input.numel():
        return None
    if mode not in ("sum", "mean", "max") or (mode == "max" and options["sparse"]):
        return None
    given = per_sample_weights
    if given is not None and (mode, given.shape, given.dtype) != ("sum", input.shape, weight.dtype):
        return None
    members = _bag_members(input, offsets, include_last_offset)  # (bags, tokens)
    if members is None or input.dtype not in (torch.int32, torch.int64):
        return None
    rows = F.embedding(input, weight, padding_idx)  # ([bags,] tokens, width)
    if padding_idx is not None:
        members = members & (input != padding_idx % len(weight))
    counts = members.sum(1, keepdim=True)
    if mode == "max":
        return rows.where(members[..., None], -torch.inf).max(1).values.where(counts > 0, 0)
    shares = members.to(rows.dtype) if given is None else given.where(members, 0)
    sums = shares @ rows if input.ndim == 1 else (shares[..., None] * rows).sum(1)
    return sums / counts.clamp(min=1) if mode == "mean" else sums


def _bag_members(tokens: Tensor, offsets: Tensor | None, has_end: bool) -> Tensor | None:
    """Return which tokens lie in which bag, or None unless the bags hold each token once."""
    if offsets is None:
        return torch.ones_like(tokens, dtype=torch.bool) if tokens.ndim == 2 else None
    if tokens.ndim != 1 or offsets.ndim != 1 or offsets.dtype not in (torch.int32, torch.int64):
        return None
    edges = offsets if has_end else F.pad(offsets, (0, 1), value=len(tokens))
    starts, ends = edges[:-1, None], edges[1:, None]
    if not (edges[0] == 0) & (edges[-1] == len(tokens)) & (starts <= ends).all():
        return None
    places = torch.arange(len(tokens), device=tokens.device)
    return (starts <= places) & (places < ends)


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    kept = None if dim == -1 else dim % v.ndim  # -1 stands for the whole tensor
    axes = [axis for axis in range(v.ndim) if axis != kept]
    norms = torch.linalg.vector_norm(v, dim=axes, keepdim=True) if axes else v.abs()
    return v * (g / norms)


REWRITES: dict[Any, Callable[..., Tensor | None]] = {
    **dict.fromkeys([torch.matmul, Tensor.matmul, Tensor.__matmul__], _matmul),
    **dict.fromkeys([torch.mm, Tensor.mm], _mm),
    torch.addmm: _addmm,
    F.embedding_bag: _embedding_bag,
    _torch.WEIGHT_NORM: _weight_norm,  # whose own backward pass vmap cannot run
}
