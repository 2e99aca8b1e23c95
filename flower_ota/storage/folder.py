"""A run's folder: settings, checkpoint, per-round metrics, model and summary."""

import json
import os
import platform
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota import __version__
from flower_ota.errors import InputError, command
from flower_ota.storage import disk

VERSION, CHECKPOINT_VERSION = 1, 4
SETTINGS, LEDGER, CHECKPOINT = "settings.toml", "ledger.json", "checkpoint.npz"
METRICS, MODEL, SUMMARY = "metrics.jsonl", "model.npz", "summary.json"
_INDENTED_DEVICES = 1000  # beyond that nobody reads the file, and indenting takes seconds
_FILES = (SETTINGS, LEDGER, CHECKPOINT, METRICS, MODEL, SUMMARY)


@dataclass(frozen=True)
class Checkpoint:
    """A run after a whole round: JSON values, the model, and the edge server's state."""

    facts: dict[str, Any]
    model: dict[str, np.ndarray]
    state: dict[str, np.ndarray]


def versions() -> dict[str, str]:
    """Return the versions of what decides a run's numbers."""
    found = {"python": platform.python_version(), "flower-ota": __version__}
    for package in ("flwr", "torch", "numpy", "scipy"):
        try:
            found[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            found[package] = "not installed"
    return found


def check_unused(path: Path) -> None:
    """Refuse to start a new run where that would overwrite something."""
    if path.exists() and not path.is_dir():
        raise InputError(f"out: {path} is a file. Name a folder.")
    if taken := [name for name in _FILES if (path / name).exists()]:
        raise InputError(
            f"{path} already holds a run ({taken[0]}). Choose another folder, or continue that "
            f"run with `{command('resume', path)}`, or with resume=True."
        )


def read_checkpoint(folder: Path) -> Checkpoint | None:
    """Load the checkpoint, if the run got as far as its first. Nothing is unpickled."""
    path = folder / CHECKPOINT
    if not path.exists():
        if any((folder / name).exists() for name in (METRICS, MODEL, SUMMARY)):
            raise InputError(f"{path} is missing. Restore it, or start a new run on this ledger.")
        return None
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as stored:
            facts = json.loads(stored["facts"].tobytes())
            disk.check_format(path, facts, "flower-ota checkpoint", CHECKPOINT_VERSION)
            model = {name: stored[f"model/{i}"] for i, name in enumerate(facts["names"])}
            state = {name: stored[f"state/{name}"] for name in facts["state"]}
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and NumPy have many ways to say this
        raise InputError(
            f"the checkpoint {path} is damaged ({error}). Restore it, or start a new run that "
            f"draws on the same ledger with --ledger."
        ) from None
    return Checkpoint(facts, model, state)


def read_metrics(folder: Path) -> list[dict[str, Any]]:
    """Return the whole lines of the metrics: one for round 0, and one for each round since."""
    path = folder / METRICS
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    try:
        return [json.loads(line) for line in lines]
    except ValueError:
        raise InputError(f"{path} is damaged: a line is not JSON. Restore it.") from None


def read_summary(folder: Path) -> dict[str, Any] | None:
    """Return the summary of a run that has ended, or None."""
    path = folder / SUMMARY
    if not path.exists():
        return None
    try:
        summary = json.loads(path.read_bytes())
    except ValueError:
        raise InputError(f"{path} is damaged. Resume the run to write it again.") from None
    disk.check_format(path, summary, "flower-ota summary", VERSION)
    return summary


class RunFolder:
    """Holds a folder for one run, until `close`."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = disk.lock(path / ".lock", path)

    def close(self) -> None:
        """Let other processes use the folder."""
        self._lock.release()

    def remove(self, *names: str) -> None:
        """Delete files of the run, in this order."""
        for name in names:
            with disk.writing(self.path / name):
                (self.path / name).unlink(missing_ok=True)

    def save_checkpoint(self, checkpoint: Checkpoint, version: int = CHECKPOINT_VERSION) -> None:
        """Replace the checkpoint atomically."""
        head = {"format": "flower-ota checkpoint", "version": version}
        index = {"names": list(checkpoint.model), "state": list(checkpoint.state)}
        facts = disk.to_json(head | index | checkpoint.facts).encode()
        arrays = {"facts": np.frombuffer(facts, np.uint8)}
        arrays |= {f"model/{i}": array for i, array in enumerate(checkpoint.model.values())}
        arrays |= {f"state/{name}": array for name, array in checkpoint.state.items()}
        self._save_arrays(CHECKPOINT, arrays)

    def append_metrics(self, metrics: Mapping[str, Any]) -> None:
        """Add a round's line."""
        with disk.writing(self.path / METRICS), open(self.path / METRICS, "ab") as file:
            file.write(disk.to_json(dict(metrics)).encode() + b"\n")
            file.flush()
            os.fsync(file.fileno())

    def rewind_metrics(self, last_round: int) -> list[dict[str, Any]]:
        """Drop what a crash left after the checkpoint's round, and return the rest."""
        kept = [line for line in read_metrics(self.path) if line["round"] <= last_round]
        disk.write_text(self.path / METRICS, "".join(f"{disk.to_json(line)}\n" for line in kept))
        return kept

    def save_result(self, model: Mapping[str, np.ndarray], summary: Mapping[str, Any]) -> None:
        """Write the final model, and then the summary, which marks the run as ended."""
        self._save_arrays(MODEL, model)
        head = {"format": "flower-ota summary", "version": VERSION}
        indent = 1 if len(summary.get("devices", ())) <= _INDENTED_DEVICES else None
        disk.write_text(self.path / SUMMARY, disk.to_json(head | dict(summary), indent))

    def _save_arrays(self, name: str, arrays: Mapping[str, np.ndarray]) -> None:
        # np.savez would take an array named "file" for its own argument.
        with disk.replacing(self.path / name) as file, zipfile.ZipFile(file, "w") as archive:
            for key, array in arrays.items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
