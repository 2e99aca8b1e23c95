"""The part of each device's gain that is fixed for a run: path loss and shadowing."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.randomness import Randomness, Stream


class LargeScale(Protocol):
    """The part of the gain that is fixed for a run."""

    def draw(self, randomness: Randomness, devices: int) -> np.ndarray:
        """Return the amplitude factors, broadcastable to (..., devices)."""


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

    def place(self, randomness: Randomness, devices: int) -> np.ndarray:
        """Return the distances in metres, broadcastable to (..., devices)."""
        if self.cell_radius is None:
            return np.asarray(self.reference if self.distances is None else self.distances)
        area = randomness.uniform(Stream.PLACEMENT, size=devices)
        return np.maximum(self.cell_radius * np.sqrt(area), 1.0)

    def draw(self, randomness: Randomness, devices: int) -> np.ndarray:
        distances = self.place(randomness, devices)
        factor = (distances / self.reference) ** (-self.exponent / 2) * np.ones(devices)
        if self.shadowing_db:
            shadow = self.shadowing_db * randomness.normal(Stream.SHADOWING, size=devices)
            factor = factor * 10 ** (shadow / 20)
        return factor
