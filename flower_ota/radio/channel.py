"""The channel of a whole run: fading, path loss, and what the radios know of them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.errors import InputError
from flower_ota.radio.fading import Fading
from flower_ota.randomness import Randomness, Stream


@dataclass(frozen=True)
class PathLoss:
    """Large-scale loss: the power gain is (distance/reference)^−exponent, times shadowing.

    Devices stand at `distances`, or uniformly in a disc of `cell_radius` and at least 1 m from its
    centre, or else at the reference distance. Shadowing is log-normal and fixed for a run.
    """

    distances: ArrayLike | None = None
    cell_radius: float | None = None
    reference: float = 100.0
    exponent: float = 3.0
    shadowing_db: float = 0.0

    def draw(self, randomness: Randomness, devices: int) -> np.ndarray:
        """Return the amplitude factors, broadcastable to (..., devices)."""
        distances = np.asarray(self.reference if self.distances is None else self.distances)
        if self.cell_radius is not None:
            area = randomness.uniform(Stream.PLACEMENT, size=devices)
            distances = np.maximum(self.cell_radius * np.sqrt(area), 1.0)
        factor = (distances / self.reference) ** (-self.exponent / 2) * np.ones(devices)
        if self.shadowing_db:
            shadow = self.shadowing_db * randomness.normal(Stream.SHADOWING, size=devices)
            factor = factor * 10 ** (shadow / 20)
        return factor


class Channel:
    """One draw of the channel for every round.

    Attributes
    ----------
    true, known
        The gains h that act on the signal, and the estimates that power control uses, both of
        shape (..., rounds, devices). true/known is uniform within 1 ± `csi_error`.
    typical
        The gain without fading: (..., devices).
    """

    def __init__(
        self,
        fading: Fading,
        path_loss: PathLoss,
        randomness: Randomness,
        *,
        rounds: int,
        devices: int,
        shared: bool,
        csi_error: float = 0.0,
        oracle: bool = False,
    ) -> None:
        self._fading, self._oracle = fading, oracle
        self._stride = 1 if shared else devices
        offsets = np.zeros(devices, int) if shared else np.arange(devices)
        blocks = self._stride * np.arange(rounds)[:, None] + offsets
        self._small = np.asarray(fading.draw(randomness, blocks))
        shape = (*randomness.shape, rounds, devices)
        if self._small.shape != shape or not np.isfinite(self._small).all():
            raise InputError(f"fading: draw() has to return finite values of shape {shape}.")
        self.typical = path_loss.draw(randomness, devices)
        self._large = self.typical[..., None, :]
        self.true = self.known = self._large * np.abs(self._small)
        if csi_error:
            draws = [randomness.uniform(Stream.CSI_ERROR, t, size=devices) for t in range(rounds)]
            ratio = 1 + csi_error * (2 * np.stack(draws, axis=-2) - 1)
            self._small, self.known = self._small / ratio, self.true / ratio

    def forecast(self, index: int) -> np.ndarray:
        """Predict the gains after round `index`: broadcastable to (..., later rounds, devices)."""
        later = self.known[..., index + 1 :, :]
        if self._oracle or not later.shape[-2]:
            return later
        lags = self._stride * np.arange(1, later.shape[-2] + 1)
        return self._large * np.sqrt(self._fading.predict(self._small[..., index, :], lags))
