"""Figures that compare radios which the paper does not have."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.settings import Settings, parse_settings
from flower_ota.studies.figures.measure import OnProgress, measure
from flower_ota.studies.plots import SIDE, write_plots
from flower_ota.studies.table import Row, estimate, write_table

_COSTS = ("epsilon_spent", "energy", "sent_energy", "channel_uses")


@dataclass(frozen=True)
class Comparison:
    """One metric on a grid of settings. The table also holds what each point cost.

    Attributes
    ----------
    x
        A setting of the grid, or "channel_uses" for those measured at each of its `blocks`.
    panels
        The setting of the grid that has a panel for each value. The others make the curves.
    bundles
        For an axis of the grid that is no setting, the settings that each of its values stands for.
    sides
        Settings that are varied one at a time, beside the grid. Each is the x-axis of a panel.
    """

    x: str
    grid: Mapping[str, Sequence[Any]]
    trials: int
    panels: str | None = None
    metric: str = "optimality_gap"
    task: str = "ridge"
    fixed: Mapping[str, Any] = field(default_factory=dict)
    bundles: Mapping[Any, Mapping[str, Any]] = field(default_factory=dict)
    sides: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    data_dir: Path | None = None

    def points(self) -> Iterator[tuple[dict[str, Any], Settings]]:
        """Yield each point's varied values, and all its settings."""
        fixed = {"task": self.task, "data_dir": self.data_dir, **self.fixed}
        for values in itertools.product(*self.grid.values()):
            varied = dict(zip(self.grid, values, strict=True))
            given = dict(fixed)
            for name, value in varied.items():
                given |= self.bundles.get(value, {name: value})
            if not self.sides:
                yield varied, parse_settings(given)
            for name, side in self.sides.items():
                for x in side:
                    yield varied | {SIDE: name, self.x: x}, parse_settings(given | {name: x})

    def write(self, stem: Path, on_progress: OnProgress) -> dict[str, float]:
        """Write the table and the plots. They mark nothing, so nothing is returned."""
        columns = [name for name in self.grid if name not in (self.x, "access")]
        columns += [SIDE] if self.sides else []
        rows = list(self._rows(columns, on_progress))
        write_table(stem.with_suffix(".csv"), rows, columns)
        curves = [name for name in columns if name not in ("blocks", "scheme")]
        shown = []
        for row in (row for row in rows if row.metric == self.metric):
            # `x` stands for the blocks, and a scheme's name for its power policy.
            values = dict(zip(columns, row.extra, strict=True))
            extra = tuple(values[name] for name in curves)
            shown.append(replace(row, power=str(values.get("scheme", row.power)), extra=extra))
        write_plots(stem, shown, self.x, extra_columns=curves, split=self.panels, share_y=True)
        return {}

    def _rows(self, columns: Sequence[str], on_progress: OnProgress) -> Iterator[Row]:
        points = list(self.points())
        found = measure((settings for _, settings in points), self.trials, on_progress)
        for varied, settings in points:
            trials = found[settings]
            if self.metric == "test_accuracy":
                trials = trials | {self.metric: 1 - trials["test_error"]}
            x = varied[self.x] if self.x in varied else float(trials[self.x].mean())
            extra = tuple(varied[name] for name in columns)
            ceilings = {"test_accuracy": 1.0, "epsilon_spent": float(np.max(settings.epsilon))}
            for metric in (self.metric, *_COSTS):
                ends = estimate(metric, trials[metric], ceilings.get(metric, np.inf))
                yield Row(x, settings.access, settings.power, metric, *ends, extra)


_STATIC = {"power": "static"}
_TRUNCATED = _STATIC | {"truncation": 0.3}
_OUR_BOUND = {"gradient-bound": "auto"}
SCHEMES: dict[str, dict[str, Any]] = {
    "broadband analog": _TRUNCATED | {"power-limit": "run"},
    "COTAF": _TRUNCATED,
    "Cao": _STATIC | {"inversion": "partial"},
    "GBMA": _STATIC | {"inversion": "phase"},
    "Seif": {"power": "artificial-noise"},
    "Koda": _STATIC,
    "ours (auto)": _OUR_BOUND,
    "ours (auto), partial": _OUR_BOUND | {"inversion": "partial"},
}
"""Our settings that come closest to the field's named schemes. See docs/comparisons.md.

None is the authors' own code. Each is shown under every G, and ours keep their default throughout.
"""
_BOUNDS = {bound: {"gradient-bound": bound} for bound in ("pilot", "auto", "clip")}

COMPARISONS = {
    "schemes": Comparison(
        "snr-db",
        {"G": tuple(_BOUNDS), "scheme": tuple(SCHEMES), "snr-db": range(-15, 31, 5)},
        trials=100,
        panels="G",
        fixed={"fading": "rayleigh"},
        bundles=_BOUNDS | SCHEMES,
    ),
    "antennas": Comparison(
        "snr-db",
        {
            "observer": ("antennas", "antennas, with masks", "combiner"),
            "antennas": (1, 2, 4, 8, 16),
            "snr-db": (-10, -5, 0, 5, 10, 20, 30),
        },
        trials=30,
        panels="observer",
        bundles={"antennas, with masks": {"masks": "auto"}},
    ),
    "imperfect": Comparison(
        "phase-error-deg, training-symbols",
        {"snr-db": (0, 10, 30)},
        trials=200,
        panels=SIDE,
        sides={
            "phase-error-deg": (0, 15, 30, 45, 60, 90, 120, 150),
            "training-symbols": (1, 3, 10, 30, 100, 300, 1000, 10_000),
        },
    ),
    "digital": Comparison(
        "channel_uses",
        {
            "snr-db": (0, 30),
            "access": ("noma", "oma", "digital"),
            "blocks": (10, 20, 30, 60, 100, 200, 300),
        },
        trials=100,
        panels="snr-db",
    ),
    "compression": Comparison(
        "keep-fraction",
        {"snr-db": (-10, 30), "keep-fraction": (0.01, 0.03, 0.1, 0.3, 1.0)},
        trials=3,
        panels="snr-db",
        metric="test_accuracy",
        task="mnist",
        fixed={"fading": "umi", "cell-radius": 200, "subcarriers": 16, "truncation": "auto"},
    ),
}
