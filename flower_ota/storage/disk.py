"""Writes that survive a crash, and locks that end with their process."""

import json
import math
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from filelock import FileLock, Timeout

from flower_ota.errors import InputError, RunError

_PAUSES = [0.01 * 2**n for n in range(9)]  # five seconds in all


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failed write, such as on a full disk, as a `RunError`."""
    try:
        yield
    except OSError as error:
        raise RunError(
            f"cannot write {path}: {error.strerror or error}. What was stored before is intact. "
            "Free some space or fix the permissions, then resume the work."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that replaces `path` whole, and durably, or not at all."""
    partial = path.with_name(f".{path.name}.partial")
    with writing(path):
        try:
            with open(partial, "wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            _replace(partial, path)
        finally:
            with suppress(OSError):
                partial.unlink()
        if os.name == "posix":
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def _replace(new: Path, path: Path) -> None:
    """Wait for readers, such as a report or a virus scanner. Windows replaces no open file."""
    for pause in _PAUSES:
        with suppress(PermissionError):
            return os.replace(new, path)
        time.sleep(pause)
    return os.replace(new, path)


def write_text(path: Path, text: str) -> None:
    """Replace `path` atomically, with UTF-8."""
    with replacing(path) as file:
        file.write(text.encode(errors="backslashreplace"))


def to_json(value: Any, indent: int | None = None) -> str:
    """Return strict JSON, in which a number that is not finite is null."""

    def strict(item: Any) -> Any:
        item = item.tolist() if hasattr(item, "tolist") else item  # NumPy's and torch's numbers
        if isinstance(item, dict):
            return {key: strict(inner) for key, inner in item.items()}
        if isinstance(item, list | tuple):
            return [strict(inner) for inner in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    with suppress(ValueError, TypeError):  # most values are plain already, and then this is quick
        return json.dumps(value, indent=indent, allow_nan=False)
    return json.dumps(strict(value), indent=indent, allow_nan=False)


def lock(path: Path, what: Path) -> FileLock:
    """Take the lock file `path`, which guards `what`, creating its folder if needed."""
    held = FileLock(path, thread_local=False)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        held.acquire(timeout=0)
    except Timeout:
        raise InputError(f"{what} is in use by another run. Wait for that one to end.") from None
    except OSError as error:
        raise InputError(
            f"cannot write to {path.parent}: {error.strerror or error}. Choose another place."
        ) from None
    return held


def check_format(path: Path, found: Any, name: str, version: int) -> None:
    """Refuse a stored object of another kind, or from a later release."""
    if not isinstance(found, dict) or found.get("format") != name:
        raise InputError(f"{path} is not a {name} file. Check the path.")
    if found.get("version") not in range(1, version + 1):
        raise InputError(
            f"{path} has format version {found.get('version')}, but this flower-ota reads "
            f"{'up to ' * (version > 1)}version {version}. Upgrade flower-ota."
        )
