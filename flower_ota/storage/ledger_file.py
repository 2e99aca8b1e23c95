"""A ledger on disk: one checksummed JSON file, replaced whole before each charge takes effect."""

import hashlib
import json
import math
import uuid
from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.errors import InputError
from flower_ota.privacy.ledger import Ledger, Terms
from flower_ota.privacy.pld import Schedule
from flower_ota.privacy.slots import SlotLedger
from flower_ota.storage import disk

FORMAT, VERSION = "flower-ota ledger", 4
_RESTORE = (
    "Its spend cannot be guessed, so nothing was changed. Restore the latest copy of the file, or "
    "treat the whole budget of this data as spent."
)


def read_ledger(path: Path) -> dict[str, Any]:
    """Return a ledger file's content, after checking that it is whole."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read the ledger {path}: {error.strerror}. {_RESTORE}") from None
    except ValueError:
        raise InputError(f"the ledger {path} is damaged: it is not JSON. {_RESTORE}") from None
    disk.check_format(path, content, FORMAT, VERSION)
    if content.pop("sha256", None) != _digest(content):
        raise InputError(f"the ledger {path} is damaged: its checksum is wrong. {_RESTORE}")
    return content


def restore_prices(ledger: Ledger, stored: Mapping[str, Any]) -> None:
    """Give a ledger the order or the schedule by which a file's spends are to be read."""
    ledger.set_order(stored.get("order"))
    if isinstance(ledger, SlotLedger):
        ledger.set_schedule(Schedule(**stored["schedule"]) if "schedule" in stored else None)


class LedgerFile:
    """Holds the file of a ledger for one run, until `close`.

    Parameters
    ----------
    run
        The run's ID, under which its own part of the spend is recorded.
    scope
        What decides which device holds which sample. Runs that share a ledger have to agree on it,
        or a sample could be charged to two accounts.
    expect
        The `mark` that a checkpoint saw. The file has to be that ledger, and no older.
    """

    def __init__(
        self,
        path: Path,
        ledger: Ledger,
        *,
        run: str,
        scope: Mapping[str, Any],
        expect: Mapping[str, Any] | None = None,
    ) -> None:
        if path.is_dir():
            raise InputError(f"ledger: {path} is a folder. Name a file, such as its ledger.json.")
        self.path, self._ledger, self._run = path.resolve(), ledger, run
        terms = asdict(ledger.terms)
        self._fixed = json.loads(disk.to_json({"terms": terms, "scope": dict(scope)}))
        self._id, self._runs = uuid.uuid4().hex, dict[str, list[float | None]]()
        self._texts: dict[str, tuple[Any, str]] = {}
        self._lock = disk.lock(self.path.with_name(f".{self.path.name}.lock"), path)
        try:
            if expect or self.path.exists():
                self._load(read_ledger(self.path), expect)
        except BaseException:
            self.close()
            raise
        ledger.save = self.save

    @property
    def mark(self) -> dict[str, Any]:
        """Identifies this ledger, and how far it has come."""
        return {"id": self._id, "charges": self._ledger.charges}

    def save(self, ledger: Ledger) -> None:
        """Write the ledger durably.

        The JSON is joined from kept pieces. Plain `json.dumps` nearly doubles the time of a ridge
        run on 10,000 devices.
        """
        if not self._lock.is_locked:
            raise InputError(
                f"the run that held {self.path} has ended. Start another to draw on it."
            )
        lasting: dict[str, Any] = {
            "devices": ledger.devices,
            "unnamed": sorted(ledger.unnamed),
            "holdings": ledger.holdings,
            "order": ledger.order,
            "caveats": ledger.caveats,
        }
        if isinstance(ledger, SlotLedger) and ledger.schedule:
            lasting["schedule"] = asdict(ledger.schedule)
        head = {"format": FORMAT, "version": _version(ledger), **self.mark}
        # Released readers refuse a term that they do not know, so one that is idle is left out.
        lasting["terms"] = {key: x for key, x in self._fixed["terms"].items() if key != "tail" or x}
        texts = {key: self._text(key, x) for key, x in (head | self._fixed | lasting).items()}
        runs = {run: self._text(f"run {run}", used) for run, used in self._runs.items()}
        texts |= {"budget": _numbers(ledger.budget), "spent": _numbers(ledger.spent)}
        texts["runs"] = _object(sorted((runs | {self._run: _numbers(ledger.used)}).items()))
        digest = hashlib.sha256(_object(sorted(texts.items())).encode()).hexdigest()
        disk.write_text(self.path, _object([*texts.items(), ("sha256", f'"{digest}"')], ",\n "))

    def _text(self, key: str, value: Any) -> str:
        """Return a value's JSON. That of many accounts is slow, so it is kept while it holds."""
        if key not in self._texts or self._texts[key][0] != value:
            self._texts[key] = copy(value), json.dumps(value, sort_keys=True, allow_nan=False)
        return self._texts[key][1]

    def close(self) -> None:
        """Let other runs use the file."""
        self._lock.release()

    def _load(self, stored: dict[str, Any], expect: Mapping[str, Any] | None) -> None:
        if expect and (stored["id"] != expect["id"] or stored["charges"] < expect["charges"]):
            raise InputError(
                f"the ledger {self.path} is another one, or older, than this run last used. "
                f"{_RESTORE}"
            )
        if later := stored["terms"].keys() - self._fixed["terms"].keys():
            raise InputError(
                f"the ledger {self.path} has the term '{min(later)}', which this flower-ota does "
                "not know. Upgrade flower-ota."
            )
        defaults = {
            term.name: term.default for term in fields(Terms) if term.default is not MISSING
        }
        stored["terms"] = json.loads(disk.to_json(defaults)) | stored["terms"]
        for part, wanted in self._fixed.items():
            # A scope binds only where both sides state it: a strategy knows nothing of the data.
            for key in wanted.keys() & stored[part].keys():
                if wanted[key] != stored[part][key]:
                    raise InputError(
                        f"the ledger {self.path} was opened with {key} = {stored[part][key]}, but "
                        f"this run has {wanted[key]}. {_fix(key, stored[part][key], wanted[key])}"
                    )
            self._fixed[part] = wanted | stored[part]
        ledger, names = self._ledger, stored["devices"]
        if ledger.devices and names and ledger.devices != names:
            raise InputError(
                f"the ledger {self.path} has the accounts {', '.join(names[:3])}, … "
                f"({len(names)} in all), but this run's per-device settings describe devices 0 to "
                f"{len(ledger.devices) - 1}. Describe the ledger's devices, or give single values. "
                "A new ledger would forget what they have spent."
            )
        ledger.add(names[len(ledger.devices) :])
        self._id, self._runs, ledger.caveats = stored["id"], stored["runs"], stored["caveats"]
        ledger.charges, ledger.unnamed = stored["charges"], set(stored["unnamed"])
        restore_prices(ledger, stored)
        for name, (size, digest) in stored.get("holdings", {}).items():
            ledger.hold(name, size, digest)
        for record, values in (
            (ledger.spent, stored["spent"]),
            (ledger.used, self._runs.get(self._run, [])),
        ):
            record[: len(values)] = [np.inf if value is None else value for value in values]


