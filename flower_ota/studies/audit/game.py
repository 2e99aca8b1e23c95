"""The curious server's game against the real power control, ledger, transmitters and air.

Two data sets differ in one canary. The attacker knows all other data and the code, and gets the
colluders' secrets and the eavesdropper's signals. Gradients may depend on anything public, so in
every round the canary takes the form that the round's parameters hide worst.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from flower_ota.power.beam import Beamformer
from flower_ota.power.parts import Radio
from flower_ota.privacy.renyi import poisson_sample
from flower_ota.radio import transmitter
from flower_ota.radio.model import AirModel
from flower_ota.randomness import Randomness, Stream
from flower_ota.round.rounds import Rounds
from flower_ota.settings import Settings
from flower_ota.studies.audit.canaries import WIDTH, clipped_canary, pairs
from flower_ota.studies.audit.encoder_attack import EncoderAttack, Strategy, WatchedEncoders
from flower_ota.studies.audit.impulses import COALITIONS, TOLERANCE, Tap, measure_round
from flower_ota.studies.audit.linear_attack import LinearAttack
from flower_ota.studies.audit.observer import less_secrets
from flower_ota.tasks.builtin.ridge import DIMENSION

_SAMPLES = 4  # on each device, for each slice
_LEAST_KEPT = 0.05  # sending less hides nothing more, and would only make the game's model large
_POOL = 10  # channels in a batch, where they are slow to make
_WATCHED_ROUNDS = 16  # the last rounds, whose raw signals the attacker may combine freely
_MEASURING = 4000**3  # the most work, where a round with n entries of noise takes n³
_MEASURED_DEVICES = 4  # beside the one that is attacked
_OF_EACH_TRIAL = (
    Stream.NOISE,
    Stream.ARTIFICIAL_NOISE,
    Stream.ENCODER_NOISE,
    Stream.SCHEME,
    Stream.MASKS,
    Stream.CSI_ERROR,
    Stream.ESTIMATE_ERROR,
)


@dataclass(frozen=True)
class Play:
    """A batch of runs, and what the attacker makes of each: (trials, features)."""

    features: np.ndarray
    rounds: Rounds


@dataclass(frozen=True)
class Measured:
    """The exact check of the air by impulses.

    Attributes
    ----------
    rounds, devices
        How many rounds were measured, and whose signals. A round in which none of them sends does
        not count.
    nonlinear
        How many rounds could not be measured, since the user's uplink is not linear.
    overdrawn
        In which run which of the devices cost more than a charge: (2, devices).
    """

    rounds: int
    devices: list[int]
    nonlinear: int
    overdrawn: np.ndarray


class Game:
    """Runs the settings' radio on a model with two entries for each slice."""

    def __init__(self, settings: Settings, **own: Any) -> None:
        kept = max(settings.keep_fraction, _LEAST_KEPT)
        # The model plays no part in the game, so it is held still.
        self.settings = settings.model_copy(update={"regularization": 0.0, "keep_fraction": kept})
        self.radio = Radio.of(self.settings, **own)
        beams = settings.antennas > 1 and settings.access == "noma"
        self._pooled = beams or settings.uses_sionna
        if beams:
            self.radio = replace(self.radio, beamformer=_once_per_channel(self.radio.beamformer))
        self.radio.check(settings.rounds, settings.devices)
        analog = settings.is_analog
        self._slices = slices = settings.subcarriers * settings.model_blocks if analog else 1
        whole = settings.unit == "device"
        self._size = 1 if whole else round(_SAMPLES * slices / settings.batch_fraction)
        self._canary = None if whole else clipped_canary(settings.first_clip, settings.votes > 0)
        self._strategies: dict[tuple[int, int], Strategy] = {}

    def play(self, world: int, device: int, trials: int, seeds: list[int]) -> Play:
        """Run a batch of trials with the canary on `device`. `seeds` has one for each world."""
        settings, randomness = self.settings, Randomness(seeds[world], shape=(trials,))
        if self._pooled:
            randomness = _FewChannels(seeds[world], seeds[0], trials)
        rounds = self._rounds(randomness, WIDTH)
        air = rounds.air = Tap(rounds.air)
        if rounds.coding and rounds.coding.encoders:
            rounds.coding.encoders = WatchedEncoders(rounds.coding.encoders)
        evidence, watched, of_encoder = np.zeros(trials), list[np.ndarray](), np.zeros((trials, 1))
        for index in range(settings.rounds):
            paid = rounds.open(index)
            plan, rate = paid.plan, paid.release.gate.price.rate
            model = AirModel.of(rounds.transmit_parameters(plan), paid.state, air.noise_power)
            sampled = poisson_sample(randomness.generator(Stream.DATA, index), trials, rate)
            drawn = sampled & bool(world)
            if paid.coding and isinstance(encoders := paid.coding.encoders, WatchedEncoders):
                if (device, index) not in self._strategies:
                    strategy = Strategy.against(paid, settings, device, self._canary)
                    self._strategies[device, index] = strategy
                on_encoder = EncoderAttack(settings, model, device, self._strategies[device, index])
                signals = partial(on_encoder.signals, drawn=drawn)
                paid.finish(np.zeros((trials, rounds.dimension)), signals)
                of_encoder = of_encoder + on_encoder.read(air.blocks, encoders)
                continue
            # Turning the gradients round every time exposes noise that is used again.
            attack = LinearAttack(settings, plan, model, device, (-1.0) ** index)
            attack.choose(pairs(settings, attack.tx, plan, attack.precision, device, self._canary))
            signals = partial(attack.signals, drawn=drawn)
            paid.finish(np.zeros((trials, plan.entries.dimension)), signals)
            if settings.colluders:  # the same noise again, less what the colluders know of it
                secret = less_secrets(air.model.tx, attack.honest)
                sent = transmitter.transmit(signals(secret.senders), secret, randomness)
                list(air.carry(sent, replace(air.model, tx=secret)))
            odds, raw = attack.read(air.blocks)
            evidence += odds if rate == 1 else np.logaddexp(np.log1p(-rate), np.log(rate) + odds)
            watched += raw * (index >= settings.rounds - _WATCHED_ROUNDS)
        features = [evidence + of_encoder[:, 0], *watched, of_encoder[:, 1:]]
        return Play(np.column_stack(features), rounds)

    def measure(self, device: int, seed: int) -> Measured:
        """Measure the air of two runs, one with slices of an even width and one of an odd width.

        Rounds are evenly spaced where all would take too long, and none is measured if one would.
        """
        settings, measured, nonlinear = self.settings, 0, 0
        blocks = 1 if settings.access == "noma" else settings.devices
        antennas = settings.antennas + settings.eavesdropper_antennas
        streams = self._slices * (blocks * antennas + settings.devices * (1 + settings.masked))
        width = self.radio.entries(self._dimension(WIDTH)).width if self.radio.noise_at else WIDTH
        noise_entries = streams * (width + 2)  # at the most, with the norm channel and the filler
        work = noise_entries**3 * (COALITIONS * _MEASURED_DEVICES if settings.colluders else 1)
        affordable = 0 if self.radio.ideal else int(_MEASURING / work)
        chosen = np.linspace(settings.rounds - 1, 0, min(affordable, settings.rounds, 100))
        devices = sorted({device, *range(min(settings.devices, _MEASURED_DEVICES))})
        overdrawn = np.zeros((2, len(devices)), bool)
        for run, width in enumerate((WIDTH, WIDTH + 1) if chosen.size else ()):
            rounds = self._rounds(Randomness(seed, shape=(1,)), width)
            for index in range(settings.rounds):
                if index not in chosen.round():
                    rounds.charge(index)
                    continue
                costs, charges = measure_round(rounds, index, devices)
                if costs is None:
                    nonlinear += 1
                    continue
                measured += bool(costs.any())
                overdrawn[run] |= ~(costs <= charges * (1 + TOLERANCE))
        return Measured(measured, devices, nonlinear, overdrawn)

    def _dimension(self, width: int) -> int:
        """Return the size of the game's model. An encoder gets at least that of the ridge task."""
        dimension = int(width * self._slices / self.settings.keep_fraction)
        return max(dimension, DIMENSION + width - WIDTH) if self.radio.noise_at else dimension

    def _rounds(self, randomness: Randomness, width: int) -> Rounds:
        """Return a new run of a model that has `width` entries on each slice."""
        settings, sent = self.settings, width * self._slices
        return Rounds.of_trials(
            self.radio,
            randomness,
            sizes=np.full(settings.devices, self._size),
            dimension=self._dimension(width),
            rounds=settings.rounds,
            inputs=sent,
        )


class _FewChannels(Randomness):
    """Trials with noise of their own that take turns on a few channels, the same in both worlds.

    A beam or a 3GPP drop for every trial would take hours, and the guarantee holds on each channel.
    """

    def __init__(self, seed: int, channel_seed: int, trials: int) -> None:
        super().__init__(seed, shape=(trials,))
        self._pool = Randomness(channel_seed, shape=(_POOL,))

    def draw(self, law: str, stream: Stream, index: tuple[int, ...], size: int) -> np.ndarray:
        if stream in _OF_EACH_TRIAL:
            return super().draw(law, stream, index, size)
        return self._pool.draw(law, stream, index, size)[np.arange(*self.shape) % _POOL]


def _once_per_channel(beamformer: Beamformer) -> Beamformer:
    def shared(channels: np.ndarray) -> np.ndarray:
        few = channels[:_POOL]
        beams = np.broadcast_to(beamformer(few), few[..., 0, :].shape)
        return beams[np.arange(len(channels)) % _POOL]

    return shared
