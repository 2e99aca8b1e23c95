"""Inputs, targets and outputs as trees: a tensor, or tuples, lists and mappings of trees."""

import copy
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import torch
from torch import Tensor

from flower_ota.errors import InputError

Tree = Any
Batch = tuple[Tree, Tree]
"""Inputs and targets, with the sample on the first axis of every tensor."""
LossFn = Callable[[Tree, Tree], Tensor]
"""Maps a model's outputs and the targets to the samples' losses, their elements' or their mean."""

HALF = (torch.float16, torch.bfloat16)


def map_tensors(function: Callable[[Tensor], Any], tree: Tree, keep_types: bool = False) -> Tree:
    """Return `tree` with `function` applied to its tensors.

    A mapping comes back as a plain dict, so that nothing but its items can travel with a sample.
    A model's outputs need `keep_types`, since a loss may read them by attribute.
    """
    if isinstance(tree, Tensor):
        return function(tree)
    if type(tree) is tuple:  # the most common by far
        return tuple([map_tensors(function, part, keep_types) for part in tree])
    if isinstance(tree, Mapping):
        mapped = copy.copy(tree) if keep_types and isinstance(tree, dict) else {}
        for key, part in tree.items():
            mapped[key] = map_tensors(function, part, keep_types)
        return mapped
    if isinstance(tree, tuple | list) and not isinstance(tree, torch.Size):
        parts = [map_tensors(function, part, keep_types) for part in tree]
        return tuple.__new__(type(tree), parts) if hasattr(tree, "_fields") else type(tree)(parts)  # type: ignore[type-var]
    return tree


def leaves(tree: Tree) -> list[Any]:
    """Return what `tree` holds, in order, without any None."""
    if isinstance(tree, Tensor):
        return [tree]
    if isinstance(tree, (tuple, list)):
        return [leaf for part in tree for leaf in leaves(part)]
    if isinstance(tree, Mapping):
        return leaves(list(tree.values()))
    return [] if tree is None else [tree]


def form_of(tree: Tree, first_axis: int = 0) -> Hashable:
    """Describe all of `tree` but its values: its structure, and its tensors' shapes and types.

    Samples of one form can be stacked without changing any. With `first_axis=1`, a batch gives the
    form of its samples.
    """
    if isinstance(tree, Tensor):
        return type(tree), tree.shape[first_axis:], tree.dtype, tree.device
    if isinstance(tree, Mapping):
        return tuple((key, form_of(part, first_axis)) for key, part in tree.items())
    if isinstance(tree, tuple | list):
        return type(tree), *[form_of(part, first_axis) for part in tree]
    return None


def is_plain(tensor: Tensor) -> bool:
    """Whether a tensor is an ordinary dense array."""
    return tensor.layout is torch.strided and not (tensor.is_quantized or tensor.is_nested)


def widened(tree: Tree) -> Tree:
    """Return `tree` in at least single precision, as losses, norms and sums need it."""
    if isinstance(tree, Tensor):
        return tree.float() if tree.dtype in HALF else tree
    has_half = any(isinstance(part, Tensor) and part.dtype in HALF for part in leaves(tree))
    return map_tensors(widened, tree, keep_types=True) if has_half else tree


def count_of(tree: Tree) -> int:
    """Return the number of samples in `tree`."""
    return leaves(tree)[0].shape[0]


def rows_of(tree: Tree, rows: slice | Tensor) -> Tree:
    """Return the samples of `tree` that a slice or a mask selects."""
    if isinstance(rows, slice):
        return map_tensors(lambda part: part[rows], tree)
    return map_tensors(lambda part: part[rows.to(part.device)], tree)


def checked(batch: object) -> Batch:
    """Return a pair (inputs, targets) outside any graph, or raise InputError."""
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
    inputs, targets = map_tensors(_dense, batch)
    return inputs, targets


def _dense(part: Tensor) -> Tensor:
    if part.is_nested:
        raise InputError("A batch holds a nested tensor. Pad it, or pass one batch for each shape.")
    return part.detach().dequantize() if part.is_quantized else part.detach().to_dense()
