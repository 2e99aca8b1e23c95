"""Call a user's model, whatever its wrappers, its device, its dtype and its arguments."""

import inspect
import sys
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from flower_ota.device import _torch
from flower_ota.device.hugging_face import needs_labels, with_loss_on_demand
from flower_ota.device.trees import Batch, Tree, map_tensors

_WEIGHTED = (nn.Linear, nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.RNNBase, nn.RNNCellBase)


def floats_of(model: nn.Module) -> torch.dtype:
    """Return the dtype that Python's floats take for this model."""
    double = any(parameter.dtype == torch.float64 for parameter in model.parameters())
    return torch.float64 if double else torch.float32


def place_of(model: nn.Module) -> torch.device:
    """Return the device on which the model computes."""
    return next((parameter.device for parameter in model.parameters()), torch.device("cpu"))


@cache
def has_float64(place: torch.device) -> bool:
    """Whether a device can hold float64. Apple's MPS cannot."""
    try:
        torch.empty(1, dtype=torch.float64, device=place)
    except TypeError:
        return False
    return True


def unwrapped(model: nn.Module) -> nn.Module:
    """Take off the wrappers that only spread or compile the work. They could mix samples."""
    if isinstance(model, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return unwrapped(model.module)
    inner = _torch.uncompiled(model)
    return model if inner is None else unwrapped(inner)


def to_model(model: nn.Module, batch: Batch) -> Batch:
    """Move a batch to the model's device.

    Floating-point inputs also take the model's dtype, if it has just one. Targets keep theirs,
    except that float64 becomes float32 on a device that lacks it.
    """
    return mover(model)(batch)


def mover(model: nn.Module) -> Callable[[Batch], Batch]:
    """Return `to_model` for one model, which is quicker on many batches."""
    params = list(model.parameters())
    if not params:
        return lambda batch: batch
    first = next((p for p in params if p.requires_grad), params[0])
    has_one_dtype = first.is_floating_point() and all(p.dtype == first.dtype for p in params)

    def as_input(tensor: Tensor) -> Tensor:
        casts = has_one_dtype and tensor.is_floating_point()
        return tensor.to(first.device, first.dtype) if casts else as_target(tensor)

    def as_target(tensor: Tensor) -> Tensor:
        narrows = tensor.dtype == torch.float64 and not has_float64(first.device)
        return (tensor.float() if narrows else tensor).to(first.device)

    return lambda batch: (map_tensors(as_input, batch[0]), map_tensors(as_target, batch[1]))


def call_model(model: nn.Module, inputs: Tree, targets: Tree = None) -> Any:
    """Call `model` on a tensor, on a tuple or list by position, or on a mapping by keyword.

    A `forward` that needs one argument, and cannot take the parts, gets the tree whole. Only a
    Hugging Face model ever gets the `targets`, as its `labels`.

    Examples
    --------
    >>> pair = torch.ones(1, 2), torch.ones(1, 3)
    >>> call_model(nn.Bilinear(2, 3, 4), pair).shape
    torch.Size([1, 4])
    >>> call_model(nn.Identity(), pair) is pair
    True
    """
    args: Any = (inputs,)
    kwargs: Any = {}
    if isinstance(inputs, tuple | list | Mapping) and not _takes_whole(_signature(model), inputs):
        args, kwargs = ((), inputs) if isinstance(inputs, Mapping) else (inputs, {})
    run = partial(model, *args, **kwargs)
    if targets is None or "transformers" not in sys.modules:
        return run()
    if needs_labels(model, lambda: _signature(model).bind_partial(*args, **kwargs).arguments):
        return run(labels=targets)
    return with_loss_on_demand(run(), lambda: run(labels=targets).loss)


def _takes_whole(signature: inspect.Signature, inputs: tuple | list | Mapping) -> bool:
    if not _accepts(signature, inputs):
        return False
    if not isinstance(inputs, Mapping):
        return not _accepts(signature, *inputs)
    if not all(isinstance(key, str) for key in inputs):
        return True
    return not _accepts(signature, **inputs) and not inputs.keys() & signature.parameters.keys()


def _accepts(signature: inspect.Signature, /, *args: Any, **kwargs: Any) -> bool:
    try:
        signature.bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def _signature(model: nn.Module) -> inspect.Signature:
    """Return the signature of `forward`, below wrappers that only hand their arguments on."""
    parameter = inspect.Parameter
    if schema := getattr(model.forward, "schema", None):  # TorchScript
        return inspect.Signature(
            [
                parameter(
                    argument.name,
                    parameter.POSITIONAL_OR_KEYWORD,
                    default=None if argument.has_default_value() else parameter.empty,
                )
                for argument in schema.arguments[1:]
            ]
        )
    signature = inspect.signature(model.forward)
    kinds = [p.kind for p in signature.parameters.values()]
    children = list(model.children())
    hands_on = kinds == [parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD] and len(children) == 1
    if hands_on or _torch.uncompiled(model) is not None:
        return _signature(children[0])
    return signature


def first_layer(model: nn.Module) -> nn.Module | None:
    """Return the first linear, convolutional or recurrent layer whose input weights are trained."""
    layers = (layer for layer in model.modules() if isinstance(layer, _WEIGHTED))
    return next(filter(_input_weights, layers), None)


def first_weights(model: nn.Module) -> list[str]:
    """Name the weights by which that layer multiplies its input. No data plays a part."""
    layer = first_layer(model)
    weights = _input_weights(layer) if layer is not None else []
    return [name for name, p in model.named_parameters() if id(p) in weights]


def _input_weights(layer: nn.Module) -> list[int]:
    names = ("weight", "weight_ih", "weight_ih_l0", "weight_ih_l0_reverse")
    own = layer.named_parameters(recurse=False)
    return [id(p) for name, p in own if name in names and p.requires_grad]
