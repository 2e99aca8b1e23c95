"""Undo what a data set, its transforms and a collate_fn remember of a sample."""

import random
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from types import FunctionType
from typing import Any

import numpy as np
from torch import Tensor, nn, strided
from torch.utils.data import Dataset

from flower_ota.device.clipping import Snapshot, keepers, reach
from flower_ota.device.loaders import is_map_style
from flower_ota.device.tallies import tallies_in
from flower_ota.errors import InputError

_FOLLOWED_ITEMS = 32  # of a longer container, the items are taken to be data
_COMPARED_ITEMS = 1024  # of a longer one, only the length is watched
_SMALL_BYTES, _LARGE_BYTES = 4 << 10, 1 << 20
_CONTAINERS = (dict, list, tuple, set, frozenset, deque, bytearray)
# Their objects store or decode data, and have cursors and caches that must not be rewound.
_STORES = (
    *("pandas", "polars", "pyarrow", "h5py", "zarr", "lmdb", "sqlite3", "zipfile", "tarfile"),
    *("fsspec", "PIL", "tokenizers", "transformers.tokenization"),
)


class DataState(Snapshot):
    """A snapshot that is cheap enough to restore after every sample, as it leaves out the data.

    Attributes
    ----------
    generators
        The random generators within reach. They are not restored, but seeded for each sample.
    """

    def __init__(self, source: Any, collate: object) -> None:
        roots = source, collate
        self._spared: set[int] = set()
        self._lengths = {len(source)}  # of the data sets met; what is as long holds their samples
        self._take(roots)
        codes = [function.__code__ for function in self._functions]
        self._tallies = list(self._places(tallies_in(codes)))
        logs = [getattr(*place) for place in self._tallies]
        self._spared = {id(log) for log in logs if not isinstance(log, int | float)}
        if self._spared:
            self._take(roots)

    def _take(self, roots: tuple[object, ...]) -> None:
        self.generators: list[Any] = []
        self._owners: list[Any] = []
        self._functions: list[FunctionType] = []
        self._tables: list[tuple[dict[str, Any], int, set[str], list[str]]] = []
        super().__init__(*roots)

    def restore(self) -> None:
        """Put everything back but the counters and logs that the code never reads."""
        counts = [getattr(*place) for place in self._tallies]
        super().restore()
        for place, count in zip(self._tallies, counts, strict=True):
            setattr(*place, count)

    def filled_in(self) -> list[tuple[dict[str, Any], str, Any]]:
        """Return (namespace, name, value) for all that was missing or None, and now is not."""
        found = []
        for table, size, names, blank in self._tables:
            new = table.keys() - names if len(table) > size else ()
            if blank or new:
                found += [(table, n, table[n]) for n in (*blank, *new) if table.get(n) is not None]
        return found

    @property
    def grown(self) -> bool:
        """Whether an empty container has been written to, as a cache would be."""
        return any(self._empty)

    def _places(self, names: set[str]) -> Iterator[tuple[Any, str]]:
        """Yield (owner, attribute) for each variable with one of these names."""
        modules = [sys.modules.get(function.__module__) for function in self._functions]
        for owner in [*self._owners, *modules] if names else ():
            yield from ((owner, name) for name in names & getattr(owner, "__dict__", {}).keys())
        for function in self._functions:
            cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
            yield from ((cell, "cell_contents") for name, cell in cells if name in names)

    def _follow(self, values: Any) -> None:
        super()._follow(value for value in values if id(value) not in self._spared)

    def _visit(self, value: Any) -> None:
        self._packages.discard("torchvision")  # its functions keep nothing, and are many
        kind, modules = type(value), [str(base.__module__) for base in type(value).__mro__]
        if issubclass(kind, keepers.GENERATORS):
            self.generators += [] if issubclass(kind, random.SystemRandom) else [value]
        elif issubclass(kind, Tensor | np.ndarray) and self._is_data(value):
            pass
        elif issubclass(kind, _CONTAINERS) and self._holds_data(value):
            self._keep_shallow(value)
        elif "datasets.arrow_dataset" in modules:  # Hugging Face's, with any transform here
            self._follow(getattr(value, "format", {}).get("format_kwargs", {}).values())
        elif any(module.startswith(_STORES) for module in modules):
            pass
        elif issubclass(kind, Dataset):
            self._attributes(value)
        elif issubclass(kind, Iterator) and not reach.is_outside(kind):
            raise InputError(
                f"The data set, a transform or collate_fn holds an iterator ({kind.__name__}). It "
                "cannot be put back after each sample, so one sample could change the next. Make "
                "it a list, and look up each sample by its index."
            )
        else:
            super()._visit(value)

    def _is_data(self, array: Tensor | np.ndarray) -> bool:
        if isinstance(array, np.memmap) or getattr(array, "layout", strided) != strided:
            return True
        has_all_rows = array.ndim > 0 and len(array) in self._lengths
        return array.nbytes > (_SMALL_BYTES if has_all_rows else _LARGE_BYTES)

    def _holds_data(self, container: Any) -> bool:
        by_row = isinstance(container, list) or (isinstance(container, dict) and 0 in container)
        return len(container) > _FOLLOWED_ITEMS or (by_row and len(container) in self._lengths)

    def _keep_shallow(self, container: Any) -> None:
        """Watch a container, but not the samples in it, whose content must decide nothing."""
        if len(container) <= _FOLLOWED_ITEMS:
            self._follow(item for item in container if callable(item) or isinstance(item, Dataset))
        if isinstance(container, tuple | frozenset):
            return
        size, keep = len(container), keepers.keep_items
        undo = keepers.keep_dict(container) if isinstance(container, dict) else keep(container)
        by_length = size > (_FOLLOWED_ITEMS if size in self._lengths else _COMPARED_ITEMS)
        self._keep((lambda: len(container) == size or undo()) if by_length else undo)

    def _attributes(self, value: Any) -> None:
        if is_map_style(value) and not isinstance(value, (*_CONTAINERS, nn.Module)):
            with suppress(Exception):  # it may only look like a data set
                self._lengths.add(len(value))
        self._owners.append(value)
        table = getattr(value, "__dict__", None)
        if isinstance(table, dict):
            blank = [name for name, entry in table.items() if entry is None]
            self._tables.append((table, len(table), set(table), blank))
        super()._attributes(value)

    def _class(self, kind: type) -> None:
        self._owners.append(kind)
        super()._class(kind)

    def _function(self, function: FunctionType) -> None:
        namespace = function.__globals__
        if reach.is_users(namespace.get("__name__"), self._packages):
            self._functions.append(function)
            used = reach.names_in(function.__code__)[0]
            if blank := [name for name in used if namespace.get(name, 0) is None]:
                self._tables.append((namespace, sys.maxsize, set(), blank))
        super()._function(function)
