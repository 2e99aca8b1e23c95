"""A release's table of cases, and the files that hold what it gave."""

import contextlib
import json
import math
import shutil
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from tests.released import commands

_PROSE = {"guarantee", "warning", "caveats", "note", "versions", "findings", "stopped"}


@dataclass(frozen=True)
class Release:
    """One release, named after its commit.

    Each of its `cases` returns plain data. One whose name begins with "stored" finds a copy of the
    files that `store` once left in the working directory.
    """

    commit: str
    cases: Mapping[str, Callable[[], object]]
    store: Callable[[], None]

    @property
    def numbers(self):
        return Path(__file__).parent / "data" / self.commit / "numbers.jsonl"

    @property
    def stored(self):
        return self.numbers.with_name("stored")

    def recorded(self):
        lines = self.numbers.read_text("utf-8").splitlines() if self.numbers.exists() else []
        return dict(map(json.loads, lines))

    def outcome(self, name):
        """Run one case."""
        with workplace() as folder:
            if name.startswith("stored"):
                shutil.copytree(self.stored, folder, dirs_exist_ok=True)
            return _plain(self.cases[name]())


@contextlib.contextmanager
def workplace():
    """Work in a new folder with the inputs."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        commands.furnish()
        yield folder


def command_lines(name, function, common, lines, edit=str):
    """Make a case of each line of flags, which follows the `common` ones, after an `edit`."""
    return {f"{name} {x}".strip(): partial(function, edit(f"{common} {x}")) for x in lines}


def _plain(value):
    """Make JSON of a result. Of a sentence, which may be reworded, only the key is kept."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: "…" if key in _PROSE else _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return float(f"{value:.8g}") if math.isfinite(value) else str(value)
    return value
