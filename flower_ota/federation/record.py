"""Opening, checkpointing and closing what a run keeps on disk."""

import tomllib
import uuid
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from flower_ota.channels.channel import Channel
from flower_ota.errors import InputError
from flower_ota.federation import checkpoint_v1
from flower_ota.federation.arrays import Arrays
from flower_ota.federation.metrics import dispensable
from flower_ota.federation.names import Patterns
from flower_ota.privacy.ledger import Ledger
from flower_ota.settings import Method, flag, read_settings, settings_text
from flower_ota.settings.conditions import HOLDS, RICIAN
from flower_ota.settings.declaration import MOVABLE, PLACES
from flower_ota.settings.files import check_storable, plain
from flower_ota.settings.presets import Model, with_first_default, with_first_preset
from flower_ota.settings.text import read_text
from flower_ota.storage import disk, folder
from flower_ota.storage.board import Board
from flower_ota.storage.folder import Checkpoint, RunFolder
from flower_ota.storage.ledger_file import LedgerFile

_SCOPE = ("task", "devices", "partition", "alpha", "largest-share", "data-seed", "validation")


def check_unchanged(method: Method, checkpoint: Checkpoint) -> None:
    """Refuse to resume under other settings than the run started with."""
    if changed := _changed(method, checkpoint.facts["settings"]):
        key, before, value = changed[0]
        raise InputError(
            f"the run in {method.out} started with {key} = {before}, and cannot go on "
            f"with {value}. Set it back, or start a new run."
        )


def as_begun(method: Model) -> Model:
    """Return the settings under which to resume: a run keeps the defaults that it began with."""
    stored: Mapping[str, Any] = {}
    if method.out:
        with suppress(OSError, ValueError):  # `Record` says what is wrong with the folder
            checkpoint = folder.read_checkpoint(method.out)
            if checkpoint:
                stored = checkpoint.facts["settings"]
            else:
                stored = tomllib.loads((method.out / folder.SETTINGS).read_text("utf-8"))
    method = with_first_preset(method, stored)
    return with_first_default(method) if stored.get("gradient-bound") == "pilot" else method


def _changed(method: Method, stored: Mapping[str, Any]) -> list[tuple[str, Any, Any]]:
    """List each fixed setting that differs, with both values. One not stored had its default."""
    before = plain(type(method).model_construct()) | dict(stored)
    movable = set(map(flag, MOVABLE))
    return [
        (key, before[key], value)
        for key, value in plain(method).items()
        if key not in movable and before[key] != value
    ]


