"""Undo whatever a forward pass writes to a module."""

from typing import Any

import torch
from torch import Tensor, nn


class Snapshot:
    """The attributes of some modules, the lists and dicts among them, and their tensors' values.

    Restoring it between passes keeps private data out of the model, and stops a stateful model
    from carrying one sample over to the next.
    """

    def __init__(self, *roots: object) -> None:
        modules = [m for root in roots if isinstance(root, nn.Module) for m in root.modules()]
        self._empty: list[Any] = []  # most are hook tables, which need no copy
        self._filled: list[tuple[Any, Any]] = []
        self._tensors: dict[int, tuple[Tensor, Tensor, Tensor]] = {}
        self._scripted: list[tuple[nn.Module, dict[str, Tensor]]] = []
        for module in modules:
            self._keep(vars(module), depth=2)
            if isinstance(module, torch.jit.ScriptModule):  # its tensors live outside Python
                tensors = dict(module.named_buffers(recurse=False))
                self._scripted.append((module, tensors))
                self._keep([*tensors.values(), *module.parameters(recurse=False)], depth=0)

    def _keep(self, container: dict | list, depth: int) -> None:
        self._filled.append((container, container.copy()))
        for value in container.values() if isinstance(container, dict) else container:
            if isinstance(value, (dict, list)):
                if not value:
                    self._empty.append(value)
                elif depth:
                    self._keep(value, depth - 1)
            elif isinstance(value, Tensor) and id(value) not in self._tensors:
                data = value.data  # writing through this leaves the caller's graphs valid
                self._tensors[id(value)] = (value, data, data.clone())

    def restore(self) -> None:
        """Put everything back, in the same objects."""
        for container in filter(None, self._empty):
            container.clear()
        for container, content in self._filled:
            if isinstance(container, list):
                container[:] = content
                continue
            for key in container.keys() - content.keys():
                del container[key]
            container.update(content)
        for module, buffers in self._scripted:
            for name, buffer in buffers.items():
                setattr(module, name, buffer)
        for tensor, data, values in self._tensors.values():
            if data.layout != torch.strided:
                tensor.data = values.clone()
                continue
            if tensor.data_ptr() != data.data_ptr():
                tensor.data = data
            if not torch.equal(data, values):
                data.copy_(values)
