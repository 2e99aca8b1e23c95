"""The results figures of Liu and Simeone's section V."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.settings import Settings, parse_settings
from flower_ota.studies.figures.bounds import gap_bounds
from flower_ota.studies.figures.measure import OnProgress, measure
from flower_ota.studies.plan import plan
from flower_ota.studies.plots import write_plots
from flower_ota.studies.table import Row, estimate, write_table

POWERS = ("adaptive", "static", "full")


@dataclass(frozen=True)
class Study:
    """One figure: the setting on its x axis, and where it is simulated and bounded.

    Attributes
    ----------
    rounds
        T for both kinds of access, where the figure fixes that and not the blocks.
    """

    x: str
    simulated: Sequence[float]
    bounded: Sequence[float] = ()
    trials: int = 100
    task: str = "ridge"
    accesses: Sequence[str] = ("noma", "oma")
    metrics: Sequence[str] = ("optimality_gap",)
    rounds: int | None = None
    data_dir: Path | None = None

    def settings(self, access: str, power: str, x: float | None = None) -> Settings:
        """Return a scheme's settings at `x`, or at the paper's default point."""
        given: dict[str, Any] = {"preset": "paper-offline" if self.bounded else "paper"}
        given |= {"task": self.task, "access": access, "power": power}
        if self.task != "ridge":
            given |= {"data_dir": self.data_dir, "train_loss": True}
        if self.rounds:
            given["blocks"] = self.rounds * (1 if access == "noma" else Settings().devices)
        # Full power ignores ε, so one run serves the whole axis.
        if x is not None and (self.x, power) != ("epsilon", "full"):
            given[self.x] = x
        return parse_settings(given)

    @property
    def schemes(self) -> list[tuple[str, str]]:
        """Each curve's access and power."""
        return [(access, power) for access in self.accesses for power in POWERS]

    def write(self, stem: Path, on_progress: OnProgress) -> dict[str, float]:
        """Write the table and the plots, and return the `free_thresholds` that they mark."""
        rows = [*bound_rows(self), *simulated_rows(self, on_progress)]
        free = free_thresholds(self)
        text = "{} free\nfrom {:.0f}" if self.x == "epsilon" else "{} free\nbelow {:.1f} dB"
        marks = {text.format(access.upper(), x): x for access, x in free.items()}
        write_table(stem.with_suffix(".csv"), rows)
        write_plots(stem, rows, self.x, marks=marks, share_y=bool(self.bounded))
        return free


def _filled(anchors: Sequence[float], count: int) -> list[float]:
    """Space `count` values evenly in the logarithm, moving the nearest one onto each anchor."""
    spaced = np.geomspace(anchors[0], anchors[-1], count)
    moved = {int(np.abs(np.log(spaced / anchor)).argmin()): anchor for anchor in anchors}
    return [moved.get(place, float(f"{x:.3g}")) for place, x in enumerate(spaced)]


_EPSILONS = (1, 2, 5, 10, 20, 50, 100, 300, 1000)
_SHARES = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
FIGURES = {
    "fig3": Study("epsilon", _EPSILONS, _filled(_EPSILONS, 100), trials=1000),
    "fig4": Study("snr-db", range(0, 51, 5), range(51), trials=1000),
    "fig5": Study("largest-share", _SHARES, _SHARES, trials=1000),
    "fig6": Study("blocks", (10, 20, 30, 40, 60, 100, 150, 200, 300)),
    "fig7": Study("devices", (2, 3, 5, 6, 10, 15, 30)),
    "fig8": Study("clip", (0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 50, 100), rounds=30),
    "fig9": Study(
        "blocks",
        (30, 60, 100, 150, 200, 300),
        trials=5,
        task="mnist",
        accesses=("oma",),
        metrics=("train_loss", "test_error"),
    ),
}


def bound_rows(study: Study) -> Iterator[Row]:
    """Yield the gap bound of each scheme at each bounded point."""
    for access, power in study.schemes if study.bounded else ():
        if study.x == "epsilon":
            bounds = list(gap_bounds(study.settings(access, power), study.bounded, study.trials))
        else:
            points = (study.settings(access, power, x) for x in study.bounded)
            bounds = [
                gap_bounds(at, np.ravel(at.epsilon).tolist(), study.trials)[0] for at in points
            ]
        for x, values in zip(study.bounded, bounds, strict=True):
            yield Row(x, access, power, "gap_bound", *estimate("gap_bound", values))


def simulated_rows(study: Study, on_progress: OnProgress) -> Iterator[Row]:
    """Yield each scheme's metrics at each simulated point, from the seeds 0, 1, …."""
    points = [(x, study.settings(*scheme, x)) for scheme in study.schemes for x in study.simulated]
    found = measure((settings for _, settings in points), study.trials, on_progress)
    for metric in study.metrics:
        for x, settings in points:
            ends = estimate(metric, found[settings][metric])
            yield Row(x, settings.access, settings.power, metric, *ends)


def free_thresholds(study: Study) -> dict[str, float]:
    """Return for each access the x at which privacy is free for all devices in half the draws."""
    key = {"epsilon": "free_from_epsilon", "snr-db": "free_below_snr_db"}.get(study.x)
    if key is None:
        return {}
    return {
        access: plan(study.settings(access, "static"), trials=study.trials)[key]["0.5"]
        for access in study.accesses
    }
