"""From `--vary NAME=VALUES` to the settings of every point of a grid, all checked."""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.errors import InputError
from flower_ota.plugins import is_reference
from flower_ota.power.parts import Radio
from flower_ota.settings import Settings, flag, parse_settings
from flower_ota.settings.limits import MAX_TRIALS
from flower_ota.settings.parsing import accepts, overridden, setting_name, takes_reference
from flower_ota.studies import RUN_ONLY
from flower_ota.studies.objects import Objects, Own, radio_parts
from flower_ota.studies.table import Value
from flower_ota.tasks.builtin.images import load_writers, training_size
from flower_ota.tasks.builtin.ridge import Ridge
from flower_ota.tasks.builtin.sizes import IMAGE_TASKS
from flower_ota.tasks.split import split

MAX_POINTS = 10_000
Vary = Mapping[str, Iterable[Any] | str] | Sequence[str] | str
"""Each setting's values, as a list or as `--vary` writes them, or else `NAME=VALUES` texts."""
_NUMBER = r"[-+]?(?:\d+(?:\.\d+)?|\.\d+)(?:e[-+]?\d{1,2})?"
_RANGE = re.compile(rf"({_NUMBER})\.\.({_NUMBER})(?::({_NUMBER})|:log(\d{{1,9}}))?", re.IGNORECASE)
_ITEM = re.compile(r'\s*("[^"]*"|\[[^\]]*\]|[^,]*?)\s*(?:,|\Z)')


@dataclass(frozen=True)
class Point:
    """One place in the grid: its varied values as the table shows them, settings and objects."""

    labels: dict[str, Value]
    settings: Settings
    own: Own

    @property
    def references(self) -> dict[str, str]:
        """The settings that name a task or a part of the user's own."""
        texts = {name: value for name, value in self.settings if takes_reference(name) and value}
        return {name: text for name, text in texts.items() if is_reference(text)}


@dataclass(frozen=True)
class Grid:
    """Every combination of the `varied` values. The last setting changes fastest."""

    varied: dict[str, list[Value]]
    points: list[Point]
    trials: int
    tasks: dict = field(default_factory=dict, repr=False)  # where `load_task` keeps the latest

    def seeds(self, point: int) -> range:
        """Return the seeds of a point's trials."""
        first = self.points[point].settings.seed or 0
        return range(first, first + self.trials)

    @property
    def columns(self) -> list[str]:
        """The varied settings other than access and power. The first is the table's x."""
        return [name for name in self.varied if name not in ("access", "power")]


def check_trials(trials: int) -> None:
    """Refuse a number of trials that is out of range."""
    if not 1 <= trials <= MAX_TRIALS:
        raise InputError(f"trials must be from 1 to {MAX_TRIALS:,}, not {trials:,}.")


def make_grid(
    given: Mapping[str, Any], vary: Vary, trials: int, objects: Objects | None = None
) -> Grid:
    """Build and check a grid. A varied setting overrides its value in `given`.

    `objects` holds those that are already named in `given`.
    """
    check_trials(trials)
    objects = objects or Objects()
    base = objects.clean(given)
    if base.get("ledger"):
        raise InputError("a sweep is an experiment, and cannot draw on a ledger. Leave it out.")
    base = {name: value for name, value in base.items() if name not in RUN_ONLY}
    axes = _axes(vary, objects)
    grid = Grid({flag(name): list(values) for name, values in axes.items()}, [], trials)
    check = _Checker(grid)
    for chosen in itertools.product(*axes.values()):
        labels = dict(zip(map(flag, axes), chosen, strict=True))
        here = overridden(base, {name: axes[name][labels[flag(name)]] for name in axes})
        try:
            settings = parse_settings(here | {"seed": here.get("seed") or 0})
            check(settings, own := objects.among(here))
        except InputError as error:
            where = ", ".join(f"{name} = {label}" for name, label in labels.items())
            raise InputError(f"at {where}: {error}" if where else str(error)) from error.__cause__
        grid.points.append(Point(labels, settings, own))
    return grid


def _axes(vary: Vary, objects: Objects) -> dict[str, dict[Value, Any]]:
    if isinstance(vary, Mapping) and all(isinstance(key, str) for key in vary):
        found = [_axis(key, values, objects) for key, values in vary.items()]
    elif isinstance(vary, Sequence) and all(isinstance(text, str) for text in vary):
        found = [parse_vary(text) for text in ([vary] if isinstance(vary, str) else vary)]
    else:
        raise InputError("vary has to map settings to values, as in {'epsilon': [1, 5, 20]}.")
    axes: dict[str, dict[Value, Any]] = {}
    for name, values in found:
        if axes.setdefault(name, values) is not values:
            raise InputError(f"{flag(name)} is varied twice. List its values in one --vary.")
    if (count := math.prod(map(len, axes.values()))) > MAX_POINTS:
        raise InputError(
            f"the grid has {count:,} points, but may have at most {MAX_POINTS:,}. Vary less."
        )
    return axes


