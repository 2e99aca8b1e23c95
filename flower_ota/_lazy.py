"""Exports that are imported on first use, so that `import flower_ota` loads no torch or Flower."""

import importlib
from collections.abc import Callable, Mapping
from typing import Any


def exports(module: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a module's `__getattr__`, given the module in which each name is defined."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module '{module}' has no attribute '{name}'")
        home = importlib.import_module(f"flower_ota.{homes[name]}")
        return home if homes[name] == name else getattr(home, name)

    return find