class Record:
    """A run's folder, ledger file and TensorBoard log, as far as the settings ask for them.

    Attributes
    ----------
    checkpoint
        Where a resumed run left off.
    history
        The metrics of its rounds until then.
    """

    def __init__(self, method: Method, ledger: Ledger, *, resume: bool) -> None:
        self._method, self._settings = method, plain(method)
        self._folder: RunFolder | None = None
        self._file: LedgerFile | None = None
        self.checkpoint: Checkpoint | None = None
        self._board: Board | None = None
        self.history: list[dict[str, Any]] = []
        with ExitStack() as held:
            if method.out:
                check_storable(self._settings)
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
            self._channel: dict[str, Any] | None = facts.get("channel")
            ledger.used = np.zeros_like(ledger.used)
            if path := method.ledger or (method.out and method.out / folder.LEDGER):
                scope = {key: self._settings[key] for key in _SCOPE if key in self._settings}
                self._file = LedgerFile(
                    path, ledger, run=self._run, scope=scope, expect=facts.get("ledger")
                )
                held.callback(self._file.close)
            self._held = held.pop_all()
        self._ledger, self._charges = ledger, ledger.charges

    def check_same_run(self, model: Arrays, rounds: int, frozen: Patterns) -> None:
        """Refuse to resume with what is no setting, but has changed."""
        if self.checkpoint:
            facts = self.checkpoint.facts
            before = facts["rounds"], facts["frozen"], _shapes(self.checkpoint.model)
            if (rounds, list(frozen), _shapes(model)) != before:
                raise InputError(
                    f"the run in {self._method.out} has another model, other frozen arrays or "
                    f"another number of rounds ({facts['rounds']}). Resume it as it started."
                )

    def begin(self) -> None:
        """Write the first files, once all input has been accepted."""
        if self._method.tensorboard:
            self._board = Board(self._method.tensorboard)
            self._held.callback(dispensable("the last TensorBoard entry")(self._board.close))
        if self._folder and self.checkpoint:
            self.history = self._folder.rewind_metrics(self.checkpoint.facts["round"])
        elif self._folder:
            disk.write_text(self._folder.path / folder.SETTINGS, settings_text(self._method))
        if self._file and not self._file.path.exists():
            self._file.save(self._ledger)

    def adopt_channel(self, channel: Channel) -> bool:
        """Remember the run's channel, and tell whether it is the one that the run has had so far.

        Another trace is refused, since it can be put back. Checkpoints of the first releases hold
        no digest, and a channel is drawn anew when devices join. Those releases drew the fading of
        moving devices in another way.
        """
        before, now = self._channel, {"devices": channel.true.shape[-1], "digest": ""}
        if not self._folder:
            return True
        now["digest"] = channel.digest
        has_sent = self.checkpoint is not None and self.checkpoint.facts["round"] > 0
        is_other = has_sent and before and before["devices"] == now["devices"] and before != now
        if is_other and self._method.trace and ":" not in self._method.fading:
            raise InputError(
                f"the run in {self._method.out} began with other gains than those in "
                f"{self._method.trace}. Put that trace back or name its new place with trace, or "
                "start a new run."
            )
        self._channel = now
        if self.checkpoint:
            _follow_moves(self._method, self._folder.path / folder.SETTINGS)
        moves = self._method.speed_kmh is not None and HOLDS[RICIAN](self._method)
        return not (is_other or (has_sent and not before and moves))

    def add_metrics(self, metrics: Mapping[str, Any]) -> None:
        """Store a round's metrics."""
        if self._folder and (metrics["round"] or not self.history):
            self._folder.append_metrics(metrics)
        if self._board:
            with dispensable("this round's TensorBoard entry"):
                self._board.add(metrics)

    def discard_if_unused(self) -> None:
        """Take back the first files of a new run that is refused before any charge."""
        if self._folder and not self.checkpoint and self._ledger.charges == self._charges:
            own = [] if self._method.ledger or self._charges else [folder.LEDGER]
            self._folder.remove(folder.METRICS, folder.CHECKPOINT, *own, folder.SETTINGS)

    def save(self, facts: Mapping[str, Any], model: Arrays, state: Arrays) -> None:
        """Store the state from which to resume."""
        if self._folder and self._file:
            own: dict[str, Any] = {
                "run": self._run,
                "ledger": self._file.mark,
                "settings": self._settings,
            }
            own["channel"] = self._channel
            checkpoint = Checkpoint(own | dict(facts), dict(model), dict(state))
            self._folder.save_checkpoint(checkpoint, checkpoint_v1.checkpoint_version(self._method))

    def finish(self, model: Arrays, summary: Mapping[str, Any]) -> None:
        """Store the result."""
        if self._folder:
            self._folder.save_result(model, summary)

    def close(self) -> None:
        """Release the locks."""
        self._held.close()


def _follow_moves(method: Method, path: Path) -> None:
    """Write the new places of a resumed run's files into its settings file."""
    with suppress(InputError):  # a strategy can resume without that file
        stored, now = read_settings(path), plain(method)
        moved = [name for name in PLACES if stored.get(name) != getattr(method, name, None)]
        if moved:
            written = tomllib.loads(read_text(path, guess=True))
            changes = {flag(name): now[flag(name)] for name in moved}
            disk.write_text(path, tomli_w.dumps(written | changes))


def _only_settings_of(method: Method, path: Path) -> bool:
    """Tell whether `path` is this run's own, left by a crash before its first checkpoint."""
    try:
        text = path.read_bytes().decode()
        stored = tomllib.loads(text)
    except (OSError, ValueError):
        return False
    written_by_a_run = {"version", "epsilon", "wait-timeout"} <= stored.keys()
    return written_by_a_run and text == tomli_w.dumps(stored) and not _changed(method, stored)


def _shapes(arrays: Arrays) -> list[tuple[str, tuple[int, ...], np.dtype]]:
    return [(name, array.shape, array.dtype) for name, array in arrays.items()]
