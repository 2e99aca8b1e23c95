"""Run half-precision code in float32.

Half-precision kernels round differently for different batch sizes, by up to 2⁻⁸ of a gradient.
Over thousands of samples that adds up to many clips, and one sample can change the batch sizes.
"""

from collections.abc import Iterable
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from flower_ota.device import _torch
from flower_ota.device.trees import HALF
from flower_ota.errors import InputError

_CASTS = {Tensor.half: Tensor.float, Tensor.bfloat16: Tensor.float}


class FullPrecision(TorchFunctionMode):
    """For one pass: hand each operation float32 twins of its half tensors, and end any autocast."""

    def __init__(self, params: dict[str, Tensor]) -> None:
        super().__init__()
        self.leaves = {id(p): (name, p) for name, p in params.items()}  # and twins, as they come
        self.arguments: list[Tensor] = []  # of the current operation
        self._twins: dict[int, tuple[Tensor, Tensor]] = {}
        place = next(iter(params.values())).device
        self._devices, self._on_cuda = _autocast_devices(place), place.type == "cuda"

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        for device in self._devices:
            if torch.is_autocast_enabled(device):
                torch.set_autocast_enabled(device, False)  # its own exit restores the flag
        if self._on_cuda:  # `cudnn.flags()` allows TF32 again, unless it is told otherwise
            torch.backends.cudnn.allow_tf32 = False
        if _torch.is_control_flow(func):
            # Under a mode, these can miss the gradients of the parameters in their functions.
            raise InputError(
                "Clipping cannot differentiate operators such as torch.cond and torch.while_loop. "
                "Write a plain `if` or `while`."
            )
        self.arguments = []
        reads_bits = func is Tensor.view and isinstance(args[-1], torch.dtype)
        wide = self._widen(args)
        kwargs = dict(zip(kwargs, self._widen(kwargs.values()), strict=True)) if kwargs else {}
        return self.run(_CASTS.get(func, func), types, args if reads_bits else wide, kwargs)

    def run(self, func: Any, types: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Do one operation, whose arguments have been widened."""
        return func(*args, **kwargs)

    def _widen(self, values: Iterable) -> list:
        wide = []
        for value in values:
            kind = type(value)
            if isinstance(value, Tensor):
                value = self._twin(value) if value.dtype in HALF else value
                self.arguments.append(value)
            elif kind is tuple or kind is list:
                value = kind(self._widen(value))
            elif kind is torch.dtype and value in HALF:
                value = torch.float32
            wide.append(value)
        return wide

    def _twin(self, half: Tensor) -> Tensor:
        if id(half) not in self._twins:
            with torch.inference_mode(False), torch.enable_grad():
                self._twins[id(half)] = half, self._new_twin(half)
        return self._twins[id(half)][1]

    def _new_twin(self, half: Tensor) -> Tensor:
        if id(half) not in self.leaves:
            return half.float()
        # A leaf of its own, so that the gradient is never rounded to half precision.
        twin = half.detach().float()
        twin.requires_grad = True
        for hook in (_torch.gradient_hooks(half) or {}).values():
            twin.register_hook(hook)
        self.leaves[id(twin)] = self.leaves[id(half)][0], twin
        return twin


@cache
def _autocast_devices(place: torch.device) -> list[str]:
    return list(filter(torch.amp.is_autocast_available, {"cpu", place.type}))
