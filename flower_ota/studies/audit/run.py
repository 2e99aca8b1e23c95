"""The curious server's game against the real clipping, power control and uplink.

Two data sets differ in one canary, whose gradient is far above the clip and points one way in the
first world and the opposite way in the second. All other data is known to the attacker, and is
arranged so that the canary also moves the norm that the pilot carries as far as it can.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flower_ota.errors import InputError
from flower_ota.privacy.accountants import epsilon_of
from flower_ota.privacy.estimator import attack
from flower_ota.randomness import Randomness
from flower_ota.round.edge import EdgeServer
from flower_ota.round.parts import Radio
from flower_ota.settings import Settings
from flower_ota.settings.declaration import MAX_TRIALS
from flower_ota.studies.trials import batch_size, batched_server
from flower_ota.tasks.ridge import Ridge

TRIALS, CONFIDENCE = 60_000, 0.99
_DIMENSION, _SAMPLES = 2, 4
_CANARY = 1000.0  # times the clip
_WATCHED_ROUNDS = 16  # the last rounds, whose raw signals the attacker may combine freely
_BATCH = 2000


def audit(
    settings: Settings,
    *,
    trials: int = TRIALS,
    device: int | None = None,
    on_progress: Callable[[int, int], None] = lambda done, total: None,
) -> dict[str, Any]:
    """Play `trials` runs in each world, and compare the leak that they prove with the claim.

    The canary is on `device`, or else on the one that uses up most of its budget. A run without
    privacy promises nothing, so there the claim is the largest ε that its ledger records.
    """
    if not 100 <= trials <= MAX_TRIALS:
        raise InputError(f"trials must be from 100 to {MAX_TRIALS:,}, not {trials:,}.")
    if device is not None and not 0 <= device < settings.devices:
        raise InputError(f"device must be from 0 to {settings.devices - 1}, not {device}.")
    game = _Game(Ridge(settings).calibrated() if settings.from_data else settings)
    seeds = np.random.default_rng(settings.seed)
    size = min(batch_size(settings), _BATCH)
    if device is None:
        ledger = game.play(0, 0, Randomness(_seed(seeds), shape=(min(size, 200),))).edge.ledger
        device = int(np.argmax(ledger.spent.mean(axis=0) / np.minimum(ledger.budget, 1e300)))

    features: tuple[list[np.ndarray], ...] = ([], [])
    recorded, unrecorded = 0.0, False
    for start in range(0, trials, size):
        for world in (0, 1):
            shape = (min(size, trials - start),)
            play = game.play(world, device, Randomness(_seed(seeds), shape=shape))
            features[world].append(play.features)
            ledger = play.edge.ledger
            recorded = max(recorded, float(ledger.spent[:, device].max()))
            unrecorded |= bool((play.edge.totals["realised"] > ledger.spent * (1 + 1e-9)).any())
        on_progress(min(start + size, trials), trials)

    leak = attack(np.array([np.concatenate(f) for f in features]), settings.delta, CONFIDENCE)
    spent = epsilon_of(recorded, settings.delta, settings.accountant)
    claimed = float(ledger.epsilon[device]) if settings.private else spent
    findings = {
        "the attack proves a larger ε than is claimed": leak.epsilon > claimed,
        "the attack proves a larger spend than the ledger recorded": leak.spend > recorded,
        "the signals sent cost more than the ledger recorded": unrecorded,
    }
    return {
        "private": settings.private,
        "unit": settings.unit,
        "device": device,
        "delta": settings.delta,
        "epsilon_claimed": claimed,
        "epsilon_spent": min(spent, claimed),
        "epsilon_lower_bound": leak.epsilon,
        "spent": recorded,
        "spent_lower_bound": leak.spend,
        "confidence": CONFIDENCE,
        "trials": trials,
        "violated": any(findings.values()),
        "findings": [text for text, found in findings.items() if found],
    }


@dataclass(frozen=True)
class _Play:
    features: np.ndarray
    edge: EdgeServer


class _Game:
    def __init__(self, settings: Settings) -> None:
        # The model plays no part in the game, so it is held still.
        self._settings = settings.model_copy(update={"regularization": 0.0})
        self._radio = Radio.of(self._settings)
        self._radio.check(settings.rounds, settings.devices)
        clip, self._size = settings.clip, 1 if settings.unit == "device" else _SAMPLES
        if settings.unit == "device":  # whole updates, which the transmitter has to clip
            self._plain = np.zeros(_DIMENSION)
            self._worlds = [sign * _CANARY * clip * np.eye(_DIMENSION)[0] for sign in (-1, 1)]
        else:
            others = [clip] * (_SAMPLES - 1)
            self._plain = _client_sum([*others, 0.0], clip)
            self._worlds = [_client_sum([*others, s * _CANARY * clip], clip) for s in (-1, 1)]

    def play(self, world: int, device: int, randomness: Randomness) -> _Play:
        """Run a batch of trials, and return what the attacker makes of the received signals."""
        settings, received = self._settings, list[np.ndarray]()

        def listen(sent: Iterable[tuple[np.ndarray, np.ndarray]], noise: np.ndarray) -> np.ndarray:
            received.append(self._radio.uplink(sent, noise))
            return received[-1].copy()

        edge = batched_server(
            replace(self._radio, uplink=listen),
            randomness,
            sizes=np.full(settings.devices, self._size),
            dimension=_DIMENSION,
            rounds=settings.rounds,
        )
        link, model = edge.link, np.zeros((*randomness.shape, _DIMENSION))
        group = 0 if link.shared else device
        evidence, watched = np.zeros(randomness.shape), list[np.ndarray]()
        for index in range(settings.rounds):
            # Turning the gradients round every time exposes noise that is used again.
            sign = (-1.0) ** index
            signals = [sign * self._plain] * settings.devices
            signals[device] = sign * self._worlds[world]
            received.clear()
            plan = edge.plan(index)
            edge.receive(plan, model, signals.__getitem__)

            # What each block holds along the canary, less what the known data put there.
            along = np.array([sign, 0.0, link.pilot][: link.entries])
            known = plan.alignment * link.group_sum(plan.weights) * self._plain[0]
            residual = np.zeros_like(plan.alignment)
            for block, y in zip(np.flatnonzero(plan.alignment.any(axis=0)), received, strict=True):
                residual[:, block] = y @ along - link.overhead * known[:, block]
            noise = (
                link.noise_power
                + link.group_sum((plan.alignment * plan.weights) ** 2) * plan.sigma**2
            )
            amplitude = plan.alignment[:, group] * plan.weights[:, device]
            evidence += amplitude * residual[:, group] / np.maximum(noise[:, group], 1e-9)
            if index >= settings.rounds - _WATCHED_ROUNDS:
                blocks = sorted({group, (group + 1) % residual.shape[-1]})
                watched.extend(residual[:, blocks].T)
        return _Play(np.stack([evidence, *watched], axis=-1), edge)


def _client_sum(gradients: list[float], clip: float) -> np.ndarray:
    """Return what the real client computes for samples with these gradients, all on one axis."""
    import torch

    from flower_ota.device import clipping

    model = torch.nn.Linear(_DIMENSION, 1, bias=False, dtype=torch.float64)
    inputs = torch.zeros(len(gradients), _DIMENSION, dtype=torch.float64)
    inputs[:, 0] = torch.tensor(gradients, dtype=torch.float64)
    batches = [(inputs, torch.zeros(len(gradients)))]
    sums = clipping.clipped_gradient_sum(model, lambda outputs, _: outputs[:, 0], batches, clip)
    return sums["weight"][0].numpy()


def _seed(seeds: np.random.Generator) -> int:
    return int(seeds.integers(2**63))
