"""Many trials at every point of a grid, kept as they finish, then a table and a plot."""

import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.settings import Settings
from flower_ota.studies.plots import write_plots
from flower_ota.studies.sweep.grid import Grid
from flower_ota.studies.sweep.store import Store
from flower_ota.studies.table import Row, estimate, write_table
from flower_ota.studies.trials import batch_size, is_batched, run_trials

NOTE = (
    "A sweep is a seeded experiment. Each ε describes one run: the many runs on the same data, "
    "and these results, are not covered by one ε."
)
_BATCH_ROUNDS = 30_000
"""The most trials × rounds in a batch, so that an interruption loses only seconds."""


def sweep(
    grid: Grid, out: Path, on_progress: Callable[[int, int], None] = lambda done, total: None
) -> dict[str, Any]:
    """Run the trials that `out` does not hold yet, and write sweep.csv, .png and .pdf there."""
    store, total = Store(out, grid), len(grid.points) * grid.trials
    x, *extra = grid.columns or [""]
    done = reused = 0
    with store.locked():
        on_progress(0, total)
        for point, seeds in _work(grid):
            if store.load(point, seeds) is None:
                store.save(point, seeds, run_trials(grid.points[point].settings, seeds))
            else:
                reused += len(seeds)
            done += len(seeds)
            on_progress(done, total)
        rows = [row for point in range(len(grid.points)) for row in _rows(grid, store, point)]
        write_table(out / "sweep.csv", rows, extra)
        write_plots(out / "sweep", rows, x, extra_columns=extra)
    return {
        "x": x or None,
        "points": len(grid.points),
        "trials": grid.trials,
        "reused_trials": reused,
        "files": [str(out / f"sweep.{kind}") for kind in ("csv", "png", "pdf")],
        "note": NOTE,
        "rows": [row.record(extra) for row in rows],
    }


def batches(settings: Settings, trials: int) -> Iterator[range]:
    """Yield the seeds of a point's trials, in the batches that run together."""
    first, size = settings.seed or 0, _batch(settings)
    for start in range(first, first + trials, size):
        yield range(start, min(start + size, first + trials))


def _batch(settings: Settings) -> int:
    if not is_batched(settings):
        return 1
    return max(min(batch_size(settings), _BATCH_ROUNDS // settings.rounds, 1000), 1)


def _work(grid: Grid) -> Iterator[tuple[int, range]]:
    """Order the batches so that batched points share their draws, and others keep their data."""

    def group(point: int) -> tuple[int, int]:
        settings = grid.points[point].settings
        return (settings.seed or 0, _batch(settings)) if is_batched(settings) else (-1, point)

    for _, members in itertools.groupby(sorted(range(len(grid.points)), key=group), group):
        points = list(members)
        for seeds in batches(grid.points[points[0]].settings, grid.trials):
            yield from ((point, seeds) for point in points)


def _rows(grid: Grid, store: Store, point: int) -> Iterator[Row]:
    labels, settings = grid.points[point].labels, grid.points[point].settings
    x, *extra = [labels[name] for name in grid.columns] or [""]
    parts = [store.load(point, seeds) or {} for seeds in batches(settings, grid.trials)]
    for metric in dict.fromkeys(name for part in parts for name in part):
        if metric == "spent" or (metric == "energy" and settings.power == "ideal"):
            continue
        values = np.concatenate([part.get(metric, [math.nan]) for part in parts])
        capped = metric == "epsilon_spent" and settings.private
        found = estimate(metric, values, float(np.max(settings.epsilon)) if capped else math.inf)
        yield Row(x, settings.access, settings.power, metric, *found, tuple(extra))
