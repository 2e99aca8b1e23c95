"""Settings that were given, but cannot have an effect. They get a warning, and the run goes on."""

from collections.abc import Collection
from typing import Any, cast

from flower_ota.settings.conditions import HOLDS
from flower_ota.settings.declaration import FIELDS, Method, Settings
from flower_ota.settings.parsing import flag
from flower_ota.settings.presets import strategy_defaults, task_defaults


def needs_of(name: str) -> tuple[str, ...]:
    """Return the conditions that a setting's declaration names."""
    return cast("dict[str, Any]", FIELDS[name].json_schema_extra)["needs"]


def lacking(method: Method, name: str) -> list[str]:
    """Return those of a setting's conditions that do not hold."""
    return [need for need in needs_of(name) if not HOLDS[need](method)]


def idle_settings(method: Method) -> dict[str, str]:
    """Map each setting without an effect to the first condition that it lacks.

    A setting at its default, or at that of the task or the preset, does not count as given. A
    stored settings file lists all of those.

    Examples
    --------
    >>> idle_settings(Settings(local_epochs=5, alpha=0.1, partition="dirichlet"))
    {'local_epochs': 'unit = device'}
    """
    values = dict(method)
    is_run = isinstance(method, Settings)
    defaults = task_defaults(values) if is_run else strategy_defaults(values)
    derived = values.get("from_data", ())
    found = {}
    for name, value in values.items():
        if value in (FIELDS[name].default, defaults.get(name)) or flag(name) in derived:
            continue
        if needs := lacking(method, name):
            found[name] = needs[0]
    return found


def idle_warnings(method: Method, read_elsewhere: Collection[str] = ()) -> list[str]:
    """Warn of each idle setting, except those that the user's own code may have read."""
    return [
        idle_warning(name, need)
        for name, need in idle_settings(method).items()
        if name not in read_elsewhere
    ]


def idle_warning(name: str, need: str) -> str:
    """Say that a setting has no effect, and what it lacks."""
    return f"{flag(name)} has no effect, since it needs {need}. Change that, or leave it out."
