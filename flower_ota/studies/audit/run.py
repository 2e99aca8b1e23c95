"""Play the game many times, and compare the leak that it proves with the claim."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import bdtrc

from flower_ota import plugins
from flower_ota.errors import InputError
from flower_ota.federation import notices
from flower_ota.power.parts import Radio
from flower_ota.privacy import renyi
from flower_ota.privacy.ledger import Ledger
from flower_ota.privacy.slots import SlotLedger
from flower_ota.settings import Settings
from flower_ota.settings.declaration import OF_THE_DATA
from flower_ota.settings.limits import MAX_TRIALS
from flower_ota.studies import RUN_ONLY
from flower_ota.studies.audit.estimator import Leak, attack
from flower_ota.studies.audit.game import Game, Measured
from flower_ota.studies.trials import batch_size
from flower_ota.tasks.builtin.ridge import Ridge

TRIALS, CONFIDENCE = 60_000, 0.99
_BATCH, _SCHEME_CALLS = 2000, 330_000
_FLUKE = 1e-5  # the chance that unlucky estimates of the channel are taken for a fault


def audit(
    settings: Settings,
    *,
    trials: int | None = None,
    device: int | None = None,
    own: Mapping[str, Any] | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Any]:
    """Play `trials` runs in each world, and try the sample's boundary on a user's task.

    The canary is on `device`, or else on the one that uses up most of its budget. A run without
    privacy promises nothing, so there the claim is the largest ε that its ledger records. `own`
    holds the user's objects, under the names of their settings.
    """
    if trials is not None and not 100 <= trials <= MAX_TRIALS:
        raise InputError(f"trials must be from 100 to {MAX_TRIALS:,}, not {trials:,}.")
    if device is not None and not 0 <= device < settings.devices:
        raise InputError(f"device must be from 0 to {settings.devices - 1}, not {device}.")
    parts = dict(own or {})
    task = parts.pop("task", None)
    game = Game(Ridge(settings).calibrated() if settings.from_data else settings, **parts)
    trials = trials or _default_trials(game)
    boundary = _check_task(settings, task) if plugins.is_reference(settings.task) else None
    seeds, size = np.random.default_rng(settings.seed), min(batch_size(settings), _BATCH)

    def fresh(count: int) -> list[int]:
        return [int(seeds.integers(2**63)) for _ in range(count)]

    if device is None:
        ledger = game.play(0, 0, min(size, 200), fresh(1)).rounds.ledger
        device = int(np.argmax(ledger.spent.mean(axis=0) / np.minimum(ledger.budget, 1e300)))
    features: tuple[list[np.ndarray], ...] = ([], [])
    recorded, unrecorded = 0.0, 0
    for start in range(0, trials, size):
        both = fresh(2)
        for world in (0, 1):
            play = game.play(world, device, min(size, trials - start), both)
            features[world].append(play.features)
            ledger, realised = play.rounds.ledger, play.rounds.totals["realised"]
            recorded = max(recorded, float(ledger.spent[:, device].max()))
            unrecorded += int(np.count_nonzero(realised > ledger.spent * (1 + 1e-9)))
        on_progress(min(start + size, trials), trials)

    measured = game.measure(device, *fresh(1))
    leak = _leak(np.array([np.concatenate(f) for f in features]), game.radio, ledger, device)
    spent = ledger.epsilon_at(recorded, device)
    claimed = float(ledger.epsilon[device]) if settings.budgeted else spent
    tail = ledger.terms.tail
    suspicions = {
        "the attack proves a larger ε than is claimed": leak.epsilon > claimed,
        "the attack proves a larger spend than the ledger recorded": leak.spend > recorded,
        "the signals sent cost more than the ledger recorded": _is_too_often(
            unrecorded, 2 * trials * settings.devices, tail
        ),
        "a round's air, as measured, exposes more than its charge": _is_too_often(
            measured.overdrawn.sum(), measured.overdrawn.size, tail
        ),
    }
    findings = [text for text, found in suspicions.items() if found]
    findings += boundary["findings"] if boundary else []
    caveats = notices.caveats(settings, noise_at=game.radio.noise_at)
    return {
        "private": settings.private,
        "unit": settings.unit,
        "neighbours": settings.neighbours,
        "device": device,
        "delta": settings.delta,
        "epsilon_claimed": claimed,
        "epsilon_spent": min(spent, claimed),
        "epsilon_lower_bound": leak.epsilon,
        "spent": recorded,
        "spent_lower_bound": leak.spend,
        "confidence": CONFIDENCE,
        "trials": trials,
        "rounds_measured": measured.rounds,
        "devices_measured": measured.devices if measured.rounds else [],
        "task": boundary,
        "violated": bool(findings),
        "findings": findings,
        "warning": notices.as_warning(_warnings(settings, measured)),
        "caveats": [text for text in caveats if text != notices.SEEDED],
    }


def _default_trials(game: Game) -> int:
    """Return fewer for a scheme, which is called once for each trial, and again for each device."""
    settings, radio = game.settings, game.radio
    calls = settings.rounds * (1 + settings.devices * bool(radio.noise_at))
    return int(np.clip(_SCHEME_CALLS // calls, 500, TRIALS)) if radio.scheme else TRIALS


def _warnings(settings: Settings, measured: Measured) -> Iterator[str]:
    """Say what the audit has not checked."""
    yield from notices.of_settings(settings, RUN_ONLY + OF_THE_DATA)
    if measured.nonlinear:
        yield (
            f"The uplink is not linear, so {measured.nonlinear:,} rounds could not be measured. "
            "The attack is built for a linear one too, and may miss what yours gives away."
        )
    elif not measured.rounds and settings.power != "ideal":
        yield (
            "No round was measured: nothing was sent, or this radio is too large for the exact "
            "check by impulses. Only the statistical attack has run."
        )


def _is_too_often(overdrawn: int, accounts: int, tail: float) -> bool:
    """Tell whether more accounts are overdrawn than a chance of δ′ for each explains."""
    return bool(overdrawn and bdtrc(overdrawn - 1, accounts, tail) < _FLUKE)


def _leak(features: np.ndarray, radio: Radio, ledger: Ledger, device: int) -> Leak:
    """Return what the attack proves, with the spend in the ledger's units."""
    delta, rate = radio.method.delta, radio.charged_rate
    if not (isinstance(ledger, SlotLedger) and (schedule := ledger.schedule)):
        return attack(features, delta, CONFIDENCE, ledger.order_of(device) if rate < 1 else None)
    # It proves a Rényi cost. To reach that takes at least so many of the dearest slots.
    order = renyi.best_order(float(ledger.epsilon[device]), delta, rate, schedule.rounds)
    sampled = float(renyi.Price(order, rate).cost(np.array(schedule.spend)))
    leak = attack(features, delta, CONFIDENCE, order)
    return replace(leak, spend=leak.spend / max(sampled, schedule.centring))


def _check_task(settings: Settings, task: Any) -> dict[str, Any]:
    from flower_ota.studies.audit.boundary import check_task
    from flower_ota.tasks.catalog import load_task

    return check_task(load_task(settings, task), settings, settings.seed or 0)
