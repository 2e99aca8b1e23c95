"""Settings as Flower's run config, which holds only numbers, booleans and text."""

from collections.abc import Mapping
from pathlib import Path

from flower_ota.errors import InputError
from flower_ota.settings.declaration import FIELDS, Settings
from flower_ota.settings.files import check_storable, plain
from flower_ota.settings.parsing import accepts, flag, parse_settings, setting_name

Value = bool | int | float | str

KEYS = (*(flag(name) for name in FIELDS if name != "engine"), "resume")
"""What an app has to declare in its pyproject.toml, each as "" for "not given"."""


def from_run_config(config: Mapping[str, Value]) -> tuple[Settings, bool]:
    """Return the settings, and whether to resume."""
    given = {key: value for key, value in config.items() if value != ""}
    resume = str(given.pop("resume", False)).lower() == "true"
    for key, value in given.items():
        path = Path(str(value)).expanduser()
        if accepts(setting_name(key), Path) and value != "none" and not path.is_absolute():
            raise InputError(
                f"{key} = {value}: give an absolute path. Flower runs the app in another folder."
            )
    settings = parse_settings(given)
    if resume and not settings.out:
        raise InputError("resume = true needs out, the folder of the run.")
    return settings, resume


def to_run_config(settings: Settings, resume: bool) -> dict[str, Value]:
    """Return the run config from which `from_run_config` gets the same settings."""
    config: dict[str, Value] = {"out": str(settings.out or "none"), "resume": resume}
    for key, value in plain(settings).items():
        listed = isinstance(value, list)
        config[key] = f"[{','.join(map(str, value))}]" if listed else value
    check_storable(config)
    return config
