"""Settings files: flat TOML with the names of the flags."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from flower_ota.errors import InputError
from flower_ota.settings.declaration import Method, Settings
from flower_ota.settings.parsing import clean, flag
from flower_ota.settings.text import printable, read_text

VERSION = 1


def read_settings(path: Path) -> dict[str, Any]:
    """Return the values in a file. Paths in it are relative to the file."""
    try:
        given = tomllib.loads(read_text(path, guess=True))
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(path, error)) from None
    if not str(given).isascii():
        read_text(path)  # a guessed code page will do for comments, but not for a path
    if not given:
        raise InputError(f"{path} holds no settings. Add some, or leave the file out.")
    version = given.pop("version", VERSION)
    if version != VERSION:
        raise InputError(
            f"{path}: version = {version!r}, but this flower-ota reads version {VERSION}. "
            "Upgrade flower-ota."
        )
    try:
        for key, value in given.items():
            if isinstance(value, dict):
                raise InputError(f"[{key}] is a table, but settings are flat. Remove that line.")
        values = clean(given)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for name, written in zip(values, given.values(), strict=True):
        if isinstance(values[name], Path):
            values[name] = (path.parent / Path(written.strip()).expanduser()).absolute()
    return values


def plain(settings: Method) -> dict[str, Any]:
    """Return the values that repeat a run, as TOML and JSON can hold them."""
    derived = settings.from_data if isinstance(settings, Settings) else ()

    def simple(value: Any) -> Any:
        if isinstance(value, tuple):
            return [simple(item) for item in value]
        if value is None or isinstance(value, Path) or value == float("inf"):
            return "none" if value is None else str(value)
        return value

    values = {flag(name): simple(value) for name, value in settings}
    return {key: value for key, value in values.items() if key not in ("out", *derived)}


def check_storable(values: Mapping[str, Any]) -> None:
    """Refuse a path whose name is no Unicode, which neither TOML nor Flower's config can hold."""
    for key, value in values.items():
        if isinstance(value, str) and printable(value) != value:
            raise InputError(
                f"{key} = {printable(value)}: this name is not UTF-8, so it cannot be stored with "
                "the run's settings. Rename the file or its folder."
            )


def settings_text(settings: Method) -> str:
    """Return the text of a file that repeats a run."""
    return tomli_w.dumps({"version": VERSION} | plain(settings))


def _syntax_message(path: Path, error: tomllib.TOMLDecodeError) -> str:
    message, lines = str(error), read_text(path, guess=True).splitlines()
    number = message.partition("at line ")[2].partition(",")[0]
    line = lines[int(number) - 1] if number.isdigit() and int(number) <= len(lines) else lines[-1]
    return (
        f"{path}: not valid TOML: {message}, in `{line.strip()[:80]}`. Write each setting once, as "
        "key = value, with straight quotes around words and a point in decimals."
    )
