"""Seeded runs that are stored as they finish, so that a long benchmark can stop and go on."""

import hashlib
import json
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.settings import Settings, parse_settings
from flower_ota.studies.trials import run_trials

VERSION = 1
RIDGE_SEEDS = 100


@dataclass(frozen=True)
class StoredRuns:
    """Keeps one file in `folder` for each run, named by its settings and seeds."""

    folder: Path
    data_dirs: dict[str, str | None]
    seeds: int

    def measure(self, given: dict[str, Any]) -> np.ndarray:
        """Return each seed's test accuracy in percent, or on ridge its optimality gap."""
        settings = parse_settings(given | {"data_dir": self.data_dirs.get(given["task"])})
        if settings.task == "ridge":
            return np.array(self._run(settings, list(range(RIDGE_SEEDS)))["optimality_gap"])
        errors = [self._run(settings, [seed])["test_error"][0] for seed in range(self.seeds)]
        return 100 * (1 - np.array(errors))

    def _run(self, settings: Settings, seeds: list[int]) -> dict[str, list[float]]:
        values = settings.model_dump(mode="json", exclude_defaults=True, exclude={"data_dir"})
        key = {"version": VERSION, "settings": values, "seeds": seeds}
        name = hashlib.sha256(json.dumps(key, sort_keys=True).encode()).hexdigest()[:16]
        path = self.folder / f"{name}.json"
        if not path.exists():
            print(f"running {settings.task}, seed {seeds[0]}: {path}", file=sys.stderr)
            metrics = {metric: x.tolist() for metric, x in run_trials(settings, seeds).items()}
            self.folder.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(".part")
            draft.write_text(json.dumps(key | {"metrics": metrics}))
            draft.replace(path)
        return json.loads(path.read_text())["metrics"]
