"""Centring: the layer that takes the inputs' mean off. A `Probe` measures that mean."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral, Real
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm
from torch.utils.data import TensorDataset

from flower_ota.device.data.loaders import Samples
from flower_ota.errors import InputError

_CHUNK_BYTES = 1 << 20
_ahead: WeakKeyDictionary[TensorDataset, tuple[Tensor, float, TensorDataset]] = WeakKeyDictionary()


class Centre(nn.Module):
    """Scales each input to length 1, takes the inputs' mean off, and scales it to length 1 again.

    Put it in front of your model, on the server and on the clients. With `centring`, the first
    round measures the buffer `mean` privately. Until then it is zero.

    Parameters
    ----------
    shape
        The shape of one input, without the batch axis.
    scale
        The length of each output. The square root of the number of entries makes them about 1 in
        size, as most networks expect.

    Examples
    --------
    >>> layer = Centre(2)
    >>> layer(torch.tensor([[3.0, 4.0], [0.0, 0.0]]))
    tensor([[0.6000, 0.8000],
            [0.0000, 0.0000]])
    >>> layer.mean[0] = 0.6
    >>> layer(torch.tensor([[3.0, 4.0]])).round(decimals=4).abs()
    tensor([[0., 1.]])
    """

    mean: Tensor
    scale: float

    def __init__(self, shape: int | Sequence[int], scale: float = 1.0) -> None:
        super().__init__()
        sizes = tuple(shape) if isinstance(shape, Sequence) else (shape,)
        if not sizes or not all(isinstance(size, Integral) and size > 0 for size in sizes):
            raise InputError(
                f"Centre needs the shape of one input, such as (1, 28, 28), not {shape!r}."
            )
        if not (isinstance(scale, Real) and 0 < float(scale) < math.inf):
            raise InputError(f"Centre's scale must be a finite, positive number, not {scale!r}.")
        self.scale = float(scale)
        self.register_buffer("mean", torch.zeros(sizes, device=torch.get_default_device()))

    def forward(self, inputs: Tensor) -> Tensor:
        """Centre each input of a batch by itself. The shape stays as it is."""
        rows = self.unit_rows(inputs)
        rows = rows - self.mean.flatten().to(rows)
        rows = rows * (self.scale / _nonzero(vector_norm(rows, dim=1, keepdim=True)))
        return rows.reshape(inputs.shape).to(inputs.dtype if inputs.is_floating_point() else None)

    def unit_rows(self, inputs: Tensor) -> Tensor:
        """Return each input as a row of length 1, or of zeros, in at least single precision."""
        if not isinstance(inputs, Tensor):
            raise InputError(f"Centre takes one tensor, not a {type(inputs).__name__}.")
        if inputs.shape[1:].numel() != self.mean.numel():
            raise InputError(
                f"Centre was built for inputs of shape {tuple(self.mean.shape)}, and gets others. "
                "Give it the shape of one input, without the batch axis."
            )
        rows = inputs.reshape(-1, self.mean.numel())
        rows = rows.to(torch.promote_types(rows.dtype, torch.float32))
        rows = rows / _nonzero(rows.detach().abs().amax(1, keepdim=True))  # keeps squares in range
        return rows / _nonzero(vector_norm(rows, dim=1, keepdim=True))

    def extra_repr(self) -> str:
        """Return what a printed model shows of this layer."""
        return f"{tuple(self.mean.shape)}, scale={self.scale:g}"


def _nonzero(lengths: Tensor) -> Tensor:
    return lengths + (lengths == 0)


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


def centred_ahead(model: nn.Module, samples: Samples) -> tuple[nn.Module, Samples]:
    """Return `model` without its leading `Centre`, and the samples as that layer would leave them.

    The layer costs more than a linear model behind it, and its mean changes once in a run. So a
    centred copy of a built-in task's data is kept for as long as the mean stays the same. Any other
    model or data comes back as it is.
    """
    layers = list(model) if samples.built_in and type(model) is nn.Sequential else []
    if len(layers) != 2 or type(layers[0]) is not Centre:
        return model, samples
    centre, source = layers[0], samples.source
    if not _is_current(source, centre):
        _ahead.pop(source, None)
        _ahead[source] = centre.mean.clone(), centre.scale, _centred(source, centre)
    return layers[1], replace(samples, source=_ahead[source][2])


def _is_current(source: TensorDataset, centre: Centre) -> bool:
    if source not in _ahead:
        return False
    mean, scale, _ = _ahead[source]
    return scale == centre.scale and torch.equal(mean.to(centre.mean.device), centre.mean)


def _centred(source: TensorDataset, centre: Centre) -> TensorDataset:
    inputs, targets = source.tensors
    centred, size = torch.empty_like(inputs), max(1, _CHUNK_BYTES // centre.mean.nbytes)
    for part, place in zip(inputs.split(size), centred.split(size), strict=True):
        place.copy_(centre(part))
    return TensorDataset(centred, targets)
