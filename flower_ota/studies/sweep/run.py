"""Many trials at every point of a grid, kept as they finish, then a table and a plot."""

import itertools
import math
from collections import ChainMap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.federation import notices
from flower_ota.settings import Settings
from flower_ota.settings.declaration import OF_THE_DATA
from flower_ota.settings.idle import idle_settings, idle_warning, lacking
from flower_ota.settings.text import printable
from flower_ota.studies import RUN_ONLY
from flower_ota.studies.plots import write_plots
from flower_ota.studies.sweep.earlier import as_begun
from flower_ota.studies.sweep.grid import Grid, Point
from flower_ota.studies.sweep.store import FolderStore, Store
from flower_ota.studies.table import Row, estimate, write_table
from flower_ota.studies.trials import Batch, batch_size, is_batched, run_trials

Work = tuple[int, range]
"""A batch to run: its point's place in the grid, and its seeds."""
Finished = Iterator[tuple[Work, Batch]]
Executor = Callable[[Grid, Sequence[Work]], Finished]
NOTE = (
    "A sweep is a seeded experiment. Each ε describes one run: the many runs on the same data, "
    "and these results, are not covered by one ε."
)
_BATCH_ROUNDS = 30_000
"""The most trials × rounds in a batch, so that an interruption loses only seconds."""


def in_turn(grid: Grid, work: Sequence[Work]) -> Finished:
    """Run batches one after another, in this process."""
    for number, seeds in work:
        point = grid.points[number]
        yield (number, seeds), run_trials(point.settings, seeds, point.own, grid.tasks)


def sweep(
    grid: Grid,
    out: Path | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
    execute: Executor = in_turn,
) -> dict[str, Any]:
    """Run the trials that `out` does not hold yet, and write sweep.csv, .png and .pdf there.

    `execute` may return the batches in any order. They are the same whoever runs them.
    """
    grid, corrections = as_begun(grid, out)
    store, total = FolderStore(out, grid) if out else Store(), len(grid.points) * grid.trials
    x, *extra = grid.columns or [""]
    with store.opened():
        work = [(at, gap) for at, seeds in _work(grid) for gap in store.missing(at, seeds)]
        done = reused = total - sum(len(seeds) for _, seeds in work)
        on_progress(done, total)
        for (point, seeds), batch in execute(grid, work) if work else ():
            store.add(point, seeds, batch)
            done += len(seeds)
            on_progress(done, total)
        uses = any(_spends_channel_otherwise(point.settings) for point in grid.points)
        rows = [
            row
            for at, point in enumerate(grid.points)
            for row in _rows(grid, point, store.metrics(at), uses)
        ]
        if out:
            write_table(out / "sweep.csv", rows, extra)
            write_plots(out / "sweep", rows, x, extra_columns=extra)
    return {
        "x": x or None,
        "points": len(grid.points),
        "trials": grid.trials,
        "reused_trials": reused,
        "files": [str(out / f"sweep.{kind}") for kind in ("csv", "png", "pdf")] if out else [],
        "note": NOTE + corrections,
        "warning": notices.as_warning(_warnings(grid, corrections)),
        "rows": [row.record(extra) for row in rows],
    }


def _warnings(grid: Grid, corrections: str) -> Iterator[str]:
    """Yield what spoils a sweep. A setting is idle only if it is so at every point."""
    every = [point.settings for point in grid.points]
    if any(settings.uplink for settings in every):
        yield notices.UPLINK
    idle = [idle_settings(settings) for settings in every]
    unread = RUN_ONLY + OF_THE_DATA * any(":" in settings.task for settings in every)
    for name, need in dict(ChainMap(*idle)).items():
        if name not in unread and all(lacking(settings, name) for settings in every):
            yield idle_warning(name, need)
    if corrections:
        yield corrections.strip()


def batches(settings: Settings, trials: int) -> Iterator[range]:
    """Yield the seeds of a point's trials, in the batches that run together."""
    first, size = settings.seed or 0, _batch(settings)
    for start in range(first, first + trials, size):
        yield range(start, min(start + size, first + trials))


def _batch(settings: Settings) -> int:
    if not is_batched(settings):
        return 1
    return max(min(batch_size(settings), _BATCH_ROUNDS // settings.rounds, 1000), 1)


def _work(grid: Grid) -> Iterator[Work]:
    """Order the batches so that batched points share their draws, and others keep their data."""

    def group(point: int) -> tuple[int, int]:
        settings = grid.points[point].settings
        return (settings.seed or 0, _batch(settings)) if is_batched(settings) else (-1, point)

    for _, members in itertools.groupby(sorted(range(len(grid.points)), key=group), group):
        points = list(members)
        for seeds in batches(grid.points[points[0]].settings, grid.trials):
            yield from ((point, seeds) for point in points)


def _spends_channel_otherwise(settings: Settings) -> bool:
    """Tell whether the radio differs from the paper's, whose channel uses follow from `blocks`."""
    if settings.training_symbols or settings.masked or settings.scheme:
        return True
    return settings.keep_fraction < 1 or settings.coefficients > 1 or settings.access == "digital"


def _rows(grid: Grid, point: Point, trials: Batch, uses: bool) -> Iterator[Row]:
    settings = point.settings
    labels = [point.labels[name] for name in grid.columns] or [""]
    x, *extra = [printable(label) if isinstance(label, str) else label for label in labels]
    hidden = {
        "spent",
        "energy" if settings.power == "ideal" else "",
        "" if uses else "channel_uses",
        # The ideal channel has none, and nor have trials that were stored by version 0.1.0.
        "sent_energy" if np.isnan(trials.get("sent_energy", 0.0)).any() else "",
    }
    for metric, values in trials.items():
        if metric in hidden:
            continue
        capped = metric == "epsilon_spent" and settings.budgeted
        found = estimate(metric, values, float(np.max(settings.epsilon)) if capped else math.inf)
        yield Row(x, settings.access, settings.power, metric, *found, tuple(extra))
