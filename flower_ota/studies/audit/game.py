"""The curious server's game against the real power control, ledger, transmitters and air.

Two data sets differ in one canary. The attacker knows all other data and the code, and gets the
colluders' secrets and the eavesdropper's signals. Gradients may depend on anything public, so in
every round the canary takes the form that the round's orders hide worst.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flower_ota.power.beam import Beamformer, unit
from flower_ota.privacy.renyi import coins
from flower_ota.radio import transmitter
from flower_ota.radio.air import effective, symbols
from flower_ota.radio.orders import Orders, ratio, squared_norm
from flower_ota.randomness import Randomness, Stream
from flower_ota.round.parts import Radio
from flower_ota.round.plan import Plan
from flower_ota.round.rounds import Chunk, Rounds
from flower_ota.settings import Settings
from flower_ota.studies.audit.canaries import WIDTH, clipped_canary, pairs
from flower_ota.studies.audit.impulses import COALITIONS, TOLERANCE, Tap, measure_round
from flower_ota.studies.audit.observer import behind_combiner, coalitions, less_secrets

_SAMPLES = 4  # on each device, for each slice
_LEAST_KEPT = 0.05  # sending less hides nothing more, and would only make the game's model large
_POOL = 10  # channels in a batch, where they are slow to make
_WATCHED_ROUNDS = 16  # the last rounds, whose raw signals the attacker may combine freely
_MEASURING = 4000**3  # the most work, where a round with n entries of noise takes n³
_MEASURED_DEVICES = 4  # beside the one that is attacked
_OF_EACH_TRIAL = (
    Stream.NOISE,
    Stream.ARTIFICIAL_NOISE,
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
        self._settings = settings.model_copy(update={"regularization": 0.0, "keep_fraction": kept})
        self._radio = Radio.of(self._settings, **own)
        beams = settings.antennas > 1 and settings.access == "noma"
        self._pooled = beams or settings.uses_sionna
        if beams:
            self._radio = replace(self._radio, beamformer=_once_per_channel(self._radio.beamformer))
        self._radio.check(settings.rounds, settings.devices)
        analog = not (self._radio.ideal or self._radio.digital)
        self._slices = slices = settings.subcarriers * settings.model_blocks if analog else 1
        whole = settings.unit == "device"
        self._size = 1 if whole else round(_SAMPLES * slices / settings.batch_fraction)
        self._canary = None if whole else clipped_canary(settings.first_clip, settings.votes > 0)

    def play(self, world: int, device: int, trials: int, seeds: list[int]) -> Play:
        """Run a batch of trials with the canary on `device`. `seeds` has one for each world."""
        settings, randomness = self._settings, Randomness(seeds[world], shape=(trials,))
        if self._pooled:
            randomness = _FewChannels(seeds[world], seeds[0], trials)
        rounds = self._rounds(randomness, WIDTH)
        air = rounds.air = Tap(rounds.air)
        evidence, watched = np.zeros(randomness.shape), list[np.ndarray]()
        for index in range(settings.rounds):
            paid = rounds.open(index)
            plan, rate = paid.plan, settings.batch_fraction if index >= rounds.first else 1.0
            # Turning the gradients round every time exposes noise that is used again.
            orders = rounds.orders(plan)
            known, true = paid.state.heard, paid.state.true
            channel = effective(known if true is None else true, orders, known)
            attack = _Attack(settings, plan, orders, channel, device, (-1.0) ** index)
            attack.choose(
                pairs(settings, attack.orders, plan, attack.precision, device, self._canary)
            )
            drawn = coins(randomness.generator(Stream.DATA, index), evidence.size, rate) & bool(
                world
            )
            model = np.zeros((*randomness.shape, plan.entries.dimension))
            paid.finish(model, lambda senders, a=attack, d=drawn: a.signals(senders, d))  # type: ignore[misc]

            if settings.colluders:  # the same noise again, less what the colluders know of it
                secret = less_secrets(air.orders, attack.honest)
                sent = transmitter.transmit(
                    attack.signals(secret.senders, drawn), secret, randomness
                )
                list(air.carry(sent, air.gains, secret))
            odds, raw = attack.read(air.blocks)
            evidence += odds if rate == 1 else np.logaddexp(np.log1p(-rate), np.log(rate) + odds)
            watched += raw * (index >= settings.rounds - _WATCHED_ROUNDS)
        return Play(np.stack([evidence, *watched], axis=-1), rounds)

    def measure(self, device: int, seed: int) -> Measured:
        """Measure the air of two runs, one with slices of an even width and one of an odd width.

        Rounds are evenly spaced where all would take too long, and none is measured if one would.
        """
        settings, measured, nonlinear = self._settings, 0, 0
        blocks = 1 if settings.access == "noma" else settings.devices
        antennas = settings.antennas + settings.eavesdropper_antennas
        streams = self._slices * (blocks * antennas + settings.devices * (1 + settings.masked))
        noise_entries = streams * (WIDTH + 2)  # at the most, with the pilot and the filler
        work = noise_entries**3 * (COALITIONS * _MEASURED_DEVICES if settings.colluders else 1)
        affordable = 0 if self._radio.ideal else int(_MEASURING / work)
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

    def _rounds(self, randomness: Randomness, width: int) -> Rounds:
        """Return a new run of a model that has `width` entries on each slice."""
        settings, sent = self._settings, width * self._slices
        return Rounds.of_trials(
            self._radio,
            randomness,
            sizes=np.full(settings.devices, self._size),
            dimension=int(sent / settings.keep_fraction),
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


class _Attack:
    """One round, as the attacker prepares and reads it. Arrays are (trials, slices, …)."""

    def __init__(
        self,
        settings: Settings,
        plan: Plan,
        orders: Orders,
        channel: np.ndarray,
        device: int,
        sign: float,
    ) -> None:
        self.orders, self._device, self._sign = orders, device, sign
        self._trusted = settings.antennas if settings.observer == "combiner" else 0
        self._h, self._doubts_masks = self._observed(channel, slice(None)), settings.masked
        self._noise_power = 1e-9 if orders.rates else max(plan.link.noise_power, 1e-9)
        # On each slice, those devices collude whose secrets help the most.
        sets = coalitions(len(plan.sizes), settings.colluders * orders.shared, device)
        self.honest = sets[0]
        if len(sets) > 1:
            self.honest = sets[np.argmax([self._listen_to(device, one)[1] for one in sets], axis=0)]
        self._filter, self.precision = self._listen_to(device, self.honest)
        # The other devices' gradients are large, or an estimate of G would shrink the canary.
        self._plain = np.zeros((*self.precision.shape, WIDTH))
        if settings.unit == "sample":
            load = 0.75 * plan.sizes[device] * plan.link.clip / np.sqrt(orders.entries.slices)
            self._plain[..., 0] = sign * load

    def choose(self, candidates: list[tuple[np.ndarray, np.ndarray]]) -> None:
        """Take in each trial the pair of signals that arrives furthest apart."""
        signals = self._sign * np.array(candidates)  # (pairs, worlds, trials, slices, entries)
        sent = np.array([[self._sent(s, self._device) for s in pair] for pair in signals])[
            ..., 0, :
        ]
        distances = np.sum(self.precision * squared_norm(sent[:, 1] - sent[:, 0]), axis=-1)
        best, trials = distances.argmax(axis=0), np.arange(distances.shape[1])
        self._signals, self._x = signals[best, :, trials], sent[best, :, trials]

    def signals(self, senders: np.ndarray, drawn: np.ndarray) -> Iterator[Chunk]:
        """Yield what the devices compute, given the trials in which the canary takes part."""
        join, others = self.orders.entries.join, senders[senders != self._device]
        plain = join(self._plain)[:, None]
        yield others, np.broadcast_to(plain, (len(plain), len(others), plain.shape[-1]))
        if self._device in senders:
            own = self._signals[np.arange(len(drawn)), drawn.astype(int)]
            yield np.array([self._device]), join(own)[:, None]

    def read(self, blocks: dict[int, np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the log-likelihood ratio, and the noise along the canary behind some filters."""
        device, devices = self._device, self._h.shape[-2]
        difference = self._x[:, 1] - self._x[:, 0]
        residual = self._estimate(blocks, device, self._filter) - self._x.mean(axis=1)
        odds = np.sum(self.precision * np.vecdot(difference, residual), axis=-1)
        residuals = [residual * np.sqrt(self.precision)[..., None]]
        if not self.orders.shared and devices > 1:
            other = (device + 1) % devices
            v, precision = self._listen_to(other, self.honest)
            residual = self._estimate(blocks, other, v) - self._sent(self._plain, other)[..., 0, :]
            residuals.append(residual * np.sqrt(precision)[..., None])
        if self._doubts_masks:  # also listen as if they had not been sent
            v, precision = self._listen_to(device, np.zeros(devices, bool))
            residual = self._estimate(blocks, device, v) - self._x.mean(axis=1)
            residuals.append(residual * np.sqrt(precision)[..., None])
        along = difference * ratio(1.0, np.sqrt(squared_norm(difference).sum(-1)))[:, None, None]
        return odds, [np.vecdot(along, residual).sum(axis=-1) for residual in residuals]

    def _sent(self, signal: np.ndarray, devices: np.ndarray | int) -> np.ndarray:
        """Return what the real transmitters make of `signal`, before any noise."""
        return transmitter.encode(signal[..., None, :].copy(), np.atleast_1d(devices), self.orders)

    def _observed(self, values: np.ndarray, groups: slice) -> np.ndarray:
        """Return what the observer gets of `values`, whose last axis runs over the antennas."""
        if not self._trusted or self.orders.combiner is None:
            return values
        return behind_combiner(values, self.orders.combiner[..., groups, :], self._trusted)

    def _listen_to(self, device: int, honest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the filter v, with vᴴh = 1, that hears a device best, and 1/variance behind it."""
        orders, h = less_secrets(self.orders, honest), self._h[..., device, :]
        jamming = self._h * (orders.scale * orders.sigma)[..., None]
        jamming = jamming if orders.shared else jamming[..., [device], :]
        if orders.masks is not None:
            m = orders.masks[..., None]
            arrivals, total = self._h * orders.scale[..., None] * (m != 0), m.mT @ m
            masking = np.sqrt(total) * (arrivals - m * ratio(m.mT @ arrivals, total))
            jamming = np.concatenate([jamming, masking], axis=-2)
        if h.shape[-1] > 1 and orders.shared and jamming.any():
            # v = Σ⁻¹h, along the singular directions of the jamming. More of it along h itself does
            # not turn v, and puts h among them.
            spanning = np.concatenate([jamming, unit(h)[..., None, :]], axis=-2)
            _, singular, directions = np.linalg.svd(spanning, full_matrices=False)
            along = np.vecdot(directions, h[..., None, :]) / (self._noise_power + singular**2)
            v = (along[..., None, :] @ directions)[..., 0, :]
        else:
            v = h
        v = v * ratio(1.0, np.vecdot(v, h).real)[..., None]
        jammed = np.sum(np.abs(np.vecdot(v[..., None, :], jamming)) ** 2, axis=-1)
        return v, ratio(1.0, self._noise_power * np.vecdot(v, v).real + jammed)

    def _estimate(self, blocks: dict[int, np.ndarray], device: int, v: np.ndarray) -> np.ndarray:
        """Return a device's x as the filter gives it, less what the known devices put there."""
        orders, is_complex = self.orders, np.iscomplexobj(self._h)
        y = blocks.get(group := 0 if orders.shared else device)
        if y is None:
            return np.zeros((*self.precision.shape, orders.length))
        y = self._observed(y.mT, slice(group, group + 1)).mT if is_complex else y[..., None, :]
        if orders.shared:
            others = np.delete(np.arange(self._h.shape[-2]), device)
            known = self._sent(self._plain, others)
            y = y - self._h[..., others, :].mT @ (symbols(known) if is_complex else known)
        return np.einsum("...n,...ne->...e", v.conj(), y, order="C").view(float)[
            ..., : orders.length
        ]
