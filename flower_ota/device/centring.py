"""Sum the unit-length inputs that reach a model's `Centre`.

The gradient of w·u is u. So the sum is a clipped gradient sum of a probe with that loss, and has
the sample's boundary from the same code as any other round.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from torch import Tensor, nn
from torch.nn import functional

from flower_ota.device.centre import Centre
from flower_ota.errors import InputError


def find_mean(model: nn.Module, tensors: Mapping[str, Tensor]) -> tuple[Centre, str]:
    """Return the model's one `Centre`, and the server's name for its mean."""
    layers = [layer for layer in model.modules() if isinstance(layer, Centre)]
    if len(layers) != 1:
        raise InputError(
            "centring needs exactly one flower_ota.Centre layer, and this client's model has "
            f"{len(layers)}. Build it as nn.Sequential(Centre(input_shape), model) on the server "
            "and on the clients, or leave centring out."
        )
    names = [name for name, tensor in tensors.items() if tensor is layers[0].mean]
    if len(names) != 1:
        raise InputError(
            "centring needs the mean of the Centre layer once among the server's arrays, and it "
            f"is there {len(names)} times. Give the server the state_dict() of a model that holds "
            "the layer in one place."
        )
    return layers[0], names[0]


class _Reached(BaseException):
    """Ends a forward pass at the layer, and carries what came there."""


class Probe(nn.Module):
    """Runs a model as far as its `Centre`. The gradient of `weight` is the unit-length input."""

    def __init__(self, model: nn.Module, entries: int) -> None:
        super().__init__()
        like = next(iter(model.parameters()))
        self.weight, self.model = nn.Parameter(like.new_zeros(1, entries)), model

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """Return w·u for a batch of one."""
        try:
            self.model(*args, **kwargs)
        except _Reached as reached:
            rows = reached.args[0].detach().to(self.weight)
            return functional.linear(rows, self.weight).sum().reshape(1)
        raise InputError("The model does not call its Centre layer. Pass the inputs through it.")

    @staticmethod
    def loss(outputs: Tensor, targets: Any) -> Tensor:
        """Return the outputs, which are the loss already."""
        return outputs


@contextmanager
def probing(model: nn.Module, layer: Centre) -> Iterator[Probe]:
    """Yield a probe for `layer`. Meanwhile, `model` stops there."""
    with layer.register_forward_pre_hook(_stop, with_kwargs=True):
        yield Probe(model, layer.mean.numel())


def _stop(layer: Centre, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    raise _Reached(layer.unit_rows(*args, **kwargs))