def parse_vary(text: str) -> tuple[str, dict[Value, Any]]:
    """Return the setting that `NAME=VALUES` names, and its values under their labels.

    Examples
    --------
    >>> list(parse_vary("snr-db=-10..10:10,25.5")[1]), list(parse_vary("clip=1..100:log3")[1])
    ([-10, 0, 10, 25.5], [1, 10, 100])
    """
    key, _, listed = text.partition("=")
    if not listed.strip():
        raise InputError(f"--vary {text}: expected NAME=VALUES, such as epsilon=1,5,20.")
    return _axis(key, listed, Objects())


def _axis(key: str, listed: Any, objects: Objects) -> tuple[str, dict[Value, Any]]:
    name = setting_name(key)
    if name in RUN_ONLY:
        raise InputError(f"{flag(name)} has no effect on a sweep's trials. Vary another setting.")
    values: dict[Value, Any] = {}
    for written in itertools.islice(_items(name, listed), MAX_POINTS + 1):
        value = objects.clean({name: written})[name]
        label = _label(value, written)
        if label in values:
            raise InputError(f"--vary {flag(name)} has {label} twice. Give each value once.")
        values[label] = value
    if not values:
        raise InputError(f"vary: {flag(name)} has no values. Give at least one.")
    return name, values


def _items(name: str, listed: Any) -> Iterator[Any]:
    """Yield the values in a list, or in a text of values and ranges."""
    if isinstance(listed, str):
        for item in _ITEM.findall(listed.strip())[:-1]:
            if not item.strip('"'):
                raise InputError(
                    f"--vary {flag(name)}={listed}: a value is empty. Remove the extra comma."
                )
            yield from _expand(name, item)
    elif np.iterable(listed) and not isinstance(listed, Mapping | bytes):
        yield from (item.tolist() if hasattr(item, "tolist") else item for item in listed)
    else:
        raise InputError(f"vary: {flag(name)} needs a list of values, not {listed!r:.80}.")


def _expand(name: str, item: str) -> Iterator[str]:
    """Yield the values of a range, or else the item itself."""
    if ".." not in item or not (accepts(name, float) or accepts(name, int)):
        yield item.strip('"')
        return
    wrong = f"--vary {flag(name)}={item}:"
    if not (match := _RANGE.fullmatch(item)):
        raise InputError(f"{wrong} write a range as 1..10, 0..40:5 (a step) or 1..100:log9.")
    start, stop, step = Decimal(match[1]), Decimal(match[2]), Decimal(match[3] or 1)
    if match[4] and (min(start, stop) <= 0 or int(match[4]) < 2):
        raise InputError(f"{wrong} a logarithmic range needs ends above 0 and at least 2 values.")
    if stop < start or step <= 0:
        raise InputError(f"{wrong} put the lower end first, and give a step above 0.")
    count = int(match[4] or (stop - start) / step + 1)
    if count > MAX_POINTS:
        raise InputError(f"{wrong} a grid may have at most {MAX_POINTS:,} points. Give fewer.")
    if match[4]:
        spaced = np.geomspace(float(start), float(stop), count)
        yield from dict.fromkeys(f"{x:.0f}" if accepts(name, int) else f"{x:.6g}" for x in spaced)
    else:
        yield from (f"{start + place * step:f}" for place in range(count))


def _label(value: Any, written: Any = "") -> Value:
    if isinstance(value, tuple):
        return f"[{', '.join(str(_label(item)) for item in value)}]"
    if isinstance(value, Path):
        return str(written).encode(errors="backslashreplace").decode()
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return int(value) if isinstance(value, float) and value.is_integer() else value


class _Checker:
    """Finds what would stop a point's trials: its files, its own parts and its partition."""

    def __init__(self, grid: Grid) -> None:
        self._grid, self._labels = grid, cache(self._load_labels)

    def __call__(self, settings: Settings, own: Own) -> None:
        if (settings.seed or 0) + self._grid.trials > 2**63:
            raise InputError("seed + trials must be at most 2^63. Lower the seed.")
        Radio.of(settings, **radio_parts(own)).check(settings.rounds, settings.devices)
        if settings.task == "ridge":
            Ridge(settings)
        elif settings.task in IMAGE_TASKS:
            labels = self._labels(settings.task, settings.data_dir)
            if settings.partition == "by-writer":
                labels = load_writers(settings.data_dir, labels)
            split(labels[: training_size(len(labels), settings.validation)], settings)
        else:
            from flower_ota.tasks.catalog import load_task

            load_task(settings, own.get("task"), self._grid.tasks)

    @staticmethod
    def _load_labels(task: str, data_dir: Path | None) -> np.ndarray:
        from flower_ota.tasks.builtin.images import load_images

        return load_images(task, data_dir).train_labels
