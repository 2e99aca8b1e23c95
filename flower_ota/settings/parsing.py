"""From values as people write them to valid settings, or to an error that names the fix."""

import difflib
import types
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import numpy as np
from pydantic import TypeAdapter, ValidationError

from flower_ota.errors import InputError
from flower_ota.settings.conflicts import conflicts
from flower_ota.settings.declaration import FIELDS, ArrayName, Method, Reference, Settings
from flower_ota.settings.limits import MAX_BLOCKS
from flower_ota.settings.presets import Model, strategy_defaults, task_defaults

_LENGTHS = {"blocks", "rounds"}
_WORDS_FOR = {
    "rounds": "num_rounds n_rounds num_server_rounds epochs steps iterations",
    "devices": "clients num_clients n_clients nodes num_nodes num_supernodes users num_users",
    "learning_rate": "lr eta step_size server_lr",
    "local_learning_rate": "local_lr client_lr",
    "epsilon": "eps target_epsilon budget noise_multiplier",
    "delta": "target_delta",
    "clip": "max_grad_norm clip_norm clipping_norm l2_norm_clip",
    "batch_fraction": "batch_size sample_rate sampling_rate",
    "fraction_train": "fraction_fit participation",
    "regularization": "weight_decay l2",
    "task": "dataset",
    "data_dir": "data data_path root",
    "out": "output output_dir out_dir save",
    "snr_db": "snr",
    "fading": "channel",
    "accelerator": "gpu cuda",
}
USUAL_WORDS = {word: name for name, words in _WORDS_FOR.items() for word in words.split()}
"""What other tools call a setting, or use in its place."""


def flag(name: str) -> str:
    """Spell a setting as flags and files do."""
    return name.replace("_", "-")


def parse_method(given: Mapping[str, Any], rounds: int | None = None) -> Method:
    """Validate the keywords of `FedOTA`. Its preset uses mini-batches only if it knows `rounds`."""
    values = clean(given, Method)
    return _build(Method, strategy_defaults(values, rounds) | values)


def parse_settings(given: Mapping[str, Any]) -> Settings:
    """Validate a run's settings, and fill in the defaults of its task and preset."""
    values = clean(given, Settings)
    if (rounds := values.pop("rounds", None)) is not None:
        each = _blocks_per_round(values)
        if rounds * each > MAX_BLOCKS:
            raise InputError(
                f"rounds = {rounds:,} takes {rounds * each:,} blocks, at {each:,} a round, and a "
                f"run has at most {MAX_BLOCKS:,}. Lower rounds to {MAX_BLOCKS // each:,} or fewer."
            )
        values["blocks"] = rounds * each
    merged = task_defaults(values) | values
    derived = merged.get("from_data", ())
    merged["from_data"] = tuple(key for key in derived if key.replace("-", "_") not in values)
    return _build(Settings, merged)


def _blocks_per_round(values: Mapping[str, Any]) -> int:
    return Settings.model_construct(**task_defaults(values) | dict(values)).blocks_per_round


