"""The devices' masks: noise that they share, so that it cancels in the combiner.

The parameter m describes secrets between all pairs of devices. Those give them normal masks n with
the covariance ‖m‖²·I − mmᵀ, so that Σ m_k n_k = 0. The simulation draws that same distribution one
device at a time, given the sum so far, and so holds no more than one signal.
"""

import numpy as np

from flower_ota.errors import RunError
from flower_ota.radio.parameters import TransmitParameters, ratio
from flower_ota.randomness import Randomness, Stream


class Masks:
    """One round's masks, for the `shares` m, of shape (..., slices, devices)."""

    def __init__(self, shares: np.ndarray, tx: TransmitParameters, randomness: Randomness) -> None:
        self._shares, self._tx, self._randomness = shares, tx, randomness
        self._variance = np.sum(shares**2, axis=-1, keepdims=True)
        self._waiting = shares**2  # of the devices that have yet to draw
        self._sum = np.zeros(1)  # Σ m_k n_k of the others

    def draw(self, devices: np.ndarray) -> np.ndarray:
        """Return the masks of some more devices: (..., slices, devices, length)."""
        tx, squares = self._tx, self._waiting[..., devices]
        self._waiting[..., devices] = 0.0
        # What waits is added up from the back: subtracting would lose the faint devices.
        others = self._waiting.sum(axis=-1, keepdims=True)
        backwards = np.concatenate([others, squares[..., ::-1]], axis=-1)
        waiting = np.cumsum(backwards, axis=-1)[..., ::-1]
        masks, shape = [], (tx.entries.slices, tx.length)
        for place, k in enumerate(devices.tolist()):
            fresh = self._randomness.normal(Stream.MASKS, tx.serial, k, size=shape[0] * shape[1])
            share, with_it = self._shares[..., k, None], waiting[..., place, None]
            left = ratio(waiting[..., place + 1, None], with_it)
            free = np.sqrt(self._variance * left) * fresh.reshape(*fresh.shape[:-1], *shape)
            masks.append((share != 0) * free - ratio(share, with_it) * self._sum)
            self._sum = left * self._sum + share * free
        return np.stack(masks, axis=-2)

    def check_complete(self) -> None:
        """Raise RunError if a mask that the gate has counted was never sent."""
        if self._waiting.any():
            raise RunError(
                "a device that was counted on for its mask sent nothing, so the round was dropped. "
                "The guarantee still holds. Please report this with the run's settings."
            )
