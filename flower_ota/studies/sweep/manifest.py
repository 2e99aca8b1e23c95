"""What a sweep is, and whether a stored one would give the same results."""

import hashlib
import json
import sys
from pathlib import Path
from typing import Any

from flower_ota import __version__
from flower_ota.errors import InputError
from flower_ota.plugins import OBJECT
from flower_ota.settings import Settings, flag
from flower_ota.settings.declaration import MOVABLE
from flower_ota.settings.files import plain
from flower_ota.studies.sweep.fingerprint import fingerprint
from flower_ota.studies.sweep.grid import Grid
from flower_ota.tasks.builtin.images import load_writers
from flower_ota.tasks.builtin.sizes import IMAGE_TASKS

FORMAT, VERSION = "flower-ota sweep", 1
Manifest = dict[str, Any]


def describe(grid: Grid) -> Manifest:
    """Return all that decides the results, short of what users' modules import and read."""
    points = [plain(point.settings) for point in grid.points]
    return {
        "format": FORMAT,
        "version": VERSION,
        "flower-ota": __version__,
        "trials": grid.trials,
        "vary": [[name, list(map(str, values))] for name, values in grid.varied.items()],
        "settings": points[0],
        "files": source_digests(grid),
        "images": _images(grid),
        "grid": _grid_digest(points),
    }


def difference(stored: Manifest, wanted: Manifest, grid: Grid) -> str | None:
    """Say why the stored trials are not those of `grid`, which `wanted` describes, if they are not.

    The stored digest covers the settings that its release had, with files where they were then.
    So the points are written as that release would have, after a check that this hides nothing.
    """
    if stored["trials"] != grid.trials:
        return f"it has trials = {stored['trials']}, not {grid.trials}"
    before, defaults = stored["settings"], plain(Settings.model_construct())
    known, idle = {*before, *before["from-data"]}, _idle(stored, wanted, grid)
    moved, points = _moved(stored["files"], wanted["files"]), []
    for point in (plain(point.settings) for point in grid.points):
        for key in point.keys() - known - idle:
            if point[key] != defaults[key]:
                return f"it has {key} = {defaults[key]}, not {point[key]}"
        point = {key: moved.get(str(value), value) for key, value in point.items() if key in known}
        points.append(point | {key: before[key] for key in idle & known})
    for key in before | points[0]:
        if before.get(key) != points[0].get(key):
            return f"it has {key} = {before.get(key)}, not {points[0].get(key)}"
    if stored["grid"] != _grid_digest(points):
        return "it has another grid (see sweep.json)"
    files = {moved.get(name, name): digest for name, digest in wanted["files"].items()}
    changed = [name for name, digest in files.items() if stored["files"].get(name) != digest]
    if changed:  # an earlier release may have digested the same code with its line numbers
        earlier = {moved.get(name, name): x for name, x in source_digests(grid, True).items()}
        changed = [name for name in changed if stored["files"].get(name) != earlier[name]]
    if stored.get("images", wanted["images"]) != wanted["images"]:
        changed.append("the image data")
    return f"{', '.join(changed)} has changed since" if changed else None


def same_release(stored: Manifest, wanted: Manifest) -> bool:
    """Tell whether this same flower-ota wrote the stored manifest, as far as that shows."""
    return stored.get("flower-ota") == wanted["flower-ota"] and stored.keys() == wanted.keys()


def _idle(stored: Manifest, wanted: Manifest, grid: Grid) -> set[str]:
    """Return the settings that say only where things are or run, and so decide no result."""
    tasks = {point.settings.task for point in grid.points}
    compared = {"ridge", *(IMAGE_TASKS if "images" in stored else ())}
    telling = {"trace"} if tasks <= compared else {"trace", "data-dir"}
    varied = {name for name, _ in (*stored["vary"], *wanted["vary"])}
    return set(map(flag, MOVABLE)) - telling - varied


def _moved(before: dict[str, str], now: dict[str, str]) -> dict[str, str]:
    """Map the new name of each file or object that was only moved or renamed to its old one."""
    pairs = zip(now, before, strict=False)  # both are in the order of their first use
    return {new: old for new, old in pairs if new not in before and now[new] == before[old]}


def source_digests(grid: Grid, with_lines: bool = False) -> dict[str, str]:
    """Digest each trace, each module that a setting names, and each object from Python."""
    sources: dict[str, Any] = {}
    for point in grid.points:
        if point.settings.trace:
            sources[str(point.settings.trace)] = point.own.get("trace", point.settings.trace)
        for name, reference in point.references.items():
            module = reference.partition(":")[0]
            source = getattr(sys.modules.get(module), "__file__", None)
            if name in point.own and (module == OBJECT or not source):
                sources[reference] = point.own[name]
            elif source:
                sources[module] = Path(source)
    return {name: _source_digest(name, source, with_lines) for name, source in sources.items()}


def _source_digest(name: str, source: Any, with_lines: bool) -> str:
    if isinstance(source, Path):
        return _digest(source.read_bytes())
    try:
        return fingerprint(source, with_lines=with_lines)
    except Exception as error:
        raise InputError(
            f"{name} cannot be compared with what a folder holds ({type(error).__name__}: "
            f"{error}). Define it in a module and pass 'module:name', or leave out `out`."
        ) from error


def _images(grid: Grid) -> list[str]:
    """Digest each set of images and of their writers, so that its folder may move."""
    places = dict.fromkeys((point.settings.task, point.settings.data_dir) for point in grid.points)
    images = [_images_digest(task, folder) for task, folder in places if task in IMAGE_TASKS]
    by_writer = (point for point in grid.points if point.settings.partition == "by-writer")
    folders = dict.fromkeys(point.settings.data_dir for point in by_writer)
    return images + [_digest(load_writers(folder).astype("<i8").tobytes()) for folder in folders]


def _images_digest(task: str, folder: Path | None) -> str:
    from flower_ota.tasks.builtin.images import load_images

    found = load_images(task, folder)
    arrays = found.train_images, found.train_labels, found.test_images, found.test_labels
    return _digest(b"".join(array.astype("uint8").tobytes() for array in arrays))


def _grid_digest(points: list[dict[str, Any]]) -> str:
    return _digest(json.dumps(points, sort_keys=True).encode())


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
