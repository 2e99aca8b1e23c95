"""Many trials of one set of settings. Trial i is the run with seed `seeds[i]`."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from flower_ota.privacy.accountants import epsilon_of
from flower_ota.privacy.ledger import Ledger
from flower_ota.randomness import Randomness, SeededTrials
from flower_ota.round.control import terms_of
from flower_ota.round.edge import EdgeServer
from flower_ota.round.parts import Radio
from flower_ota.settings import Settings
from flower_ota.tasks.ridge import DIMENSION, Ridge

_BATCH_GAINS = 4_000_000
_BATCH_TRIALS = 1000


def batched_server(
    radio: Radio, randomness: Randomness, *, sizes: np.ndarray, dimension: int, rounds: int
) -> EdgeServer:
    """Return an edge server with a new ledger, for all the trials of `randomness` at once."""
    names, method = [str(k) for k in range(len(sizes))], radio.method
    ledger = Ledger(terms_of(method), names, share=method.budget_share, shape=randomness.shape)
    return EdgeServer(radio, ledger, randomness, sizes=sizes, dimension=dimension, rounds=rounds)


def batch_size(settings: Settings) -> int:
    """Return how many trials' channels fit comfortably in memory."""
    return max(1, _BATCH_GAINS // (settings.rounds * settings.devices))


def is_batched(settings: Settings) -> bool:
    """Tell whether trials run together in NumPy, and not one by one through Flower."""
    return settings.task == "ridge" and settings.unit == "sample" and not settings.train_loss


def run_trials(settings: Settings, seeds: Sequence[int]) -> dict[str, np.ndarray]:
    """Return the final metrics, `spent`, `epsilon_spent`, `energy` and `privacy_was_free`.

    Each has one value per seed. The energy of the ideal channel is NaN.
    """
    if is_batched(settings):
        size = min(batch_size(settings), _BATCH_TRIALS)
        parts = [
            _ridge_batch(settings, tuple(seeds[start : start + size]))
            for start in range(0, len(seeds), size)
        ]
    else:
        parts = [_single(settings, seed) for seed in seeds]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


@lru_cache(maxsize=2)
def common_draws(seeds: tuple[int, ...]) -> SeededTrials:
    """Return the randomness of these trials, shared among the schemes that are compared."""
    return SeededTrials(seeds)


def _ridge_batch(settings: Settings, seeds: tuple[int, ...]) -> dict[str, np.ndarray]:
    problem = Ridge(settings)
    settings = problem.calibrated()
    edge = batched_server(
        Radio.of(settings),
        common_draws(seeds),
        sizes=problem.sizes,
        dimension=DIMENSION,
        rounds=settings.rounds,
    )
    weights = np.zeros((len(seeds), DIMENSION))

    def signal(device: int) -> np.ndarray:
        return problem.gradient_sum(device, weights, settings.clip)

    for index in range(settings.rounds):
        weights, _ = edge.receive(edge.plan(index), weights, signal)
    spent = edge.ledger.spent.max(axis=-1)
    # Rounding up to twelve digits lets the trials that spent their whole budget share one answer.
    rounded = [float(f"{x * (1 + 1e-11):.12g}") for x in spent]
    epsilons = np.array([epsilon_of(x, settings.delta, settings.accountant) for x in rounded])
    promised = edge.ledger.epsilon.max() if settings.private else np.inf
    return {
        "optimality_gap": problem.gap(weights),
        "spent": spent,
        "epsilon_spent": np.minimum(epsilons, promised),
        "energy": edge.totals["energy"].sum(axis=-1) * (np.nan if settings.power == "ideal" else 1),
        "privacy_was_free": 1.0 * edge.privacy_was_free,
    }


def _single(settings: Settings, seed: int) -> dict[str, np.ndarray]:
    from flower_ota.flower.runner import run

    alone = {"seed": seed, "out": None, "ledger": None, "engine": "in-process"}
    summary = run(settings.model_copy(update=alone), learning_curve=False)
    totals = {key: summary[key] for key in ("spent", "epsilon_spent", "energy", "privacy_was_free")}
    return {key: np.array([value], float) for key, value in (summary["metrics"] | totals).items()}
