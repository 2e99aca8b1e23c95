"""What a run's power control will do, found from channel draws alone: no training, no torch."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from flower_ota.errors import InputError
from flower_ota.federation import forecast, notices
from flower_ota.power.parts import Radio
from flower_ota.power.plan import Outcome, Plan
from flower_ota.randomness import Randomness
from flower_ota.round.metrics import epsilon_by_neighbours
from flower_ota.round.rounds import Rounds
from flower_ota.settings import Settings
from flower_ota.settings.conflicts import check_task
from flower_ota.settings.declaration import OF_THE_DATA
from flower_ota.settings.limits import MAX_PLANNED, MAX_TRIALS, check_size
from flower_ota.studies import RUN_ONLY, freedom
from flower_ota.studies.objects import Own, radio_parts
from flower_ota.studies.trials import batch_size
from flower_ota.tasks.builtin.ridge import Ridge
from flower_ota.tasks.builtin.sizes import IMAGE_TASKS, task_size

_QUANTILES = (0.05, 0.5, 0.95)
_EXCESSES = 100  # the rounds in which the typical `excess_spend` is found
_MOST = {"trials": MAX_TRIALS, "samples": 10**8, "parameters": 10**12}


def plan(
    settings: Settings,
    *,
    trials: int | None = None,
    samples: int | None = None,
    parameters: int | None = None,
    own: Own | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Any]:
    """Run the real power control and ledger over many channel draws.

    Where a run would estimate G as it goes, the schedule takes it to be a tenth of the clip after
    the first round. Whether privacy is free rests on no such guess: see `freedom`.
    """
    check_task(settings)
    trials = _default_trials(settings) if trials is None else trials
    for name, value in {"trials": trials, "samples": samples, "parameters": parameters}.items():
        if value is not None and not 1 <= value <= _MOST[name]:
            raise InputError(f"{name} must be from 1 to {_MOST[name]:,}, not {value:,}.")
    settings = Ridge(settings).calibrated() if settings.from_data else settings
    check_size("a plan", {"trials": trials, "rounds": settings.rounds}, MAX_PLANNED)
    sizes, dimension = _size(settings, (own or {}).get("task"), samples, parameters)
    sizes = np.ones_like(sizes) if settings.unit == "device" else sizes
    radio, seeds = Radio.of(settings, **radio_parts(own)), np.random.default_rng(settings.seed or 0)
    rounds, size = settings.rounds, min(batch_size(settings), 1000)
    model = {
        "sizes": sizes,
        "dimension": dimension + settings.votes,
        "inputs": _inputs(settings, dimension),
    }

    def new_run(seed: int, shape: tuple[int, ...], bound: float | None = None) -> Rounds:
        method = settings.model_copy(update={"gradient_bound": bound}) if bound else settings
        randomness = Randomness(seed, shape=shape)
        return Rounds.of_trials(replace(radio, method=method), randomness, rounds=rounds, **model)

    one_run, everyone = new_run(int(seeds.integers(2**63)), ()), np.ones(len(sizes), bool)
    batches, excesses = [], list[float]()
    for start in range(0, trials, size):
        seed, count = int(seeds.integers(2**63)), min(size, trials - start)
        run, rows = new_run(seed, (count,)), []
        for made in freedom.play(run, freedom.typical_bound):
            rows.append(_costs(made, settings))
            if len(excesses) < _EXCESSES:
                excesses += [excess for excess in forecast.excess_spend(made) if excess > 0]
            on_progress(start * rounds + len(rows) * count, trials * rounds)
        full_spend, budget = run.totals["full_spend"], run.ledger.share * run.ledger.budget
        overrun = np.where(np.isfinite(budget), full_spend, np.inf) / np.minimum(budget, 1e300)
        free = freedom.for_any_and_for_some_bound(run, partial(new_run, seed, (count,)))
        schedule = np.moveaxis(np.array(rows), -1, 0)
        batches.append((schedule, full_spend.max(axis=-1), overrun.max(axis=-1), *free))
    schedule, most_spend, overrun, surely, possibly = map(
        np.concatenate, zip(*batches, strict=True)
    )

    verdict, flip = freedom.verdict(surely.mean(), possibly.mean()), None
    if verdict == "depends":
        few = partial(new_run, seed, (min(max(trials // 10, 1), size),))
        flip = freedom.flipping_bound(few, float(run.server.bound_range[0]), settings.first_clip)
    movable = settings.accountant != "pld"  # or a total that fits says nothing of each round
    exposed = int(full_spend.mean(axis=0).argmax())
    warnings = [
        *notices.of_settings(settings, RUN_ONLY + OF_THE_DATA * (":" in settings.task)),
        *forecast.swamped(one_run, everyone, float(np.median(excesses or [1.0]))),
        *forecast.of_radio(one_run, everyone),
    ]
    if not excesses and not radio.ideal:
        warnings.append(notices.WILL_BE_SILENT)
    return {
        "guarantee": notices.guarantee(settings),
        **epsilon_by_neighbours(run),
        "rounds": rounds,
        "trials": trials,
        "parameters": dimension,
        "budget": float(budget.max()),
        "gradient_bound": None if radio.noise_at else float(np.median(made.bounds.max(axis=-1))),
        "privacy_free": verdict,
        "free_probability": float(surely.mean()),
        "free_probability_at_most": float(possibly.mean()),
        "free_from_gradient_bound": flip,
        "fits_probability": float(np.mean((overrun > 0) & (overrun < 1))) if movable else None,
        "free_from_epsilon": _quantiles(
            most_spend / settings.budget_share, partial(run.ledger.epsilon_at, device=exposed)
        )
        if movable
        else None,
        "free_below_snr_db": _free_snr(settings, overrun),
        "energy": None if settings.power == "ideal" else float(schedule[..., -2].sum() / trials),
        "channel_uses": float(schedule[..., -1].sum() / trials),
        "warning": notices.as_warning(warnings),
        "caveats": notices.caveats(settings, noise_at=radio.noise_at),
        "schedule": [_round(t + 1, *schedule[:, t, :-2].T) for t in range(rounds)],
    }


def _default_trials(settings: Settings) -> int:
    """Return as many channel draws as take a few seconds."""
    most = 2e8 / (settings.rounds**2 * settings.devices)
    most = min(most, 2e7 / (settings.rounds * settings.devices * settings.coefficients))
    if settings.antennas > 1 and settings.access == "noma":  # each slice needs a beam
        beams = settings.rounds * settings.coefficients / settings.antennas
        most = min(most, 4e4 / (beams * max(settings.devices, 10)))
    if settings.scheme:  # which is called for each draw
        most = min(most, 5000 / settings.rounds)
    if settings.uses_sionna:
        most = min(most, 100, 3e4 / (settings.rounds * settings.devices))
    return int(np.clip(most, 3, 1000))


def _inputs(settings: Settings, dimension: int) -> int:
    """Return the entries of one input, for centring. For a user's task, d stands in."""
    if settings.task not in IMAGE_TASKS:
        return dimension
    model = "scattering" if settings.model == "scattering" else "linear"
    return IMAGE_TASKS[settings.task][1][model] // 10 - (model == "linear")


