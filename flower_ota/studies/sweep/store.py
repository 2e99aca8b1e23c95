"""The finished trials of a sweep, and the folder that keeps them."""

import itertools
import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from flower_ota.errors import InputError
from flower_ota.plugins import OBJECT, is_reference
from flower_ota.storage.disk import check_format, lock, to_json, write_text, writing
from flower_ota.studies.sweep.grid import Grid
from flower_ota.studies.sweep.manifest import (
    FORMAT,
    VERSION,
    Manifest,
    describe,
    difference,
    same_release,
    source_digests,
)
from flower_ota.studies.trials import Batch, run_trials

MANIFEST, LOCK = "sweep.json", ".lock"
_ROUNDING = 1e-3
"""How far another order of float32 sums may move a metric over a run."""

_as_begun: dict[tuple[Path, str], str] = {}
"""By folder, from the digest of an object as its trials left it to the one it began with.

A cache that the trials filled is no change: a sweep that was not interrupted would have met it too.
"""


class Store:
    """Holds batches of trials in memory. They may begin and end at any seed."""

    def __init__(self) -> None:
        self._batches: dict[int, list[tuple[range, Batch]]] = defaultdict(list)
        self._done: dict[int, set[int]] = defaultdict(set)

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Make the store ready for the length of the block."""
        yield

    def add(self, point: int, seeds: range, batch: Batch) -> None:
        """Keep a batch of trials that were missing."""
        self._batches[point].append((seeds, batch))
        self._done[point].update(seeds)

    def missing(self, point: int, seeds: range) -> Iterator[range]:
        """Yield the stretches of these seeds that have no trial yet."""
        for done, group in itertools.groupby(seeds, self._done[point].__contains__):
            if not done:
                stretch = list(group)
                yield range(stretch[0], stretch[-1] + 1)

    def metrics(self, point: int) -> Batch:
        """Return a point's trials in the order of their seeds, with NaN for a missing metric."""
        parts = sorted(self._batches[point], key=lambda part: part[0].start)
        return {
            name: np.concatenate([batch.get(name, [math.nan] * len(at)) for at, batch in parts])
            for name in dict.fromkeys(name for _, batch in parts for name in batch)
        }


class FolderStore(Store):
    """Also keeps each batch in a file, which is written whole or not at all."""

    def __init__(self, folder: Path, grid: Grid) -> None:
        super().__init__()
        self._folder, self._grid, self._manifest = folder, grid, describe(grid)
        files = self._manifest["files"]
        files |= {name: _as_begun.get((folder.resolve(), x), x) for name, x in files.items()}

    @contextmanager
    def opened(self) -> Iterator[None]:
        """Take the folder, if it is empty or holds this same sweep, and read its trials."""
        self._check()  # first without the lock, whose file must not land among others' files
        held = lock(self._folder / LOCK, self._folder)
        try:
            found = self._check()
            for path in sorted(self._folder.glob("trials/*.json")):
                self._read(path)
            if found and not same_release(found, self._manifest):
                self._check_repeatable()
            try:
                yield
            finally:
                self._note_drift()
        finally:
            held.release()

    def _note_drift(self) -> None:
        with suppress(InputError, OSError):
            for name, digest in source_digests(self._grid).items():
                if name.startswith(f"{OBJECT}:"):
                    _as_begun[self._folder.resolve(), digest] = self._manifest["files"][name]

    def add(self, point: int, seeds: range, batch: Batch) -> None:
        """Keep a batch. Only the first claims the folder, so a false start leaves it free."""
        path = self._folder / "trials" / f"{point}-{seeds[0]}-{seeds[-1]}.json"
        if not (self._folder / MANIFEST).exists():
            write_text(self._folder / MANIFEST, to_json(self._manifest, indent=2))
        with writing(path.parent):
            path.parent.mkdir(exist_ok=True)
        stored = {
            name: [x if math.isfinite(x) else str(x) for x in values.tolist()]
            for name, values in batch.items()
        }
        write_text(path, json.dumps(stored))
        super().add(point, seeds, batch)

    def _read(self, path: Path) -> None:
        """Take a file's trials, unless it is damaged, is not of this grid, or repeats some."""
        if not (name := re.fullmatch(r"(\d+)-(\d+)-(\d+)", path.stem)):
            return
        point, seeds = int(name[1]), range(int(name[2]), int(name[3]) + 1)
        if not (seeds and point < len(self._grid.points)):
            return
        wanted = self._grid.seeds(point)
        if seeds[0] not in wanted or seeds[-1] not in wanted or self._done[point] & set(seeds):
            return
        try:
            stored = json.loads(path.read_bytes())
            batch = {name: np.array(values, float) for name, values in stored.items()}
        except (ValueError, TypeError, AttributeError):
            return
        if {values.shape for values in batch.values()} == {(len(seeds),)}:
            super().add(point, seeds, batch)

    def _check_repeatable(self) -> None:
        """Repeat one trial of each task of the user's: a release may have corrected its results."""
        points = self._grid.points
        own = {points[at].settings.task: at for at, done in self._done.items() if done}
        for task, at in own.items():
            if not is_reference(task):
                continue
            (seeds, stored), point = self._batches[at][0], points[at]
            again = run_trials(point.settings, seeds[:1], point.own, self._grid.tasks)
            for name in (name for name in stored if name in again):
                slack = _ROUNDING * (name == "test_error")  # which moves in steps
                if not np.allclose(again[name], stored[name][0], _ROUNDING, slack, equal_nan=True):
                    raise InputError(
                        f"{self._folder} was begun by another release, and a trial of {task} now "
                        f"gives {name} = {again[name][0]:.5g}, not {stored[name][0]:.5g}. Give a "
                        "new folder as --out."
                    )

    def _check(self) -> Manifest | None:
        """Return the stored manifest, if there is one. Refuse that of another sweep."""
        folder, path = self._folder, self._folder / MANIFEST
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder} is a file. Give a folder as --out.")
        names = {entry.name for entry in folder.glob("*")} - {LOCK, f".{MANIFEST}.partial"}
        if not names:
            return None
        if not path.is_file():
            raise InputError(f"{folder} holds files, but no sweep. Give a new folder as --out.")
        try:
            found = json.loads(path.read_bytes())
        except ValueError:
            found = None
        check_format(path, found, FORMAT, VERSION)
        try:
            reason = difference(found, self._manifest, self._grid)
        except (KeyError, TypeError, ValueError):
            raise InputError(f"{path} is damaged. Restore it, or give a new --out.") from None
        if reason:
            raise InputError(
                f"{folder} holds a different sweep: {reason}. Repeat its command to continue it, "
                "or give a new folder as --out."
            )
        return found