def _version(ledger: Ledger) -> int:
    """Return the lowest version that holds a ledger. An earlier reader would misprice it."""
    if isinstance(ledger, SlotLedger):
        return 4
    if isinstance(ledger.order, tuple) or ledger.terms.tail:
        return 3
    terms = ledger.terms
    return 1 if terms.neighbours == "replace" and terms.accountant != "renyi" else 2


def _fix(key: str, stored: Any, wanted: Any) -> str:
    if key == "tail":
        return (
            "That is the part of δ which training-symbols takes. Give training-symbols to all runs "
            "on a ledger, or to none."
        )
    if key == "accountant" and stored == "pld":
        return "Its whole budget belongs to the schedule of the run that opened it. Resume that."
    if key == "accountant" and stored == "renyi":
        return "Set accountant = renyi, which full batches can use too."
    if key == "accountant" and wanted == "renyi":
        return (
            "Use the ledger's value, and leave batch-fraction at 1. Mini-batches can share only a "
            "ledger whose first run had them, or had accountant = renyi."
        )
    return "Use the ledger's value."


def _numbers(values: np.ndarray) -> str:
    """Return a JSON list. Many accounts hold the same number, which is spelled out only once."""
    distinct, places = np.unique(values, return_inverse=True)
    words = [repr(value) if math.isfinite(value) else "null" for value in distinct.tolist()]
    return f"[{', '.join(np.array(words, object)[places].tolist())}]"


def _object(texts: Iterable[tuple[str, str]], separator: str = ", ") -> str:
    """Join values that are JSON already. With sorted keys, `_digest` takes the same text."""
    return "{" + separator.join(f"{json.dumps(key)}: {text}" for key, text in texts) + "}"


def _digest(content: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
