"""Fading models: they draw and predict a channel, and the air applies it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import j0

from flower_ota.randomness import Randomness, Stream

BLOCK_SECONDS = 1e-3
"""The time from one block to the next, which matters only for moving devices."""
_RAYS = 16
_FORGOTTEN = 64.0  # radians of Doppler phase, from which on |J₀| stays below 0.1


@dataclass(frozen=True)
class Doppler:
    """Clarke's model of a device that moves `step` radians of the carrier's phase in each block."""

    step: float

    @classmethod
    def at(cls, speed: float, carrier: float) -> "Doppler":
        """Take the speed in m/s, and the carrier frequency in Hz."""
        return cls(2 * math.pi * speed * carrier * BLOCK_SECONDS / 299_792_458)

    @property
    def memory(self) -> float:
        """The lag from which prediction takes the correlation to be constant."""
        return _FORGOTTEN / self.step if self.step else 0.0

    def correlation(self, lags: np.ndarray) -> np.ndarray:
        """Return J₀(step·lag), or 0 beyond the `memory`."""
        return np.where(self.step * lags < _FORGOTTEN, j0(self.step * lags), 0.0)

    def draw(self, randomness: Randomness, blocks: np.ndarray, count: int) -> np.ndarray:
        """Draw `count` processes of power 1 for each device: (..., rows, devices, count).

        Each is a sum of rays with random phases, from evenly spaced angles that start at a random
        one. The rays have equal amplitudes, so that the power averages to 1 over time for every
        device. Each process has its own angles, so that no two stay correlated.
        """
        devices = blocks.shape[1]
        offsets = randomness.uniform(Stream.DOPPLER, size=devices * count)
        offsets = offsets.reshape(*randomness.shape, devices, count, 1)
        shifts = self.step * np.cos(np.pi * (np.arange(_RAYS) + offsets) / _RAYS)
        phases = 2 * np.pi * randomness.uniform(Stream.FADING, size=devices * count * _RAYS)
        phases = phases.reshape(shifts.shape)
        rows = [np.exp(1j * (phases + shifts * row[:, None, None])).sum(axis=-1) for row in blocks]
        return np.stack(rows, axis=-3) / np.sqrt(_RAYS)


class Fading(Protocol):
    """A model of the complex channel coefficient g. The gain is h = |g|.

    A model may offer more, as docs/channels.md describes: the keywords `antennas` and `subcarriers`
    of `draw`, a method `adapt`, and `memory`, the lag from which `predict` no longer changes.
    """

    def draw(self, randomness: Randomness, blocks: np.ndarray) -> np.ndarray:
        """Return g, of shape (*randomness.shape, rows, devices).

        `blocks[t, k]` is the number, from 0, of the t-th block in which device k sends. With the
        two keywords, g has two more axes: (..., antennas, subcarriers).
        """

    def predict(self, current: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Return the expected h², `lags` blocks after g was `current`, of shape (..., devices).

        The result has to broadcast to (..., len(lags), devices). With several antennas or slices,
        `current` is the RMS gain over them.
        """