def overridden(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return clean `values` with clean `changes`. Either of `blocks` and `rounds` replaces both."""
    replaced = _LENGTHS if _LENGTHS & changes.keys() else set()
    return {name: x for name, x in values.items() if name not in replaced} | dict(changes)


def clean(given: Mapping[str, Any], model: type[Method] = Settings) -> dict[str, Any]:
    """Check each value on its own, and return them typed, under their Python names."""
    values: dict[str, Any] = {}
    for key, value in given.items():
        name = setting_name(key, model)
        if name in values:
            raise InputError(f"{flag(name)} is given twice, in two spellings. Keep one.")
        values[name] = _value(name, value)
    if values.get("rounds") and "blocks" in values:
        raise InputError("rounds and blocks both set the length of the run. Give only one.")
    return values


def setting_name(key: str, model: type[Method] = Settings) -> str:
    """Return the Python name of the setting that `key` spells."""
    name = key.strip().lower().replace("-", "_")
    known = FIELDS if model is Settings else model.model_fields
    if name in known:
        return name
    spell = flag if model is Settings else str
    meant = USUAL_WORDS.get(name) or next(iter(difflib.get_close_matches(name, known, n=1)), None)
    if "rounds" in (name, meant) and model is Method:
        hint = "Pass num_rounds, to start() or to the legacy FedOTA."
    elif meant in known:
        hint = f"Did you mean '{spell(str(meant))}'?"
    else:
        hint = "See `flower-ota run --help-all`."
    raise InputError(f"unknown setting '{key}'. {hint}")


def choices(name: str) -> list[str]:
    """List the words that a setting takes."""
    return [part for part in _parts(FIELDS[name].annotation) if type(part) is str]


def accepts(name: str, kind: object) -> bool:
    """Tell whether a setting takes values of a type, such as `tuple`, `Path` or `NoneType`."""
    return kind in _parts(FIELDS[name].annotation)


def takes_reference(name: str) -> bool:
    """Tell whether a setting takes `package.module:name`, and so an object from Python."""
    return accepts(name, Reference)


def _parts(annotation: Any) -> Iterator[Any]:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if annotation in (Reference, ArrayName):
        yield annotation
    elif origin is Literal:
        yield from arguments
    elif origin in (Union, types.UnionType):
        for argument in arguments:
            yield from _parts(argument)
    elif origin in (Annotated, tuple):
        yield origin
        yield from _parts(arguments[0])
    else:
        yield annotation


@cache
def _adapter(name: str) -> TypeAdapter[Any]:
    return TypeAdapter(FIELDS[name].rebuild_annotation())


def _value(name: str, given: Any) -> Any:
    value = given.tolist() if isinstance(given, np.ndarray | np.generic) else given
    if isinstance(value, str):
        value = _from_text(name, value)
    items = value if isinstance(value, list | tuple) else [value]
    try:
        if not accepts(name, bool) and any(isinstance(item, bool) for item in items):
            raise InputError(f"{flag(name)} = {given!r}: expected {_expected(name)}.")
        value = _adapter(name).validate_python(value)
    except ValidationError as error:
        limits = [e for e in error.errors() if e["type"].startswith(("greater", "less"))]
        cause = f"expected {_expected(name)}"
        if limits:
            (bound, limit), *_ = limits[0]["ctx"].items()
            words = {"gt": "greater than", "ge": "at least", "lt": "less than", "le": "at most"}
            cause = f"it must be a number that is {words[bound]} {limit:,.12g}"
        shown = given if isinstance(given, str) and given.strip() else repr(given)
        raise InputError(f"{flag(name)} = {shown[:80]}: {cause}.") from None
    return value.expanduser().absolute() if isinstance(value, Path) else value


def _from_text(name: str, text: str) -> Any:
    text = text.strip()
    word = text.lower().replace("_", "-")
    if name == "from_data":
        return [
            part.strip() for part in word.strip("[]").split(",") if part.strip() not in ("", "none")
        ]
    if word in choices(name):
        return word
    if word in ("none", "") and accepts(name, types.NoneType):
        return None
    if accepts(name, tuple) and ("," in text or text.startswith("[")):
        return [part.strip() for part in text.strip("[]").split(",")]
    return text


def _expected(name: str) -> str:
    kinds = {
        float: "a number",
        int: "a whole number",
        bool: "true or false",
        Path: "a path",
        str: "a text",
        Reference: "package.module:name",
        tuple: "a list",
    }
    return " or ".join([*choices(name), *(text for t, text in kinds.items() if accepts(name, t))])


def _build(model: type[Model], values: dict[str, Any]) -> Model:
    try:
        settings = model(**values)
    except ValidationError as error:  # a default that follows from other settings is out of range
        first = error.errors()[0]
        raise InputError(f"{flag(str(first['loc'][0]))}: {first['msg']}.") from None
    if reason := next(conflicts(settings), None):
        raise InputError(f"{reason}.")
    return settings
