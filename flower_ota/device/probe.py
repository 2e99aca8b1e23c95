"""Private sums of what reaches a layer: the inputs' mean for centring, and their size.

The gradient of w·u is u. So the sum of any vector u that is made from a sample is a clipped
gradient sum of a `Probe` with that loss, and has the sample's boundary from the same code as any
other round.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import PackedSequence

from flower_ota.device.centre import Centre
from flower_ota.device.trees import widened
from flower_ota.errors import InputError
from flower_ota.privacy.statistic import TURN


class _Reached(BaseException):
    """Ends a forward pass at the layer, and carries what was made of its input."""


class Probe(nn.Module):
    """Runs a model as far as one layer. The gradient of `weight` is u."""

    def __init__(self, model: nn.Module, entries: int, layer: nn.Module) -> None:
        super().__init__()
        like, self._kind = next(iter(model.parameters())), type(layer).__name__
        self.weight, self.model = nn.Parameter(like.new_zeros(1, entries)), model

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """Return w·u for a batch of one."""
        try:
            self.model(*args, **kwargs)
        except _Reached as reached:
            rows = reached.args[0].detach().to(self.weight)
            return functional.linear(rows, self.weight).sum().reshape(1)
        raise InputError(
            f"The model does not call its {self._kind} layer. Pass the inputs through it."
        )

    @staticmethod
    def loss(outputs: Tensor, targets: Any) -> Tensor:
        """Return the outputs, which are the loss already."""
        return outputs


def probing(model: nn.Module, layer: Centre) -> AbstractContextManager[Probe]:
    """Give a probe whose u is the layer's input, scaled to length 1."""
    return _stopping(model, layer, layer.mean.numel(), layer.unit_rows)


def surveying(model: nn.Module, layer: nn.Module, length: float) -> AbstractContextManager[Probe]:
    """Give a probe whose u has this `length`, and the angle 2π·ln(the input's RMS)/TURN.

    An angle survives whatever shortens a signal on its way. An input of zeros adds nothing.
    """

    def arrow(input: Tensor | PackedSequence, *_: Any, **__: Any) -> Tensor:
        values = widened(input.data if isinstance(input, PackedSequence) else input)
        angle = values.square().mean().log() * math.pi / TURN
        return length * torch.stack([angle.cos(), angle.sin()]).nan_to_num()[None]

    return _stopping(model, layer, 2, arrow)


@contextmanager
def _stopping(
    model: nn.Module, layer: nn.Module, entries: int, make: Callable[..., Tensor]
) -> Iterator[Probe]:
    def stop(_: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        raise _Reached(make(*args, **kwargs))

    with layer.register_forward_pre_hook(stop, with_kwargs=True):
        yield Probe(model, entries, layer)
