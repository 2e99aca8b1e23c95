"""The trials behind a figure's points."""

from collections.abc import Callable, Iterable

import numpy as np

from flower_ota.settings import Settings
from flower_ota.studies.sweep.run import batches
from flower_ota.studies.trials import Batch, run_trials

OnProgress = Callable[[int, int], None]


def measure(
    points: Iterable[Settings], trials: int, on_progress: OnProgress
) -> dict[Settings, Batch]:
    """Run each distinct point with the seeds 0, 1, …, and return its metrics."""
    distinct, done, found = dict.fromkeys(points), 0, {}
    for settings in distinct:
        parts = []
        for seeds in batches(settings, trials):
            parts.append(run_trials(settings, seeds))
            done += len(seeds)
            on_progress(done, len(distinct) * trials)
        found[settings] = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    return found