def _size(
    settings: Settings, task: Any, samples: int | None, parameters: int | None
) -> tuple[np.ndarray, int]:
    """Return each device's number of samples, and d. A task that is given is measured."""
    if task is None or (samples and parameters):
        return task_size(settings, samples, parameters)
    from flower_ota.tasks.catalog import load_task

    workload = load_task(settings, task)
    trained = (p.numel() for p in workload.initial_model(0).parameters() if p.requires_grad)
    if samples:
        return task_size(settings, samples, sum(trained))
    held: Iterator[Any] = map(workload.device_data, range(settings.devices))
    return np.array([len(data) for data in held]), parameters or sum(trained)


def _costs(made: Plan, settings: Settings) -> list[np.ndarray]:
    """Return a round's spend, noise, power, energy and channel uses in each trial."""
    outcome = Outcome(made, made.transmit_parameters(settings.unit))
    return [
        made.charged.max(axis=-1),
        outcome.tx.noise_std,
        outcome.power_fraction.max(axis=-1),
        np.sum(outcome.power + outcome.training_energy, axis=-1),
        outcome.channel_uses,
    ]


def _quantiles(values: np.ndarray, convert: Callable[[float], float]) -> dict[str, float]:
    """Map each probability that privacy is free to the threshold that gives it."""
    found = np.quantile(values, _QUANTILES, method="inverted_cdf")
    return {f"{q:g}": convert(float(value)) for q, value in zip(_QUANTILES, found, strict=True)}


def _free_snr(settings: Settings, overrun: np.ndarray) -> dict[str, float] | None:
    """The spend at full power is proportional to the SNR, where the channel gives all noise."""
    other = settings.sigma or settings.batch_fraction < 1 or settings.access == "digital"
    other = other or settings.training_symbols or settings.masked or bool(settings.scheme)
    if other or settings.power == "ideal" or settings.epsilon == np.inf:
        return None
    with np.errstate(divide="ignore"):
        excess_db = 10 * np.log10(overrun)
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
