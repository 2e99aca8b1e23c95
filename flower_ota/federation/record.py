"""Opening, checkpointing and closing what a run keeps on disk."""

import uuid
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.errors import InputError
from flower_ota.federation.arrays import Arrays
from flower_ota.privacy.ledger import Ledger
from flower_ota.settings import Method, flag, settings_text
from flower_ota.settings.declaration import MOVABLE
from flower_ota.settings.files import plain
from flower_ota.storage import disk, folder
from flower_ota.storage.folder import Checkpoint, RunFolder
from flower_ota.storage.ledger_file import LedgerFile

_SCOPE = ("task", "devices", "partition", "alpha", "largest-share", "data-seed", "validation")


def check_unchanged(method: Method, checkpoint: Checkpoint) -> None:
    """Refuse to resume under other settings than the run started with."""
    before = checkpoint.facts["settings"]
    for key, value in plain(method).items():
        if key not in map(flag, MOVABLE) and before.get(key, value) != value:
            raise InputError(
                f"the run in {method.out} started with {key} = {before[key]}, and cannot go on "
                f"with {value}. Set it back, or start a new run."
            )


class Record:
    """A run's folder and ledger file, as far as the settings ask for them.

    Attributes
    ----------
    checkpoint
        Where a resumed run left off.
    history
        The metrics of the rounds up to there.
    """

    def __init__(self, method: Method, ledger: Ledger, *, resume: bool) -> None:
        self._method, self._settings = method, plain(method)
        self._folder: RunFolder | None = None
        self._file: LedgerFile | None = None
        self.checkpoint: Checkpoint | None = None
        self.history: list[dict[str, Any]] = []
        with ExitStack() as held:
            if method.out:
                self._folder = RunFolder(method.out)
                held.callback(self._folder.close)
                if not resume:
                    folder.check_unused(method.out)
                elif checkpoint := folder.read_checkpoint(method.out):
                    check_unchanged(method, checkpoint)
                    self.checkpoint = checkpoint
                elif not _only_settings_of(method, method.out / folder.SETTINGS):
                    folder.check_unused(method.out)
            facts = self.checkpoint.facts if self.checkpoint else {}
            self._run = facts.get("run", uuid.uuid4().hex)
            ledger.used = np.zeros_like(ledger.used)
            if path := method.ledger or (method.out and method.out / folder.LEDGER):
                scope = {key: self._settings[key] for key in _SCOPE if key in self._settings}
                self._file = LedgerFile(
                    path, ledger, run=self._run, scope=scope, expect=facts.get("ledger")
                )
                held.callback(self._file.close)
            self._held = held.pop_all()
        self._ledger = ledger

    def begin(self) -> None:
        """Write the first files, once all input has been accepted."""
        if self._folder and self.checkpoint:
            self.history = self._folder.rewind_metrics(self.checkpoint.facts["round"])
        elif self._folder:
            disk.write_text(self._folder.path / folder.SETTINGS, settings_text(self._method))
        if self._file and not self.checkpoint:
            self._file.save(self._ledger)

    def add_metrics(self, metrics: Mapping[str, Any]) -> None:
        """Store a round's metrics."""
        if self._folder:
            self._folder.append_metrics(metrics)

    def save(self, facts: Mapping[str, Any], model: Arrays, state: Arrays) -> None:
        """Store the state from which to resume."""
        if self._folder and self._file:
            own = {"run": self._run, "ledger": self._file.mark, "settings": self._settings}
            self._folder.save_checkpoint(Checkpoint(own | dict(facts), dict(model), dict(state)))

    def finish(self, model: Arrays, summary: Mapping[str, Any]) -> None:
        """Store the result."""
        if self._folder:
            self._folder.save_result(model, summary)

    def close(self) -> None:
        """Release the locks."""
        self._held.close()


def _only_settings_of(method: Method, path: Path) -> bool:
    """Tell whether `path` is this run's own, left by a crash before its first checkpoint."""
    return path.exists() and path.read_bytes() == settings_text(method).encode()
