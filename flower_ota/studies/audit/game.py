"""The curious server's game against the real power control, ledger, transmitters and air.

Two data sets differ in one canary. The attacker knows all other data and the code. Gradients may
depend on anything public, so in every round the canary takes the form that the round's orders
hide worst.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flower_ota.power.beam import Beamformer
from flower_ota.privacy.renyi import coins
from flower_ota.radio import transmitter
from flower_ota.radio.air import Air, symbols
from flower_ota.radio.orders import Orders, Received, ratio, squared_norm
from flower_ota.randomness import Randomness, Stream
from flower_ota.round.parts import Radio
from flower_ota.round.plan import Plan
from flower_ota.round.rounds import Chunk, Rounds
from flower_ota.settings import Settings
from flower_ota.studies.audit.canaries import WIDTH, clipped_canary, pairs

_SAMPLES = 4  # on each device, for each slice
_LEAST_KEPT = 0.05  # sending less hides nothing more, and would only make the game's model large
_POOL = 10  # channels in a batch, where they are slow to make
_WATCHED_ROUNDS = 16  # the last rounds, whose raw signals the attacker may combine freely


@dataclass(frozen=True)
class Play:
    """A batch of runs, and what the attacker makes of each: (trials, features)."""

    features: np.ndarray
    rounds: Rounds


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
        slices = 1 if self._radio.ideal else settings.subcarriers * settings.model_blocks
        self._inputs, self._dimension = WIDTH * slices, int(WIDTH * slices / kept)
        whole = settings.unit == "device"
        self._size = 1 if whole else round(_SAMPLES * slices / settings.batch_fraction)
        self._canary = None if whole else clipped_canary(settings.first_clip)

    def play(self, world: int, device: int, trials: int, seeds: list[int]) -> Play:
        """Run a batch of trials with the canary on `device`. `seeds` has one for each world."""
        settings, randomness = self._settings, Randomness(seeds[world], shape=(trials,))
        if self._pooled:
            randomness = _FewChannels(seeds[world], seeds[0], trials)
        rounds = Rounds.of_trials(
            self._radio,
            randomness,
            sizes=np.full(settings.devices, self._size),
            dimension=self._dimension,
            rounds=settings.rounds,
            inputs=self._inputs,
        )
        air = rounds.air = _Overheard(rounds.air)
        evidence, watched = np.zeros(randomness.shape), list[np.ndarray]()
        for index in range(settings.rounds):
            paid = rounds.open(index)
            plan, rate = paid.plan, settings.batch_fraction if index >= rounds.first else 1.0
            # Turning the gradients round every time exposes noise that is used again.
            attack = _Attack(settings, plan, rounds.server.threshold, device, (-1.0) ** index)
            attack.choose(
                pairs(settings, attack.orders, plan, attack.precision, device, self._canary)
            )
            drawn = coins(randomness.generator(Stream.DATA, index), evidence.size, rate) & bool(
                world
            )
            model = np.zeros((*randomness.shape, plan.entries.dimension))
            paid.finish(model, lambda senders, a=attack, d=drawn: a.signals(senders, d))  # type: ignore[misc]

            odds, raw = attack.read(air.blocks)
            evidence += odds if rate == 1 else np.logaddexp(np.log1p(-rate), np.log(rate) + odds)
            watched += raw * (index >= settings.rounds - _WATCHED_ROUNDS)
        return Play(np.stack([evidence, *watched], axis=-1), rounds)


class _FewChannels(Randomness):
    """Trials with noise of their own that take turns on a few channels, the same in both worlds.

    A beam or a 3GPP drop for every trial would take hours, and the guarantee holds on each channel.
    """

    def __init__(self, seed: int, channel_seed: int, trials: int) -> None:
        super().__init__(seed, shape=(trials,))
        self._pool = Randomness(channel_seed, shape=(_POOL,))

    def _draw(self, law: str, stream: Stream, index: tuple[int, ...], size: int) -> np.ndarray:
        if stream in (Stream.NOISE, Stream.ARTIFICIAL_NOISE, Stream.CSI_ERROR):
            return super()._draw(law, stream, index, size)
        return self._pool._draw(law, stream, index, size)[np.arange(*self.shape) % _POOL]


def _once_per_channel(beamformer: Beamformer) -> Beamformer:
    def shared(channels: np.ndarray) -> np.ndarray:
        few = channels[:_POOL]
        beams = np.broadcast_to(beamformer(few), few[..., 0, :].shape)
        return beams[np.arange(len(channels)) % _POOL]

    return shared


class _Overheard(Air):
    """The air, with a copy kept of each block that leaves it."""

    def __init__(self, air: Air) -> None:
        vars(self).update(vars(air))
        self.blocks: dict[int, np.ndarray] = {}

    def carry(
        self, sent: Iterable[transmitter.Transmission], gains: np.ndarray, orders: Orders
    ) -> Iterator[Received]:
        self.blocks = {}
        for block in super().carry(sent, gains, orders):
            self.blocks[block.group] = block.y.copy()
            yield block


class _Attack:
    """One round, as the attacker prepares and reads it. Arrays are (trials, slices, …)."""

    def __init__(
        self, settings: Settings, plan: Plan, threshold: np.ndarray | None, device: int, sign: float
    ) -> None:
        self.orders = orders = plan.orders(settings.unit, threshold)
        self._h, self._device, self._sign = plan.beam.channel, device, sign
        self._trusted = settings.observer == "combiner" and orders.combiner is not None
        self._noise_power = 1e-9 if orders.rates else max(plan.link.noise_power, 1e-9)
        self._filter, self.precision = self._listen_to(device)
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
        """Return the log-likelihood ratio, and the noise along the canary in one or two blocks."""
        device, devices = self._device, self._h.shape[-2]
        difference = self._x[:, 1] - self._x[:, 0]
        residual = self._estimate(blocks, device, self._filter) - self._x.mean(axis=1)
        odds = np.sum(self.precision * np.vecdot(difference, residual), axis=-1)
        residuals = [residual * np.sqrt(self.precision)[..., None]]
        if not self.orders.shared and devices > 1:
            other = (device + 1) % devices
            v, precision = self._listen_to(other)
            residual = self._estimate(blocks, other, v) - self._sent(self._plain, other)[..., 0, :]
            residuals.append(residual * np.sqrt(precision)[..., None])
        along = difference * ratio(1.0, np.sqrt(squared_norm(difference).sum(-1)))[:, None, None]
        return odds, [np.vecdot(along, residual).sum(axis=-1) for residual in residuals]

    def _sent(self, signal: np.ndarray, devices: np.ndarray | int) -> np.ndarray:
        """Return what the real transmitters make of `signal`, before any noise."""
        return transmitter.encode(signal[..., None, :].copy(), np.atleast_1d(devices), self.orders)

    def _listen_to(self, device: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the filter v, with vᴴh = 1, that hears a device best, and 1/variance behind it."""
        orders, h = self.orders, self._h[..., device, :]
        jamming = self._h * (orders.scale * orders.sigma)[..., None]
        jamming = jamming if orders.shared else jamming[..., [device], :]
        covariance = self._noise_power * np.eye(h.shape[-1]) + jamming.mT @ jamming.conj()
        if self._trusted and orders.combiner is not None:
            v = orders.combiner[..., 0 if orders.shared else device, :]
        else:
            v = np.linalg.solve(covariance, h[..., None])[..., 0] if h.shape[-1] > 1 else h
        v = v * ratio(1.0, np.vecdot(v, h).real)[..., None]
        return v, ratio(1.0, np.vecdot(v, (covariance @ v[..., None])[..., 0]).real)

    def _estimate(self, blocks: dict[int, np.ndarray], device: int, v: np.ndarray) -> np.ndarray:
        """Return a device's x as the filter gives it, less what the known devices put there."""
        orders, several = self.orders, self._h.shape[-1] > 1
        y = blocks.get(0 if orders.shared else device)
        if y is None:
            return np.zeros((*self.precision.shape, orders.length))
        y = y if several else y[..., None, :]
        if orders.shared:
            others = np.delete(np.arange(self._h.shape[-2]), device)
            known = self._sent(self._plain, others)
            y = y - self._h[..., others, :].mT @ (symbols(known) if several else known)
        return np.einsum("...n,...ne->...e", v.conj(), y, order="C").view(float)[
            ..., : orders.length
        ]
