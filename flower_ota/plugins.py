"""Loading the objects that users name as `package.module:attribute`, or pass from Python."""

import hashlib
import importlib
import os
import re
import sys
from typing import Any

import numpy as np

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
            raise missing(reference, setting) from None
        raise InputError(
            f"{setting}: importing '{module_name}' failed ({type(error).__name__}: {error}). "
            "It has to import cleanly from the working directory or an installed package."
        ) from error
    if not hasattr(module, attribute):
        raise InputError(f"{setting}: '{module_name}' has no '{attribute}'. Check the spelling.")
    return getattr(module, attribute)


def missing(reference: str, setting: str) -> InputError:
    """Return the error for an object of which only the name is left."""
    return InputError(
        f"{setting}: {reference} was an object passed from Python, and only its name is "
        f"stored. Pass it again, as in flower_ota.resume(folder, {setting}=...)."
    )


def is_array(setting: str, value: Any) -> bool:
    """Tell whether `value` is a trace that is given as numbers, and not as a file."""
    return setting == "trace" and (isinstance(value, list | tuple) or hasattr(value, "__array__"))


def named_array(value: Any) -> tuple[str, np.ndarray]:
    """Return a name that follows from a trace's numbers, and a copy with NaN for masked ones."""
    if hasattr(value, "columns"):
        raise InputError(
            "trace: a table would lose the names that say what its columns are. Pass the "
            "channel's columns as an array, as in table[columns].to_numpy()."
        )
    try:
        given = np.ma.asarray(value.numpy(force=True) if hasattr(value, "detach") else value)
        wide = given.astype(complex if np.iscomplexobj(given) else float, casting="same_kind")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"trace: expected a path, or an array of numbers ({error}).") from None
    array = np.asarray(np.ma.filled(wide, np.nan))
    digest = hashlib.sha256(f"{array.dtype} {array.shape}".encode())
    digest.update(array.ravel().data)
    return f"{OBJECT}:array_{digest.hexdigest()[:16]}", array


def is_object(value: Any) -> bool:
    """Tell a user's part from plain data, whose faults the settings' own checks explain."""
    data = type(value).__module__ in ("builtins", "numpy") or isinstance(value, str | os.PathLike)
    return callable(value) or not data
