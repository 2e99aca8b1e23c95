"""A digest of what a Python object does and holds, which is the same in the next process.

A pickle will not do: it holds addresses, line numbers and the name of a notebook's cell.
"""

import dis
import hashlib
import itertools
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from flower_ota.device.isolation.user_code import is_users

_BOOKKEEPING = ("__doc__", "__module__", "__firstlineno__", "__slotnames__", "_abc_impl")


def fingerprint(thing: Any, *, with_lines: bool = False) -> str:
    """Digest the user's code, with the values that it refers to. Libraries count by name.

    From Python 3.13 on, the body of a class holds its line number. That counts only `with_lines`,
    as it did in the digests that version 0.2.0 stored.

    Examples
    --------
    >>> def share(part): return lambda outlook: outlook.remaining * part
    >>> fingerprint(share(0.5)) == fingerprint(share(0.5)) != fingerprint(share(0.4))
    True
    """
    known: dict[int, tuple[Any, bytes]] = {}  # holds each object too, so that no id is used twice

    def digest(value: Any) -> bytes:
        if value is None or type(value) in (bool, int, float, complex, str):
            return hashlib.sha256(ascii(value).encode()).digest()
        if type(value) is bytes:
            return hashlib.sha256(value).digest()
        if id(value) not in known:
            known[id(value)] = value, b"itself"
            has_line = isinstance(value, CodeType) and "__firstlineno__" in value.co_names
            found = _steps(value) if has_line and not with_lines else _parts(value)
            parts = [digest(part) for part in found]
            parts = sorted(parts) if isinstance(value, set | frozenset) else parts
            content = b"".join([type(value).__name__.encode(), *parts])
            known[id(value)] = value, hashlib.sha256(content).digest()
        return known[id(value)][1]

    return digest(thing).hex()


def _parts(value: Any) -> Iterator[Any]:
    """Yield what a value consists of."""
    torch = sys.modules.get("torch")
    if type(value) in (list, tuple) or isinstance(value, set | frozenset):
        yield from value
    elif type(value) in (dict, MappingProxyType):
        yield from value.items()
    elif isinstance(value, np.ndarray):
        flat: Any = value.ravel()
        content = (
            flat.tolist() if flat.dtype.hasobject else hashlib.sha256(flat.view("u1")).digest()
        )
        yield from (str(value.dtype), value.shape, content)
    elif torch and isinstance(value, torch.Tensor):
        entries = value.detach().cpu().to_dense().flatten().contiguous()
        raw = entries.view(torch.uint8).numpy() if len(entries) else None
        yield from (str(value.dtype), tuple(value.shape), value.requires_grad, raw)
    elif isinstance(value, CodeType):
        yield from (value.co_code, value.co_consts, value.co_names, value.co_argcount)
    elif isinstance(value, ModuleType):
        own = is_users(value) and getattr(value, "__file__", None)
        yield from (value.__name__, Path(own).read_bytes() if own else None)
    elif isinstance(value, FunctionType):
        yield from _function_parts(value)
    elif isinstance(value, type):
        yield from _class_parts(value)
    elif isinstance(value, property):
        yield value.fget
    else:
        yield from _instance_parts(value)


def _steps(body: CodeType) -> Iterator[Any]:
    """Yield the instructions of a class's body, less the one that loads its line number."""
    steps = [step for step in dis.get_instructions(body) if step.opname != "EXTENDED_ARG"]
    for step, following in itertools.pairwise([*steps, steps[0]]):
        if following.argval != "__firstlineno__":
            yield step.opname, step.argval


def _function_parts(function: FunctionType) -> Iterator[Any]:
    space, code = function.__globals__, function.__code__
    if is_users(function):
        yield from (code, function.__defaults__, function.__kwdefaults__)
        yield {name: space[name] for name in _names(code) if name in space}
    else:
        yield from (function.__module__, function.__qualname__)
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # a cell that is still empty
            yield cell.cell_contents


def _class_parts(kind: type) -> Iterator[Any]:
    if not is_users(kind):
        yield from (kind.__module__.partition(".")[0], kind.__qualname__)
        return
    yield kind.__bases__
    yield {name: member for name, member in vars(kind).items() if name not in _BOOKKEEPING}


def _instance_parts(value: Any) -> Iterator[Any]:
    """Take an object apart as pickle would. Of an open file or a lock, only the kind counts."""
    yield from (type(value), getattr(value, "__wrapped__", None))
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:
        recipe = (getattr(value, "__dict__", None),)
    if isinstance(recipe, str):
        yield recipe
    else:
        yield from recipe[:3]
        yield from (list(items or ()) for items in recipe[3:5])


def _names(code: CodeType) -> Iterator[str]:
    """Yield the global names that code may read, in its inner functions too."""
    steps = dis.get_instructions(code)
    yield from (step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
