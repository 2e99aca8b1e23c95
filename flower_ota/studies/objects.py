"""Objects from Python, in the settings that take `module:name`, and arrays in `trace`.

Settings hold only names, so that they can be stored and compared. The objects travel beside them
in a mapping from setting to object, called `own`.
"""

import functools
import itertools
import re
import sys
from collections.abc import Mapping
from typing import Any

from flower_ota.plugins import OBJECT, is_array, is_object, is_reference, load, named_array
from flower_ota.settings.parsing import clean, setting_name, takes_reference

Own = Mapping[str, Any]


class Objects:
    """Gives the objects of one call their names. No two get the same."""

    def __init__(self) -> None:
        self.by_name: dict[str, Any] = {}

    def clean(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Check each value as `settings.parsing.clean` does, and put names in place of objects."""
        keys = sorted(given)  # so that no name depends on the order of the keywords
        return clean({key: self._named(setting_name(key), given[key]) for key in keys})

    def among(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the objects that these clean values name, by setting."""
        named = {name: value for name, value in values.items() if isinstance(value, str)}
        return {name: self.by_name[text] for name, text in named.items() if text in self.by_name}

    def _named(self, setting: str, thing: Any) -> Any:
        if is_array(setting, thing):
            name, array = named_array(thing)
            self.by_name[name] = array
            return name
        if takes_reference(setting) and isinstance(thing, str) and thing.startswith("__main__:"):
            thing = load(thing, setting)  # no other process could import it
        if not (takes_reference(setting) and is_object(thing)):
            return thing
        first = _reference(thing)
        names = itertools.chain([first], (f"{first}_{count}" for count in itertools.count(2)))
        return next(name for name in names if self.by_name.setdefault(name, thing) is thing)


def radio_parts(own: Own | None) -> dict[str, Any]:
    """Return the objects that `Radio.of` takes: all but the task."""
    return {name: part for name, part in (own or {}).items() if name != "task"}


def _reference(thing: Any) -> str:
    """Return `module:name` if importing that gives this very object, and else `python:name`."""
    named = thing.func if isinstance(thing, functools.partial) else thing
    name = str(getattr(named, "__name__", type(named).__name__))
    module = str(getattr(thing, "__module__", ""))
    found = module != "__main__" and getattr(sys.modules.get(module), name, None) is thing
    if found and is_reference(f"{module}:{name}"):
        return f"{module}:{name}"
    word = re.sub(r"\W+", "_", name).strip("_")
    return f"{OBJECT}:{word or 'object'}"
