"""Recognise plain stacks of torch's Linear layers, and its losses, which need no watching.

These models are so quick that a snapshot, a copy of the inputs, or a small first chunk to measure
their memory, would show in the time.
"""

from functools import partial

from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.modules import module as torch_module

_LAYERS = (nn.Sequential, nn.Flatten, nn.Linear, nn.Tanh, nn.ReLU)
_LOSSES = (nn.CrossEntropyLoss, nn.NLLLoss, nn.MSELoss, nn.BCEWithLogitsLoss)
_LOSS_FUNCTIONS = (F.cross_entropy, F.nll_loss, F.mse_loss, F.binary_cross_entropy_with_logits)


def perceptron_weights(model: nn.Module) -> list[Tensor]:
    """Return the weights of such a stack, or nothing for any other model."""
    if type(model) not in _LAYERS:
        return []
    layers = [layer for _, layer in model.named_modules(remove_duplicate=False)]
    if not all(type(layer) in _LAYERS and _is_untouched(layer) for layer in layers):
        return []
    weights: list[Tensor] = [layer.weight for layer in layers if isinstance(layer, nn.Linear)]
    return weights if len(set(map(id, weights))) == len(weights) else []


def perceptron_bytes(weights: list[Tensor], inputs: object) -> int:
    """Return the bytes that a sample needs in the stack with these weights, or 0 if unknown."""
    if not (weights and isinstance(inputs, Tensor)):
        return 0
    if inputs.shape[1:].numel() != weights[0].shape[1]:
        return 0
    values = weights[0].shape[1] + 3 * sum(weight.shape[0] for weight in weights)
    return values * max(4, weights[0].element_size())


def is_stock_loss(loss_fn: object) -> bool:
    """Whether `loss_fn` is one of torch's common losses, which keep and draw nothing."""
    if isinstance(loss_fn, nn.Module):
        return type(loss_fn) in _LOSSES and _is_untouched(loss_fn)
    return type(loss_fn) is partial and loss_fn.func in _LOSS_FUNCTIONS


def _is_untouched(module: nn.Module) -> bool:
    """Whether the module runs its class's `forward` alone, and spares its input."""
    attributes = vars(module)
    return not (
        torch_module._global_forward_hooks
        or torch_module._global_forward_pre_hooks
        or module._forward_hooks
        or module._forward_pre_hooks
        or attributes.get("inplace")
        or "forward" in attributes
    )
