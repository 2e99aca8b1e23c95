"""Loading the objects that users name as `package.module:attribute`."""

import importlib
import os
import re
import sys
from typing import Any

from flower_ota.errors import InputError

OBJECT = "python"
"""Stands for the module in the name of an object that was passed from Python and has no other."""


def is_reference(text: str) -> bool:
    """Tell whether `text` has the form `package.module:attribute`."""
    return re.fullmatch(r"\w+(\.\w+)*:\w+", text) is not None


def load(reference: str, setting: str) -> Any:
    """Import what `reference` names, from an installed package or the working directory."""
    module_name, _, attribute = reference.partition(":")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        module = importlib.import_module(module_name)
    except Exception as error:
        if module_name == OBJECT:
            raise InputError(
                f"{setting}: {reference} was an object passed from Python, and only its name is "
                f"stored. Pass it again, as in flower_ota.resume(folder, {setting}=...)."
            ) from None
        raise InputError(
            f"{setting}: importing '{module_name}' failed ({type(error).__name__}: {error}). "
            "It has to import cleanly from the working directory or an installed package."
        ) from error
    if not hasattr(module, attribute):
        raise InputError(f"{setting}: '{module_name}' has no '{attribute}'. Check the spelling.")
    return getattr(module, attribute)
