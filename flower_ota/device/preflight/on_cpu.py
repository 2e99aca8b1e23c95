"""Try a model on the CPU, wherever it lies and wherever its code sends tensors.

On a GPU, a made-up class or token that is out of range would end every later use of that GPU in
this process. On the CPU, it is an ordinary error.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from flower_ota.device.models import place_of
from flower_ota.device.trees import map_tensors


@contextmanager
def on_cpu(model: nn.Module, loss_fn: Any = None) -> Iterator[tuple[nn.Module, Any]]:
    """Yield a model and a loss that compute on the CPU, until the block ends."""
    if place_of(model).type == "cpu":
        yield model, loss_fn
        return
    # Only a copy moves what does not pass through Python's operations, such as TorchScript.
    model, loss_fn = _copied(model), _copied(loss_fn)
    with _OnCpu():
        yield model, loss_fn


def _copied(part: Any) -> Any:
    if isinstance(part, nn.Module):
        with suppress(Exception):  # it holds a lock, say, or a tensor that is part of a graph
            return copy.deepcopy(part).cpu()
    return part


class _OnCpu(TorchFunctionMode):
    """Hands each operation CPU twins of its tensors, and brings its result back to the CPU.

    That covers what a copy leaves behind: tensors in closures, globals and plain attributes, and
    code such as `labels.to("cuda")`. A write goes to the twin, so the original stays as it is.
    """

    def __init__(self) -> None:
        super().__init__()
        self._twins: dict[int, tuple[Tensor, Tensor]] = {}  # with the original, to keep its id

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        args, kwargs = map_tensors(self._twin, (args, kwargs or {}))
        result = func(*args, **kwargs)
        return result.cpu() if isinstance(result, Tensor) else result

    def _twin(self, tensor: Tensor) -> Tensor:
        if tensor.is_cpu:
            return tensor
        if id(tensor) not in self._twins:
            twin = tensor.detach().cpu().requires_grad_(tensor.requires_grad)
            self._twins[id(tensor)] = tensor, twin
        return self._twins[id(tensor)][1]
