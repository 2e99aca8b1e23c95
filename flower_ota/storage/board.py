"""A run's numbers as TensorBoard's event files."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flower_ota.errors import InputError


def check_available(folder: Path) -> None:
    """Refuse a folder that cannot be one, or the setting without its package."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"tensorboard: {folder} is a file. Name a folder.")
    try:
        import tensorboard  # noqa: F401
    except ImportError:
        raise InputError(
            "tensorboard: the package is missing. Run pip install 'flower-ota[tensorboard]', or "
            "leave the setting out."
        ) from None


class Board:
    """Writes each round's numbers under `round/`, and its evaluation under `evaluation/`."""

    def __init__(self, folder: Path) -> None:
        from tensorboard.summary.writer.event_file_writer import EventFileWriter

        try:
            self._writer = EventFileWriter(str(folder))
        except OSError as error:
            raise InputError(
                f"tensorboard: cannot write to {folder}: {error.strerror}. Choose another place."
            ) from None

    def add(self, line: Mapping[str, Any]) -> None:
        """Write the single numbers in a line of metrics."""
        from tensorboard.compat.proto.event_pb2 import Event

        event = Event(wall_time=time.time(), step=line["round"])
        tagged = {f"round/{name}": value for name, value in line.items() if name != "round"}
        tagged |= {f"evaluation/{name}": value for name, value in line["metrics"].items()}
        for tag, value in tagged.items():
            if isinstance(value, int | float):
                event.summary.value.add(tag=tag, simple_value=value)
        self._writer.add_event(event)
        self._writer.flush()

    def close(self) -> None:
        """End the writer's thread."""
        self._writer.close()
