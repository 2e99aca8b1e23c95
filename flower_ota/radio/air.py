"""The air, and the transmitters that feed it. This is the trust boundary.

Only the functions here touch what a single device sent. Everything after them sees the received
signal alone.
"""

from collections.abc import Iterable
from typing import Protocol

import numpy as np

_ROW = 8192


def squared_norm(vectors: np.ndarray) -> np.ndarray:
    """Return ‖v‖² along the last axis.

    Long vectors go in rows, since BLAS would start threads for them that compete with torch's.
    """
    whole = vectors.shape[-1] // _ROW * _ROW
    rest = np.vecdot(vectors[..., whole:], vectors[..., whole:])
    if not whole:
        return rest
    rows = vectors[..., :whole].reshape(*vectors.shape[:-1], -1, _ROW)
    return np.vecdot(rows, rows).sum(axis=-1) + rest


def encode(
    signal: np.ndarray, *, radius: np.ndarray, scale: np.ndarray, pilot: float = 0.0
) -> np.ndarray:
    """Return a device's transmission x: `signal`, shrunk to norm ≤ `radius`, times `scale`.

    Shrinking projects onto a ball, so it never moves two signals further apart. With `pilot` = β,
    one more entry carries β times the shrunk norm, which multiplies both the sensitivity and the
    amplitude by √(1 + β²). A signal without a finite norm becomes zero.

    `signal` has shape (..., d) and may be overwritten; `radius` and `scale` have shape (...).
    """
    with np.errstate(all="ignore"):
        norm = np.sqrt(squared_norm(signal))
        if not (finite := np.isfinite(norm)).all():
            signal, norm = np.where(finite[..., None], signal, 0.0), np.where(finite, norm, 0.0)
        factor = scale * np.where(norm > radius, radius / norm, 1.0)
    size = signal.shape[-1]
    shape = (*factor.shape, size + bool(pilot))
    x = signal if (signal.shape, signal.dtype) == (shape, float) else np.empty(shape)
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

        h has shape (...), and x, `noise` and y have shape (..., entries). It may overwrite x.
        The ledger has charged for exactly this noise: adding less of it voids the guarantee.
        """


def analog_uplink(
    transmissions: Iterable[tuple[np.ndarray, np.ndarray]], noise: np.ndarray
) -> np.ndarray:
    """Return y = Σ h x + z, holding one transmission at a time, in `noise` if it can."""
    received = noise if noise.flags.writeable else noise.copy()
    for gain, x in transmissions:
        x *= gain[..., None]
        received += x
    return received
