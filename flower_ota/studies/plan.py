"""What a run's power control will do, found from channel draws alone: no training, no torch."""

from collections.abc import Callable
from typing import Any

import numpy as np

from flower_ota.errors import InputError
from flower_ota.federation import wording
from flower_ota.privacy.accountants import epsilon_of
from flower_ota.randomness import Randomness
from flower_ota.round.edge import EdgeServer
from flower_ota.round.metrics import swamping
from flower_ota.round.parts import Radio
from flower_ota.settings import Settings
from flower_ota.settings.declaration import MAX_TRIALS
from flower_ota.studies.trials import batch_size, batched_server
from flower_ota.tasks.ridge import Ridge
from flower_ota.tasks.sizes import task_size

_QUANTILES = (0.05, 0.5, 0.95)
_TYPICAL_GRADIENT = 0.1  # of the clip
_MAX_SAMPLES = 100_000_000


def plan(
    settings: Settings,
    *,
    trials: int | None = None,
    samples: int | None = None,
    parameters: int | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Any]:
    """Run the real power control and ledger over many channel draws.

    Where a run would estimate G as it goes, the plan takes it to be the clip in round 1 and a
    tenth of that afterwards. Larger gradients make privacy free more often, so the probability
    with G = clip throughout is given too: no run that estimates G does better.
    """
    if trials is None:  # the adaptive policy's work grows with the square of the rounds
        trials = int(np.clip(2e8 / (settings.rounds**2 * settings.devices), 3, 1000))
    for name, value, most in (
        ("trials", trials, MAX_TRIALS),
        ("samples", samples, _MAX_SAMPLES),
        ("parameters", parameters, 10**12),
    ):
        if value is not None and not 1 <= value <= most:
            raise InputError(f"{name} must be from 1 to {most:,}, not {value:,}.")
    if settings.from_data:
        settings = Ridge(settings).calibrated()
    sizes, dimension = task_size(settings, samples, parameters)
    sizes = np.ones_like(sizes) if settings.unit == "device" else sizes
    radio, seeds = Radio.of(settings), np.random.default_rng(settings.seed or 0)

    def server(shape: tuple[int, ...]) -> EdgeServer:
        randomness = Randomness(int(seeds.integers(2**63)), shape=shape)
        return batched_server(
            radio, randomness, sizes=sizes, dimension=dimension, rounds=settings.rounds
        )

    ratio, by_privacy = swamping(server(()), np.ones(len(sizes), bool))
    estimated = settings.gradient_bound in ("pilot", "paper")
    schedules, full_spends, least_spends, energies = [], [], [], []
    size = min(batch_size(settings), 1000)
    for start in range(0, trials, size):
        edge, rows, energy = server((min(size, trials - start),)), [], 0.0
        first, least = edge.bounds, 0.0
        for index in range(settings.rounds):
            if estimated and index:
                edge.bounds = _TYPICAL_GRADIENT * first
            made = edge.plan(index)
            least += made.full_spend * (edge.bounds / first) ** 2
            outcome = edge.control.outcome(made)
            fraction = (outcome.power / edge.link.power).max(axis=-1)
            rows.append([made.charged.max(axis=-1), outcome.noise_std, fraction])
            energy += outcome.power.sum(axis=-1)
            on_progress(
                start * settings.rounds + (index + 1) * len(fraction), trials * settings.rounds
            )
        schedules.append(rows)
        full_spends.append(edge.totals["full_spend"])
        least_spends.append(least)
        energies.append(energy)

    full_spend, budget = np.concatenate(full_spends), edge.ledger.budget * settings.budget_share
    ideal, delta = settings.power == "ideal", settings.delta

    def free(spends: np.ndarray) -> float:
        """Artificial noise is a cost, and without a budget there is no privacy to be free."""
        if settings.sigma or settings.epsilon == np.inf:
            return 0.0
        return float(((spends < budget).all(axis=-1) & spends.any(axis=-1)).mean())

    return {
        "guarantee": wording.guarantee(settings),
        "rounds": settings.rounds,
        "trials": trials,
        "parameters": dimension,
        "budget": float(budget.max()),
        "gradient_bound": float(edge.bounds.max()),
        "free_probability": free(full_spend),
        "free_probability_at_most": free(np.concatenate(least_spends)),
        "free_from_epsilon": _quantiles(
            full_spend.max(axis=-1) / settings.budget_share,
            lambda spend: epsilon_of(spend, delta, settings.accountant),
        ),
        "free_below_snr_db": _free_snr(settings, full_spend, budget),
        "energy": None if ideal else float(np.concatenate(energies).mean()),
        "warning": wording.swamped(settings, ratio, dimension, by_privacy) if ratio > 1 else None,
        "schedule": [
            _round(index + 1, *row) for index, row in enumerate(np.concatenate(schedules, axis=-1))
        ],
    }


def _quantiles(values: np.ndarray, convert: Callable[[float], float]) -> dict[str, float]:
    """Map each probability that privacy is free to the threshold that gives it."""
    found = np.quantile(values, _QUANTILES, method="inverted_cdf")
    return {f"{q:g}": convert(float(value)) for q, value in zip(_QUANTILES, found, strict=True)}


def _free_snr(
    settings: Settings, full_spend: np.ndarray, budget: np.ndarray
) -> dict[str, float] | None:
    """Without artificial noise, the spend at full power is proportional to the SNR."""
    if settings.sigma or settings.power == "ideal" or settings.epsilon == np.inf:
        return None
    with np.errstate(divide="ignore"):
        excess_db = 10 * np.log10((full_spend / budget).max(axis=-1))
    return _quantiles(excess_db, lambda excess: float(np.max(settings.snr_db)) - excess)


def _round(number: int, spend: np.ndarray, noise: np.ndarray, power: np.ndarray) -> dict[str, Any]:
    sent = spend > 0
    return {
        "round": number,
        "spend": float(spend.mean()),
        "noise_std": float(np.median(noise[sent])) if sent.any() else None,
        "power_fraction": float(power.mean()),
        "silent": float(1 - sent.mean()),
    }