@dataclass(frozen=True)
class Rician:
    """AR(1) Rician block fading with E[h²] = 1.

    g = √(κ/(κ+1)) + r/√(κ+1), where r is CN(0, 1) with correlation ρ from block to block. κ = 0
    is Rayleigh fading, and κ = ∞ is none. κ and ρ are numbers, or have one value per device.
    With `doppler`, r follows that model, and ρ plays no part.

    Antennas stand in a line, half a wavelength apart. Each has its own r, and each device's line
    of sight comes from an angle that is uniform over the half plane. Over subcarriers, r is the
    Fourier transform of independent echoes with the powers in `delay_profile`.

    The predictor "mean" is the conditional mean of h². "paper" is the paper's formula, which
    treats the line of sight as if it faded along with the scattered part.
    """

    kappa: ArrayLike = 5.0
    rho: ArrayLike = 0.0
    predictor: str = "mean"
    delay_profile: Sequence[float] | float = 1.0
    doppler: Doppler | None = None

    @property
    def _scattered(self) -> np.ndarray:
        return 1 / (np.asarray(self.kappa, float) + 1)

    @cached_property
    def memory(self) -> float:
        """The lag at which ρ^lag has vanished, or never will."""
        if self.doppler:
            return self.doppler.memory
        rho = np.asarray(self.rho, float)
        slowest = float(np.where(rho < 1, rho, 0).max())
        return math.log(1e-17) / math.log(slowest) if slowest else 0.0

    def draw(
        self, randomness: Randomness, blocks: np.ndarray, antennas: int = 1, subcarriers: int = 1
    ) -> np.ndarray:
        powers = np.atleast_1d(self.delay_profile if subcarriers > 1 else 1.0)
        draw = self.doppler.draw if self.doppler else self._echoes
        echoes = draw(randomness, blocks, antennas * len(powers))
        if antennas == subcarriers == 1:
            return np.sqrt(1 - self._scattered) + np.sqrt(self._scattered) * echoes[..., 0]
        delays = np.outer(np.arange(len(powers)), np.arange(subcarriers)) / subcarriers
        transform = np.sqrt(powers / powers.sum())[:, None] * np.exp(-2j * np.pi * delays)
        r = echoes.reshape(*echoes.shape[:-1], antennas, -1) @ transform
        angles = np.pi * (randomness.uniform(Stream.ANGLES, size=blocks.shape[1]) - 0.5)
        steering = np.exp(1j * np.pi * np.sin(angles)[..., None] * np.arange(antennas))
        scattered = self._scattered[..., None, None]
        return np.sqrt(1 - scattered) * steering[..., None, :, :, None] + np.sqrt(scattered) * r

    def _echoes(self, randomness: Randomness, blocks: np.ndarray, count: int) -> np.ndarray:
        """Draw `count` AR(1) processes for each device, of shape (..., rows, devices, count)."""
        rows, devices = blocks.shape
        memory = (np.asarray(self.rho, float) ** np.diff(blocks, axis=0))[..., None]
        r = np.empty((*randomness.shape, rows, devices, count), complex)
        for t in range(rows):
            if t and (memory[t - 1] == 1).all():
                r[..., t, :, :] = r[..., t - 1, :, :]
                continue
            new = randomness.normal(Stream.FADING, t, size=2 * devices * count).view(complex)
            new = new.reshape(*randomness.shape, devices, count) / np.sqrt(2)
            if t:
                new = memory[t - 1] * r[..., t - 1, :, :] + np.sqrt(1 - memory[t - 1] ** 2) * new
            r[..., t, :, :] = new
        return r

    def predict(self, current: np.ndarray, lags: np.ndarray) -> np.ndarray:
        memory = np.asarray(self.rho, float) ** lags[:, None]
        if self.doppler:
            memory = self.doppler.correlation(lags[:, None])
        scattered, now = self._scattered, current[..., None, :]
        if self.predictor == "paper":
            known = (1 - scattered + scattered * memory**2) * np.abs(now) ** 2
        else:
            sight = np.sqrt(1 - scattered)
            known = np.abs(sight + memory * (now - sight)) ** 2
        return known + scattered * (1 - memory**2)


@dataclass(frozen=True)
class Trace:
    """Measured coefficients: (blocks, devices), or (blocks, devices, antennas, subcarriers).

    A single block serves all blocks. A NaN is a gap: the device is out of reach in that block, and
    its gain is 0. The trace predicts each device's mean power gain.
    """

    gains: np.ndarray
    memory = 0.0

    def draw(
        self, randomness: Randomness, blocks: np.ndarray, antennas: int = 1, subcarriers: int = 1
    ) -> np.ndarray:
        gains = self._at(self._filled, blocks)
        return np.broadcast_to(gains, (*randomness.shape, *gains.shape))

    def predict(self, current: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return self._powers

    def gaps(self, blocks: np.ndarray) -> int:
        """Count the gaps in `blocks`, which are as in `draw`."""
        return int(self._at(self._is_gap, blocks).sum())

    @staticmethod
    def _at(values: np.ndarray, blocks: np.ndarray) -> np.ndarray:
        rows = blocks if len(values) > 1 else np.zeros_like(blocks)
        return values[rows, np.arange(blocks.shape[1])]

    @cached_property
    def _is_gap(self) -> np.ndarray:
        return np.isnan(self.gains).reshape(*self.gains.shape[:2], -1).any(axis=-1)

    @cached_property
    def _filled(self) -> np.ndarray:
        filled = self.gains.copy()
        filled[self._is_gap] = 0
        return filled

    @cached_property
    def _powers(self) -> np.ndarray:
        return np.mean(np.abs(self._filled) ** 2, axis=(0, *range(2, self.gains.ndim)))[None]
