"""What both sides of the air share: a round's public transmit parameters, and what is received."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from flower_ota.radio.digital import Rates
from flower_ota.radio.entries import Entries

Chunk = tuple[np.ndarray, np.ndarray]
"""Some devices' numbers, and their signals, of shape (..., devices, d). They may be overwritten."""
Signals = Callable[[np.ndarray], Iterable[Chunk]]
"""Yields the signal of each of the given devices once, in chunks of any size."""

_ROW = 8192


@dataclass(frozen=True)
class TransmitParameters:
    """All that the transmitters and the receiver are told of a round. All of it is public.

    Arrays have the shape (..., slices, devices) or (..., slices, groups).

    Attributes
    ----------
    shared
        Whether all devices share a block.
    clip
        The largest norm of a device's whole signal, or None where it has clipped each sample.
    norm_weight, threshold
        β, the weight of the *norm channel*: one more channel use, which says whether the signal's
        norm passes the threshold, or else carries that norm.
    scale, radius, sigma
        |b|, the largest norm that can be sent at that scale, and σ of the artificial noise.
    alignment, samples, variance
        Each group's c, its weighted number of samples, and the noise in each entry of y/c.
    combiner
        f, of shape (..., slices, groups, antennas), where the air is complex.
    phases
        b/|b|, where the devices turn their signals.
    encoder_sigma
        σ of the noise before a scheme's encoder, under `noise_at = "device"`: (..., 1, devices).
    rates
        What the blocks carry, under digital access.
    filler
        Whether one more entry, of artificial noise alone, fills the last complex symbol.
    serial
        The number of the round's charge in the ledger, by which its noise is drawn.
    masks
        m. Each pair of devices j < k whose m are not 0 shares a secret standard normal z for each
        entry. Device j adds m_k·z to its signal, and device k takes m_j·z off.
    """

    shared: bool
    entries: Entries
    clip: np.ndarray | float | None
    norm_weight: float
    threshold: np.ndarray | None
    scale: np.ndarray
    radius: np.ndarray
    sigma: np.ndarray
    alignment: np.ndarray
    samples: np.ndarray
    variance: np.ndarray
    combiner: np.ndarray | None = None
    rates: Rates | None = None
    filler: bool = False
    serial: int = 0
    masks: np.ndarray | None = None
    phases: np.ndarray | None = None
    encoder_sigma: np.ndarray | float = 0.0

    @property
    def length(self) -> int:
        """The real channel uses of one slice."""
        return self.entries.width + bool(self.norm_weight) + self.filler

    @property
    def senders(self) -> np.ndarray:
        """The devices that send on some slice, in some trial."""
        return np.flatnonzero(self.scale.reshape(-1, self.scale.shape[-1]).any(axis=0))

    @property
    def noise_std(self) -> np.ndarray:
        """The noise in an entry of the mean signal, as the RMS over the slices that are heard."""
        samples = self.samples.sum(axis=-1)
        variance = ratio(self.variance.sum(axis=-1), samples**2).sum(axis=-1)
        return np.sqrt(ratio(variance, np.count_nonzero(samples, axis=-1)))


@dataclass(frozen=True)
class Received:
    """One group's signal y, noise included: the only thing that leaves the air.

    It has the shape (..., slices, length), or (..., slices, antennas, ⌈length/2⌉) in complex
    symbols where phases matter. An eavesdropper's symbols are `overheard`, for the audit alone.
    """

    group: int
    y: np.ndarray
    overheard: np.ndarray | None = None


class Uplink(Protocol):
    """A user's replacement for one block of the air. A run that has one promises no privacy."""

    def __call__(
        self, transmissions: Iterable[tuple[np.ndarray, np.ndarray]], noise: np.ndarray, /
    ) -> np.ndarray:
        """Return the received signal y, given (h, x) for each device and the receiver's noise.

        h has shape (...), and x, `noise` and y broadcast to (..., entries). Slices and antennas,
        if there are several, are the last of the leading axes. It may overwrite x. The ledger
        charges as if y were Σ h·x + `noise`, and cannot know what y really gives away.
        """


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Divide, with 0 where the divisor is 0."""
    return top / np.where(bottom > 0, bottom, np.inf)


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
