"""Choosing figures by name, and making them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from flower_ota.errors import InputError
from flower_ota.power.parts import Radio
from flower_ota.storage.disk import lock
from flower_ota.studies.figures.measure import OnProgress
from flower_ota.studies.figures.paper import FIGURES, Study
from flower_ota.studies.figures.radios import COMPARISONS, Comparison
from flower_ota.studies.sweep.grid import check_trials
from flower_ota.studies.sweep.store import LOCK
from flower_ota.tasks.builtin.images import load_images

Figure = Study | Comparison


def choose(
    names: Sequence[str], trials: int | None = None, data_dir: Path | None = None
) -> dict[str, Figure]:
    """Return the named figures, or the paper's, once it is certain that they can be made."""
    known: dict[str, Figure] = {**FIGURES, **COMPARISONS}
    for name in names:
        if name.lower() not in known:
            raise InputError(f"there is no figure '{name}'. Choose from {', '.join(known)}.")
    if trials is not None:
        check_trials(trials)
    chosen = {
        name: replace(known[name], trials=trials or known[name].trials, data_dir=data_dir)
        for name in map(str.lower, names or FIGURES)
    }
    for name, figure in chosen.items():
        if isinstance(figure, Comparison):
            Radio.of(next(figure.points())[1])  # its fading may need an extra
        if figure.task == "mnist":
            try:
                load_images("mnist", data_dir)
            except InputError as error:
                raise InputError(f"{name} needs MNIST, unlike fig3 to fig8. {error}") from None
    return chosen


def make_figure(
    name: str, figure: Figure, out: Path, on_progress: OnProgress = lambda done, total: None
) -> dict[str, Any]:
    """Write a figure's CSV, PNG and PDF, and return their paths and where privacy is free."""
    held = lock(out / LOCK, out)
    try:
        free = figure.write(out / name, on_progress)
    finally:
        held.release()
    files = [str(out / f"{name}.{kind}") for kind in ("csv", "png", "pdf")]
    return {"x": figure.x, "trials": figure.trials, "files": files, "privacy_free_at": free or None}
