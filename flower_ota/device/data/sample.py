"""Turn one sample into tensors of its own, looking at no other sample."""

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from flower_ota.device.trees import Batch, Tree, form_of, leaves, map_tensors
from flower_ota.errors import InputError

_TARGET_KEYS = ("label", "labels", "target", "targets")
_NUMBER_BYTES = 1 << 15  # what a Python number counts for; seeded results depend on it
_NUMBERS = (bool, int, float, complex)
_LEAVES = {Tensor, np.ndarray, *_NUMBERS}
UNPACK = "Take an object such as a graph apart, as in (graph.x, graph.edge_index, graph.y)."


class Sample(NamedTuple):
    """A private copy of one sample.

    Attributes
    ----------
    pair, tensors, form
        Its inputs and its target, their leaves in order, and their `form_of`.
    nbytes
        What it counts for in the size of a batch.
    """

    pair: tuple[Tree, Tree]
    tensors: list[Tensor]
    form: Hashable
    nbytes: int


def as_pair(sample: object) -> tuple[Any, Any]:
    """Split a sample into (inputs, target).

    Examples
    --------
    >>> as_pair(("a", "b", "label"))
    (('a', 'b'), 'label')
    >>> as_pair({"ids": [4, 2], "mask": [1, 1], "text": "is left out", "label": 0})
    ({'ids': [4, 2], 'mask': [1, 1]}, 0)
    """
    if type(sample) is tuple and len(sample) == 2:
        return sample
    if isinstance(sample, Mapping):
        key = target_key(sample)
        inputs = {k: v for k, v in sample.items() if k != key and not _is_remark(v)}
        if not inputs:
            raise InputError("A sample has no input but text. Tokenise or encode it first.")
        return inputs if len(inputs) > 1 else inputs.popitem()[1], sample[key]
    if not isinstance(sample, tuple | list) or len(sample) < 2:
        length = f" of length {len(sample)}" if isinstance(sample, tuple | list) else ""
        advice = "Give arrays as a pair (X, y)." if hasattr(sample, "shape") else UNPACK
        raise InputError(
            "Each sample must be a pair (input, target), a tuple of inputs that ends with the "
            f"target, or a dict with a 'label'. This one is a {type(sample).__name__}{length}. "
            f"{advice}"
        )
    return sample[0] if len(sample) == 2 else tuple(sample[:-1]), sample[-1]


def target_key(
    names: Collection[Any], needs: str = "A sample that is a dict needs exactly one of the keys"
) -> str:
    """Return the one among these keys or columns that names the target."""
    keys = [key for key in _TARGET_KEYS if key in names] or ["y"]
    if len(keys) > 1 or keys[0] not in names:
        raise InputError(
            f"{needs} label, labels, target, targets or y, but has {', '.join(map(str, names))}. "
            "Rename its target, or give a pair (input, target)."
        )
    return keys[0]


def copy_of(sample: object, floats: torch.dtype, *, collated: bool = False) -> Sample:
    """Copy a sample at once, since a transform may reuse its buffer for the next.

    Python's floats become `floats`. A `collated` sample is a batch of one, and loses that axis.
    """

    def copied(part: Any) -> Tree:
        if type(part) in _LEAVES or not _is_branch(part):
            tensor = _tensor(part, floats)
            return _only_row(tensor) if collated else tensor
        if isinstance(part, Mapping):
            return {_key(key): branch(value) for key, value in part.items()}
        kind = type(part) if hasattr(part, "_fields") else tuple
        return tuple.__new__(kind, map(branch, part))

    def branch(part: Any) -> Tree:
        return None if part is None else copied(part)

    inputs, target = as_pair(sample)
    pair = copied(inputs), copied(target)
    if not (tensors := leaves(pair)):
        raise InputError("A sample holds no tensor, array or number.")
    numbers = (type(inputs) in _NUMBERS) + (type(target) in _NUMBERS)
    nbytes = sum(tensor.nbytes for tensor in tensors) + numbers * (_NUMBER_BYTES - 8)
    return Sample(pair, tensors, form_of(pair), nbytes)


def stacked(samples: list[Sample]) -> Batch:
    """Return the batch of some samples of one form."""
    columns = zip(*(sample.tensors for sample in samples), strict=True)
    return map_tensors(lambda _: torch.stack(next(columns)), samples[0].pair)


def _is_remark(value: object) -> bool:
    """Whether a column holds text or nothing, which no model takes."""
    first = value[0] if isinstance(value, list | tuple) and value else value
    return value is None or isinstance(first, str | bytes)


def _is_branch(part: object) -> bool:
    """Whether `part` holds several things. A list of numbers, however nested, is one thing."""
    if not isinstance(part, list):
        return isinstance(part, tuple | Mapping)
    while isinstance(part, list) and part:
        part = part[0]
    return not isinstance(part, (*_NUMBERS, np.generic, list))


def _key(key: object) -> str | int:
    if not isinstance(key, str | int):
        raise InputError(f"A sample has a {type(key).__name__} as a key. Use strings.")
    return "".join(key) if isinstance(key, str) else int(key)


def _only_row(tensor: Tensor) -> Tensor:
    if tensor.shape[:1] != (1,):
        raise InputError(
            "collate_fn has to return tensors with the batch axis first, as pad_sequence does "
            "with batch_first=True."
        )
    return tensor[0]


def _tensor(part: Any, floats: torch.dtype) -> Tensor:
    """Return a plain contiguous copy, without a subclass, a layout or a graph of its own."""
    if type(part) is int:
        return torch.scalar_tensor(part, dtype=torch.int64, device="cpu")
    if isinstance(part, Tensor):
        if part.is_meta:
            raise InputError("A sample holds a meta tensor, which has no values.")
        if part.is_nested or part.is_quantized:
            raise InputError(
                "A sample holds a nested or quantised tensor. Give its parts as a tuple of "
                "ordinary tensors, or dequantize() it."
            )
        dense = (part if part.layout == torch.strided else part.to_dense()).detach()
        if type(dense) is Tensor:
            return dense.clone(memory_format=torch.contiguous_format)
        copy = torch.empty(dense.shape, dtype=dense.dtype, device=dense.device)
        copy.copy_(dense)
        return copy
    typed = hasattr(part, "__array__")
    array = np.array(part, order="C") if typed or isinstance(part, (*_NUMBERS, list)) else None
    if array is None or array.dtype.kind not in "biufc":
        raise InputError(
            f"A sample holds a {type(part).__name__} that cannot be stacked into a batch. Give "
            "the data set a transform that returns tensors, arrays, numbers or lists of numbers."
        )
    tensor = torch.from_numpy(array.astype(array.dtype.newbyteorder("="), copy=False))
    return tensor.to(floats) if array.dtype.kind == "f" and not typed else tensor
