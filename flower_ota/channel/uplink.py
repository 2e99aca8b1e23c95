"""The air, and the transmitters that feed it. This is the trust boundary.

Only the functions here touch what a single device sent. Everything after them sees the received
signal alone.
"""

from collections.abc import Iterable
from typing import Protocol

import numpy as np


def encode(
    signal: np.ndarray, *, radius: np.ndarray, scale: np.ndarray, pilot: float = 0.0
) -> np.ndarray:
    """Return a device's transmission x: `signal`, shrunk to norm ≤ `radius`, times `scale`.

    Shrinking projects onto a ball, so it never moves two signals further apart. With `pilot` = β,
    one more entry carries β times the shrunk norm, which multiplies both the sensitivity and the
    amplitude by √(1 + β²). A signal without a finite norm becomes zero.

    `signal` has shape (..., d); `radius` and `scale` have shape (...).
    """
    with np.errstate(all="ignore"):
        norm = np.sqrt(np.vecdot(signal, signal))
        if not (finite := np.isfinite(norm)).all():
            signal, norm = np.where(finite[..., None], signal, 0.0), np.where(finite, norm, 0.0)
        factor = scale * np.where(norm > radius, radius / norm, 1.0)
    size = signal.shape[-1]
    x = np.empty((*factor.shape, size + bool(pilot)))
    np.multiply(signal, factor[..., None], out=x[..., :size])
    if pilot:
        x[..., size] = pilot * factor * norm
    return x


class Uplink(Protocol):
    """One block of the radio."""

    def __call__(
        self, transmissions: Iterable[tuple[np.ndarray, np.ndarray]], noise: np.ndarray, /
    ) -> np.ndarray:
        """Return the received signal y, given (h, x) for each device and the receiver's noise.

        h has shape (...), and x, `noise` and y have shape (..., entries). x may be overwritten.
        The ledger has charged for exactly this noise: adding less of it voids the guarantee.
        """


def analog_uplink(
    transmissions: Iterable[tuple[np.ndarray, np.ndarray]], noise: np.ndarray
) -> np.ndarray:
    """Return y = Σ h x + z, holding one transmission at a time."""
    received = noise.copy()
    for gain, x in transmissions:
        x *= gain[..., None]
        received += x
    return received
