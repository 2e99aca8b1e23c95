"""The attack on signals that are sent as they are, for which the likelihood ratio is known."""

from collections.abc import Iterator

import numpy as np

from flower_ota.power.plan import Plan
from flower_ota.radio import transmitter
from flower_ota.radio.model import AirModel
from flower_ota.radio.parameters import Chunk, ratio, squared_norm
from flower_ota.settings import Settings
from flower_ota.studies.audit.canaries import WIDTH
from flower_ota.studies.audit.listener import Listener


class LinearAttack(Listener):
    """One round, as the attacker prepares and reads it. Arrays are (trials, slices, …)."""

    def __init__(
        self, settings: Settings, plan: Plan, model: AirModel, device: int, sign: float
    ) -> None:
        super().__init__(settings, model, device)
        tx, self._device, self._sign, self._doubts_masks = model.tx, device, sign, settings.masked
        # The other devices' gradients are large, or an estimate of G would shrink the canary.
        self._plain = np.zeros((*self.precision.shape, WIDTH))
        if settings.unit == "sample":
            load = 0.75 * plan.sizes[device] * plan.link.clip / np.sqrt(tx.entries.slices)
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
        join, others = self.tx.entries.join, senders[senders != self._device]
        plain = join(self._plain)[:, None]
        yield others, np.broadcast_to(plain, (len(plain), len(others), plain.shape[-1]))
        if self._device in senders:
            own = self._signals[np.arange(len(drawn)), drawn.astype(int)]
            yield np.array([self._device]), join(own)[:, None]

    def read(self, blocks: dict[int, np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the log-likelihood ratio, and the noise along the canary behind some filters."""
        device, devices = self._device, self._h.shape[-2]
        known = self._sent(self._plain, np.arange(devices))
        difference = self._x[:, 1] - self._x[:, 0]
        residual = self.estimate(blocks, device, self.filter, known) - self._x.mean(axis=1)
        odds = np.sum(self.precision * np.vecdot(difference, residual), axis=-1)
        residuals = [residual * np.sqrt(self.precision)[..., None]]
        if not self.tx.shared and devices > 1:
            other = (device + 1) % devices
            v, precision = self.listen_to(other, self.honest)
            residual = self.estimate(blocks, other, v, known) - known[..., other, :]
            residuals.append(residual * np.sqrt(precision)[..., None])
        if self._doubts_masks:  # also listen as if they had not been sent
            v, precision = self.listen_to(device, np.zeros(devices, bool))
            residual = self.estimate(blocks, device, v, known) - self._x.mean(axis=1)
            residuals.append(residual * np.sqrt(precision)[..., None])
        along = difference * ratio(1.0, np.sqrt(squared_norm(difference).sum(-1)))[:, None, None]
        return odds, [np.vecdot(along, residual).sum(axis=-1) for residual in residuals]

    def _sent(self, signal: np.ndarray, devices: np.ndarray | int) -> np.ndarray:
        """Return what the real transmitters make of `signal`, before any noise."""
        return transmitter.modulate(signal[..., None, :].copy(), np.atleast_1d(devices), self.tx)
