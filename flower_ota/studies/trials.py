"""Many trials of one set of settings. Trial i is the run with seed `seeds[i]`."""

import copy
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from flower_ota.power.parts import Radio
from flower_ota.radio.coalitions import outside_coalitions
from flower_ota.randomness import SeededTrials
from flower_ota.round.rounds import Chunk, Rounds
from flower_ota.settings import Settings
from flower_ota.studies.objects import Own, radio_parts
from flower_ota.tasks.builtin.ridge import DIMENSION, Ridge

Batch = dict[str, np.ndarray]
"""Each metric's values, one for each trial."""

_COSTS = ("spent", "epsilon_spent", "energy", "channel_uses", "privacy_was_free", "sent_energy")
_BATCH_GAINS = 4_000_000
_BATCH_TRIALS = 1000


def batch_size(settings: Settings) -> int:
    """Return how many trials' channels fit comfortably in memory."""
    slices = settings.subcarriers * settings.model_blocks
    in_a_round = slices * (settings.antennas + settings.eavesdropper_antennas)
    in_a_round *= 1 + settings.surface_elements
    if settings.colluders:  # a plan may hold a round for each set of them
        sets = outside_coalitions(settings.devices, settings.colluders)
        in_a_round *= 1 if sets is None else len(sets)
    per_device = max(settings.rounds * settings.coefficients, in_a_round)
    return max(1, _BATCH_GAINS // (settings.devices * per_device))


def is_batched(settings: Settings) -> bool:
    """Tell whether trials run together in NumPy, and not one by one through Flower."""
    plain = settings.batch_fraction == 1 and not (settings.centring or settings.train_loss)
    plain = plain and settings.learning_rate != "auto"
    return settings.task == "ridge" and settings.unit == "sample" and plain


def run_trials(
    settings: Settings,
    seeds: Sequence[int],
    own: Own | None = None,
    tasks: dict | None = None,
) -> Batch:
    """Return the final metrics, what was spent, and whether privacy was free.

    The energies of the ideal channel are NaN. `tasks` keeps a task in `own` from call to call.
    """
    if is_batched(settings):
        size = min(batch_size(settings), _BATCH_TRIALS)
        parts = [
            _ridge_batch(settings, tuple(seeds[start : start + size]), _fresh_parts(own))
            for start in range(0, len(seeds), size)
        ]
    else:
        tasks = {} if tasks is None else tasks
        parts = [_single(settings, seed, own or {}, tasks) for seed in seeds]
    keys = dict.fromkeys(key for part in parts for key in part)  # a list's length may differ
    return {key: np.concatenate([part.get(key, [np.nan]) for part in parts]) for key in keys}


@lru_cache(maxsize=2)
def common_draws(seeds: tuple[int, ...]) -> SeededTrials:
    """Return the randomness of these trials, shared among the schemes that are compared."""
    return SeededTrials(seeds)


def _fresh_parts(own: Own | None) -> dict[str, Any]:
    """Copy the user's parts, so that what one keeps from a batch cannot reach the next."""
    try:
        return copy.deepcopy(radio_parts(own))
    except Exception:  # it holds an open file or the like
        return radio_parts(own)


def _ridge_batch(settings: Settings, seeds: tuple[int, ...], parts: Own) -> Batch:
    problem = Ridge(settings)
    settings = problem.calibrated()
    rounds = Rounds.of_trials(
        Radio.of(settings, **parts),
        common_draws(seeds),
        sizes=problem.sizes,
        dimension=DIMENSION + settings.votes,
        rounds=settings.rounds,
    )
    weights = np.zeros((len(seeds), DIMENSION + settings.votes))

    def signals(devices: np.ndarray) -> list[Chunk]:
        if poll := rounds.server.poll:
            sums = [problem.voting_sum(k, weights[:, :DIMENSION], poll) for k in devices]
        else:
            sums = [problem.gradient_sum(k, weights, settings.first_clip) for k in devices]
        return [(devices, np.stack(sums, axis=-2))] if sums else []

    for index in range(settings.rounds):
        weights, _ = rounds.open(index).finish(weights, signals)
    spent = rounds.ledger.spent.max(axis=-1)
    # Rounding up to twelve digits lets the trials that spent their whole budget share one answer.
    rounded = [float(f"{x * (1 + 1e-11):.12g}") for x in spent]
    epsilons = np.array([rounds.ledger.epsilon_at(x) for x in rounded])
    promised = rounds.ledger.epsilon.max() if settings.budgeted else np.inf
    totals = rounds.totals
    return {
        "optimality_gap": problem.gap(weights[:, :DIMENSION]),
        "spent": spent,
        "epsilon_spent": np.minimum(epsilons, promised),
        "energy": totals["energy"].sum(axis=-1) * (np.nan if settings.power == "ideal" else 1),
        "channel_uses": totals["channel_uses"][:, 0],
        "privacy_was_free": 1.0 * rounds.totals.privacy_was_free,
        "sent_energy": totals.get("sent_energy", np.nan * totals["energy"]).sum(axis=-1),
    }


def _single(settings: Settings, seed: int, own: Own, tasks: dict) -> Batch:
    from flower_ota.flower.runner import run
    from flower_ota.tasks.catalog import load_task

    alone = {"seed": seed, "out": None, "ledger": None, "engine": "in-process"}
    settings = settings.model_copy(update=alone)
    workload = load_task(settings, own.get("task"), tasks)
    summary = run(settings, own=_fresh_parts(own), workload=workload, learning_curve=False)
    totals = {key: summary.get(key) for key in _COSTS}
    columns: dict[str, Any] = {}
    for key, value in (summary["metrics"] | totals).items():
        if isinstance(value, list):
            columns |= {f"{key}[{place}]": entry for place, entry in enumerate(value)}
        else:
            columns[key] = value
    return {key: np.array([value], float) for key, value in columns.items()}
