"""Sweeps that an earlier version began: its defaults, and which of its results were wrong."""

import json
from dataclasses import replace
from pathlib import Path

from flower_ota.settings import Settings
from flower_ota.settings.presets import with_first_default, with_first_preset
from flower_ota.studies.sweep.grid import Grid
from flower_ota.studies.sweep.store import MANIFEST

_CORRECTED = (
    " Version {version} began this sweep, and its stored trials are kept. Results for {what} have "
    "been corrected since: give a new folder to compute them all anew."
)


def as_begun(grid: Grid, folder: Path | None) -> tuple[Grid, str]:
    """Return the grid with the defaults under which `folder` was begun, and any note on that."""
    version, stored = _beginning(folder) if folder else ("", {})
    if version not in ("0.1.0", "0.2.0"):
        return grid, ""
    points, corrected = grid.points, set[str]()
    if version == "0.1.0":
        points = [
            replace(point, settings=with_first_default(with_first_preset(point.settings, stored)))
            for point in points
        ]
        corrected |= {_corrected_in_second(point.settings) for point in points} - {""}
    corrected |= {what for point in points for what in _corrected_in_third(point.settings)}
    what = " and ".join(sorted(corrected))
    note = _CORRECTED.format(version=version, what=what) if corrected else ""
    return replace(grid, points=points), note


def _beginning(folder: Path) -> tuple[str, dict]:
    """Return the version that began a sweep, and the settings that it stored."""
    try:
        manifest = json.loads((folder / MANIFEST).read_bytes())
        return manifest.get("flower-ota", "0.1.0"), dict(manifest["settings"])
    except (OSError, ValueError, AttributeError, KeyError, TypeError):
        return "", {}  # the store says what is wrong with the folder


def _corrected_in_second(settings: Settings) -> str:
    if settings.access == "digital":
        return "digital access"
    if settings.batch_fraction < 1 and isinstance(settings.epsilon, tuple):
        return "mini-batches with an ε for each device"
    has_noise = settings.sigma or settings.power == "artificial-noise"
    return "artificial noise with antennas" if has_noise and settings.antennas > 1 else ""


def _corrected_in_third(settings: Settings) -> list[str]:
    has_slices = settings.subcarriers * settings.model_blocks > 1 and settings.access != "digital"
    has_own_channel = settings.trace or ":" in settings.fading
    cases = {
        "slices under gradient-bound = auto": has_slices and settings.gradient_bound == "auto",
        "moving devices": settings.speed_kmh is not None and not settings.uses_sionna,
        "training symbols": settings.estimates_channel,
        "colluders": settings.colluders and (settings.masked or settings.shares_noise),
        "an eavesdropper beside your own channel": settings.eavesdropper_antennas
        and has_own_channel,
    }
    return [what for what, holds in cases.items() if holds]
