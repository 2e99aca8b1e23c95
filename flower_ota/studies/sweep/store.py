"""A sweep's folder: what the sweep is, and the trials that are finished."""

import hashlib
import json
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.errors import InputError
from flower_ota.settings.files import plain
from flower_ota.storage.disk import check_format, lock, to_json, write_text, writing
from flower_ota.studies.sweep.grid import Grid

FORMAT, VERSION = "flower-ota sweep", 1
MANIFEST, LOCK = "sweep.json", ".lock"


class Store:
    """Keeps batches of trials, each in a file that is written whole or not at all."""

    def __init__(self, folder: Path, grid: Grid) -> None:
        self._folder, self._manifest = folder, _describe(grid)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Take the folder, if it is empty or holds this same sweep."""
        self._check()  # first without the lock, whose file must not land among others' files
        held = lock(self._folder / LOCK, self._folder)
        try:
            self._check()
            yield
        finally:
            held.release()

    def load(self, point: int, seeds: range) -> dict[str, np.ndarray] | None:
        """Return a batch's metrics, or None if it is missing or damaged and has to be run."""
        try:
            stored = json.loads(self._path(point, seeds).read_bytes())
            batch = {name: np.array(values, float) for name, values in stored.items()}
        except (FileNotFoundError, ValueError, TypeError, AttributeError):
            return None
        return batch if {values.shape for values in batch.values()} == {(len(seeds),)} else None

    def save(self, point: int, seeds: range, batch: dict[str, np.ndarray]) -> None:
        """Keep a batch. Only the first claims the folder, so a false start leaves it free."""
        path = self._path(point, seeds)
        if not (self._folder / MANIFEST).exists():
            write_text(self._folder / MANIFEST, to_json(self._manifest, indent=2))
        with writing(path.parent):
            path.parent.mkdir(exist_ok=True)
        stored = {
            name: [x if math.isfinite(x) else str(x) for x in values.tolist()]
            for name, values in batch.items()
        }
        write_text(path, json.dumps(stored))

    def _path(self, point: int, seeds: range) -> Path:
        return self._folder / "trials" / f"{point}-{seeds[0]}-{seeds[-1]}.json"

    def _check(self) -> None:
        folder, path = self._folder, self._folder / MANIFEST
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Give a folder as --out.")
        names = {entry.name for entry in folder.glob("*")} - {LOCK, f".{MANIFEST}.partial"}
        if not names:
            return
        if not path.is_file():
            raise InputError(f"{folder} holds files, but no sweep. Give a new folder as --out.")
        try:
            found = json.loads(path.read_bytes())
        except ValueError:
            found = None
        check_format(path, found, FORMAT, VERSION)
        if difference := _difference(found, self._manifest):
            raise InputError(
                f"{folder} holds a different sweep: {difference}. Repeat its command to continue "
                "it, or give a new folder as --out."
            )


def _describe(grid: Grid) -> dict[str, Any]:
    """Return all that decides the results, short of the images and of what users' code imports."""
    points = [plain(point.settings) for point in grid.points]
    files = {}
    for settings in points:
        if settings["trace"] != "none":
            files[settings["trace"]] = settings["trace"]
        for name in ("task", "power", "fading", "uplink"):
            module, own, _ = settings[name].partition(":")
            if own and (source := getattr(sys.modules.get(module), "__file__", None)):
                files[module] = source
    return {
        "format": FORMAT,
        "version": VERSION,
        "flower-ota": version("flower-ota"),
        "trials": grid.trials,
        "vary": [[name, list(map(str, values))] for name, values in grid.varied.items()],
        "settings": points[0],
        "files": {name: _digest(Path(path).read_bytes()) for name, path in files.items()},
        "grid": _digest(json.dumps(points, sort_keys=True).encode()),
    }


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _difference(found: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    for key, value in wanted.items():
        stored = found.get(key)
        if stored == value:
            continue
        if key == "files" and isinstance(stored, dict):
            changed = (name for name in value | stored if stored.get(name) != value.get(name))
            return f"{', '.join(changed)} has changed since"
        if key == "settings" and isinstance(stored, dict):
            return _difference(stored, value) or "it has other settings"
        if key in ("vary", "grid"):
            return f"it has another grid (see {MANIFEST})"
        return f"it has {key} = {stored}, not {value}"
    return None
