"""What a run's folder says, whether the run has ended, was cut off, or is still going on."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.errors import InputError
from flower_ota.federation import notices
from flower_ota.privacy.accountants import epsilon_of
from flower_ota.radio.terms import ledger_of
from flower_ota.settings import Method, flag, parse_method
from flower_ota.storage import folder
from flower_ota.storage.ledger_file import read_ledger, restore_prices


@dataclass(frozen=True)
class Run:
    """A run, as its files hold it."""

    name: str
    settings: dict[str, Any]
    summary: dict[str, Any]
    lines: list[dict[str, Any]]
    path: Path | None = None

    def series(self, key: str, quality: bool = False) -> np.ndarray:
        """Return the rounds that have a number under `key`, and those numbers."""
        pairs = [(x["round"], (x["metrics"] if quality else x).get(key)) for x in self.lines]
        return np.array([p for p in pairs if isinstance(p[1], int | float)], float).reshape(-1, 2).T


def read_run(path: Path, name: str) -> Run:
    """Return the run in a folder, as of its last whole round. Nothing is written or locked."""
    checkpoint = folder.read_checkpoint(path) if (path / folder.SETTINGS).is_file() else None
    if checkpoint is None:
        raise InputError(f"{path} holds no run. Name the folder that a run had as its `out`.")
    # The checkpoint has the settings as they ran, whatever has happened to the TOML file since.
    facts, summary = checkpoint.facts, folder.read_summary(path)
    if summary is None or summary["rounds"] != facts["round"]:
        summary = _summary_so_far(path, facts)
    elif summary["private"] and facts["settings"]["uplink"] != "none":
        summary |= _without_promise(facts["settings"], summary["warning"])
    elif summary["private"] and "neighbours" not in summary:  # the first release only replaced
        budget = max(device["budget"] for device in summary["devices"])
        summary["epsilon_replace"] = max(device["epsilon"] for device in summary["devices"])
        summary["epsilon_add_remove"] = epsilon_of(
            budget / 4, summary["delta"], summary["accountant"]
        )
    summary["caveats"] = notices.reworded(
        [notices.SIMULATED, notices.OPERATOR, *summary["caveats"]]
    )
    lines = [line for line in folder.read_metrics(path) if line["round"] <= facts["round"]]
    return Run(name, facts["settings"], summary, lines, path.absolute())


def _method(settings: dict[str, Any]) -> Method:
    keywords = set(map(flag, Method.model_fields))
    return parse_method({key: x for key, x in settings.items() if key in keywords})


def _without_promise(settings: dict[str, Any], warning: str | None) -> dict[str, Any]:
    """Return what replaces the claim that earlier releases stored for a run with an uplink."""
    warnings = [notices.UPLINK, *(warning or "").splitlines()]
    unknown = {"epsilon_replace": None, "epsilon_add_remove": None}
    return notices.promise(_method(settings)) | unknown | {"warning": notices.as_warning(warnings)}


def _summary_so_far(path: Path, facts: dict[str, Any]) -> dict[str, Any]:
    """Return the part of a summary that the checkpoint and the ledger hold.

    The spend is the ledger's, since a round that was cut off stays charged.
    """
    method = _method(facts["settings"])
    stored = read_ledger(method.ledger or path / folder.LEDGER)
    ledger = ledger_of(method, stored["devices"])
    restore_prices(ledger, stored)
    ledger.spent = np.array([np.inf if x is None else x for x in stored["spent"]], float)
    return {
        "rounds": facts["round"],
        "planned_rounds": facts["rounds"],
        "stopped": "it has not ended",
        "warning": facts["warning"],
        **notices.promise(method),
        "epsilon_spent": ledger.epsilon_spent,
        "devices": ledger.devices,
        **facts["counts"],
        "metrics": facts["metrics"],
        "caveats": stored["caveats"],
        "versions": {},
    }
