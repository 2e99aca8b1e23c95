"""Undo whatever the user's code writes to anything that it can reach."""

import array
import queue
import random
import weakref
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from types import (
    BuiltinMethodType,
    CellType,
    FunctionType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    NoneType,
)
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from flower_ota.device.clipping import keepers, reach
from flower_ota.errors import InputError

_ATOMS = {NoneType, bool, int, float, complex, str, bytes, torch.dtype, torch.device, torch.Size}
_CONTAINERS = {dict, OrderedDict, list, set}
_METHODS = (FunctionType, staticmethod, classmethod, property)
_CELL = vars(CellType)["cell_contents"]
# Restoring these would repeat the caller's own random numbers. `Streams` looks after them.
_GLOBAL_GENERATORS = (random._inst, np.random.mtrand._rand, torch.default_generator)


class Snapshot:
    """The state of some objects, such as a model and a loss, and of all that they reach.

    Restoring it between passes keeps private data out of the model, and stops a stateful model
    from carrying one sample over to the next. It follows attributes, containers and closures. In
    the user's own code it also follows classes, and the globals that their methods name.

    Raises
    ------
    InputError
        If it meets an iterator or a queue, whose state cannot be put back.

    Examples
    --------
    >>> model = nn.Linear(1, 1)
    >>> model.seen = (set(), np.zeros(1))
    >>> snapshot = Snapshot(model)
    >>> model.seen[0].add("a sample")
    >>> model.seen[1][0] = 7
    >>> snapshot.restore()
    >>> model.seen
    (set(), array([0.]))
    """

    def __init__(self, *roots: object) -> None:
        self._undo: list[keepers.Undo] = []
        self._empty: list[Any] = []  # most are hook tables, which need no copy
        self._todo: list[Any] = []
        self._packages = {reach.package_of(root) for root in roots}
        self._names = {"forward"}  # that the code found so far mentions
        self._unnamed: dict[str, list] = defaultdict(list)  # methods that it does not
        self._follow(roots)
        for kind in ("forward_pre", "forward", "backward_pre", "backward"):
            self._follow(getattr(torch_module, f"_global_{kind}_hooks").values())
        seen: dict[int, object] = {id(generator): generator for generator in _GLOBAL_GENERATORS}
        while self._todo:
            value = self._todo.pop()
            if id(value) not in seen:
                seen[id(value)] = value
                self._visit(value)

    def restore(self) -> None:
        """Put everything back, in the same objects."""
        for container in filter(None, self._empty):
            container.clear()
        for undo in self._undo:
            undo()

    def _follow(self, values: Iterable) -> None:
        for value in values:
            kind = type(value)
            if kind not in _ATOMS:
                (self._empty if kind in _CONTAINERS and not value else self._todo).append(value)

    def _keep(self, undo: keepers.Undo, content: Iterable = ()) -> None:
        self._undo.append(undo)
        self._follow(content)

    def _visit(self, value: Any) -> None:
        kind: type = type(value)
        if kind is dict:
            self._keep(keepers.keep_dict(value), [*value, *value.values()])
        elif kind is FunctionType:
            self._function(value)
        elif issubclass(kind, type):
            self._class(value)
        elif issubclass(kind, Tensor):
            self._tensor(value)
        elif issubclass(kind, nn.Module):
            self._packages.add(reach.package_of(kind))
            self._attributes(value)
            if isinstance(value, torch.jit.RecursiveScriptModule):
                self._scripted(value)
        elif not (issubclass(kind, ModuleType) or reach.is_outside(kind)):  # type: ignore[arg-type]
            self._content(value)
            self._attributes(value)

    def _attributes(self, value: object) -> None:
        kind: type = type(value)
        for slot in _slots(kind):
            self._keep(keepers.keep_slot(slot, value), [keepers.slot_value(slot, value)])
        if isinstance(table := getattr(value, "__dict__", None), dict):
            self._keep(keepers.keep_dict(table), table.values())
        self._todo.append(kind)

    def _content(self, value: Any) -> None:
        """Keep what an object holds apart from its attributes."""
        match value:
            case dict():
                self._keep(keepers.keep_dict(value), [*dict.keys(value), *dict.values(value)])
            case list() | set() | deque() | bytearray() | array.array():
                self._keep(keepers.keep_items(value), value)
            case tuple() | frozenset():
                self._follow(value)
            case MappingProxyType():
                self._follow(value.values())
            case np.ndarray() if value.flags.writeable:
                self._keep(keepers.keep_array(value), value.flat if value.dtype == object else ())
            case np.random.Generator():
                self._follow([value.bit_generator])
            case CellType():
                self._keep(keepers.keep_slot(_CELL, value), [keepers.slot_value(_CELL, value)])
            case MethodType() | BuiltinMethodType() | staticmethod() | classmethod():
                self._follow(getattr(value, name, None) for name in ("__self__", "__func__"))
            case property():
                self._follow([value.fget, value.fset])
            case partial():
                self._follow([value.func, value.args, value.keywords])
            case weakref.ref():
                self._follow([value()])
            case Iterator() | queue.Queue() | queue.SimpleQueue():
                raise InputError(
                    f"The model or the loss holds an iterator or a queue ({type(value).__name__}). "
                    "Its state cannot be put back after each sample, so one sample could change "
                    "the next. Keep a list or a number instead, or keep it out of their reach."
                )
            case _ if isinstance(value, keepers.GENERATORS):
                if not isinstance(value, random.SystemRandom):
                    self._keep(keepers.keep_generator(value))

    def _tensor(self, tensor: Tensor) -> None:
        grad = tensor.grad if tensor.is_leaf else None
        self._keep(keepers.keep_tensor(tensor), [vars(tensor), grad, tensor._backward_hooks])

    def _scripted(self, module: Any) -> None:
        """Keep the attributes of a TorchScript module, which live outside Python."""
        for name in module._concrete_type.get_attributes():
            value = module._c.getattr(name)
            self._keep(partial(module._c.setattr, name, value), [value])

    def _class(self, kind: type) -> None:
        for base in kind.__mro__:
            if base is not kind:
                self._todo += [base] if reach.is_users(base.__module__, self._packages) else []
            elif reach.is_users(kind.__module__, self._packages):
                self._keep(keepers.keep_class(kind))
                for name, value in vars(kind).items():
                    if isinstance(value, _METHODS):
                        self._method(name, value)
                    elif not name.startswith("__"):
                        self._follow([value])

    def _method(self, name: str, method: object) -> None:
        """Follow a method once some code may call it. A `fit` beside `forward` is left alone."""
        called = name in self._names or (name.startswith("__") and name != "__init__")
        (self._todo if called else self._unnamed[name]).append(method)

    def _function(self, function: FunctionType) -> None:
        self._follow([*(function.__closure__ or ()), vars(function)])
        namespace = function.__globals__
        if not reach.is_users(namespace.get("__name__"), self._packages):
            return
        self._follow([function.__defaults__, function.__kwdefaults__])
        used, names = reach.names_in(function.__code__)
        self._names |= names
        for name in names & self._unnamed.keys():
            self._todo += self._unnamed.pop(name)
        self._globals(namespace, used, names, set())

    def _globals(self, namespace: dict, used: frozenset, names: frozenset, seen: set) -> None:
        """Keep the globals in `used`, and in the user's modules among them, those in `names`."""
        values = [namespace[name] for name in used if name in namespace]
        self._keep(keepers.keep_entries(namespace, used), values)
        for value in values:
            is_new_module = type(value) is ModuleType and value not in seen
            if is_new_module and reach.is_users(value.__name__, self._packages):
                seen.add(value)
                self._globals(vars(value), names, names, seen)


@lru_cache(1024)
def _slots(kind: type) -> list[MemberDescriptorType]:
    tables = [vars(base) for base in kind.__mro__ if "__slots__" in vars(base)]
    members = [member for table in tables for member in table.values()]
    return [member for member in members if isinstance(member, MemberDescriptorType)]
