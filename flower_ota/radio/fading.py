"""Fading models: they draw and predict a channel, and the uplink applies it."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.randomness import Randomness, Stream


class Fading(Protocol):
    """A model of the complex channel coefficient g. The gain is h = |g|."""

    def draw(self, randomness: Randomness, blocks: np.ndarray) -> np.ndarray:
        """Return g, of shape (*randomness.shape, rounds, devices).

        `blocks[t, k]` is the number, from 0, of the block in which device k sends in round t.
        """

    def predict(self, current: np.ndarray, lags: np.ndarray) -> np.ndarray:
        """Return the expected h², `lags` blocks after g was `current`, of shape (..., devices).

        The result has to broadcast to (..., len(lags), devices).
        """


@dataclass(frozen=True)
class Rician:
    """AR(1) Rician block fading with E[h²] = 1.

    g = √(κ/(κ+1)) + r/√(κ+1), where r is CN(0, 1) with correlation ρ from block to block. κ = 0
    is Rayleigh fading, and κ = ∞ is none. κ and ρ are numbers, or have one value per device.

    The predictor "mean" is the conditional mean of h². "paper" is the paper's formula, which
    treats the line of sight as if it faded along with the scattered part.
    """

    kappa: ArrayLike = 5.0
    rho: ArrayLike = 0.0
    predictor: str = "mean"

    @property
    def _scattered(self) -> np.ndarray:
        return 1 / (np.asarray(self.kappa, float) + 1)

    def draw(self, randomness: Randomness, blocks: np.ndarray) -> np.ndarray:
        rounds, devices = blocks.shape
        memory = np.asarray(self.rho, float) ** np.diff(blocks, axis=0)
        r = np.empty((*randomness.shape, rounds, devices), complex)
        for t in range(rounds):
            if t and (memory[t - 1] == 1).all():
                r[..., t, :] = r[..., t - 1, :]
                continue
            new = randomness.normal(Stream.FADING, t, size=2 * devices).view(complex) / np.sqrt(2)
            if t:
                new = memory[t - 1] * r[..., t - 1, :] + np.sqrt(1 - memory[t - 1] ** 2) * new
            r[..., t, :] = new
        return np.sqrt(1 - self._scattered) + np.sqrt(self._scattered) * r

    def predict(self, current: np.ndarray, lags: np.ndarray) -> np.ndarray:
        rho = np.asarray(self.rho, float)
        if ((rho == 0) | (rho == 1)).all():
            lags = lags[:1]  # every lag has the same answer
        memory, scattered, now = rho ** lags[:, None], self._scattered, current[..., None, :]
        if self.predictor == "paper":
            known = (1 - scattered + scattered * memory**2) * np.abs(now) ** 2
        else:
            sight = np.sqrt(1 - scattered)
            known = np.abs(sight + memory * (now - sight)) ** 2
        return known + scattered * (1 - memory**2)


@dataclass(frozen=True)
class Trace:
    """Measured gains, of shape (blocks, devices). It predicts each device's mean power gain."""

    gains: np.ndarray

    def draw(self, randomness: Randomness, blocks: np.ndarray) -> np.ndarray:
        gains = np.take_along_axis(self.gains, blocks, axis=0)
        return np.broadcast_to(gains, (*randomness.shape, *blocks.shape))

    def predict(self, current: np.ndarray, lags: np.ndarray) -> np.ndarray:
        return np.mean(self.gains**2, axis=0, keepdims=True)
