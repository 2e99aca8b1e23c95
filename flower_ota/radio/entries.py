"""Which of a model's entries a round sends, and on which slice of the radio."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.fft import dct, idct

from flower_ota.randomness import Randomness, Stream


@dataclass(frozen=True)
class Entries:
    """A public choice of `kept` entries out of `dimension`, dealt to `slices` equal parts.

    A *slice* is one subcarrier of one coherence block. The last is filled up with zeros.

    Attributes
    ----------
    order
        The places of the kept entries, of shape (..., kept), or None for all in their own order.
    pinned
        How many of the last entries are sent in every round.
    mixed, signs
        Whether the kept entries v are mixed before they are dealt out, and the public signs D of
        shape (..., kept) for that. The slices then carry C·D·v, where C is the orthonormal cosine
        transform. Each gets about its share of ‖v‖², even if v lies in a few entries. C·D is
        orthogonal, so it keeps the distance between any two signals, and white noise stays white.
    in_pairs
        Whether each slice has an even width, so that its last symbol holds nothing but entries.

    Examples
    --------
    >>> entries = Entries(dimension=5, kept=3, slices=2, order=np.array([4, 0, 2]))
    >>> parts = entries.cut(np.array([[10.0, 11, 12, 13, 14]]))
    >>> parts[:, 0].tolist(), entries.join(parts[:, 0]).tolist()
    ([[14.0, 10.0], [12.0, 0.0]], [10.0, 0.0, 12.0, 0.0, 14.0])
    """

    dimension: int
    kept: int
    slices: int
    order: np.ndarray | None = None
    pinned: int = 0
    mixed: bool = False
    signs: np.ndarray | None = None
    in_pairs: bool = False

    @classmethod
    def of(
        cls,
        dimension: int,
        keep_fraction: float,
        most_slices: int,
        pinned: int = 0,
        mixed: bool = False,
        in_pairs: bool = False,
    ) -> "Entries":
        """Size the slices. A model with too few entries leaves some idle, and one is not mixed."""
        kept = max(math.ceil(dimension * keep_fraction - 1e-9), 1)
        slices = math.ceil(kept / cls(dimension, kept, most_slices, in_pairs=in_pairs).width)
        pinned, mixed = min(pinned, kept - 1), mixed and slices > 1
        return cls(dimension, kept, slices, pinned=pinned, mixed=mixed, in_pairs=in_pairs)

    @property
    def width(self) -> int:
        """The entries in one slice."""
        width = math.ceil(self.kept / self.slices)
        return width + (self.in_pairs and width % 2)

    def in_order(self) -> "Entries":
        """Fill the slices one after the other, without a shuffle."""
        return replace(self, order=np.arange(self.kept))

    @property
    def size(self) -> int:
        """The entries in all slices, with the filling."""
        return self.slices * self.width

    def at(self, trial: tuple[int, ...]) -> "Entries":
        """Return one trial's choice."""
        if self.order is None or self.order.ndim == 1:
            return self
        signs = None if self.signs is None else self.signs[trial]
        return replace(self, order=self.order[trial], signs=signs)

    def shuffled(self, randomness: Randomness, index: int) -> "Entries":
        """Choose for round `index`: every entry gets its turn before they are shuffled again.

        The choice is public, and holds no entry twice. Shuffling also evens out the slices' energy.
        """
        free, turning = self.dimension - self.pinned, self.kept - self.pinned
        cycle, turn = divmod(index, math.ceil(free / turning))
        order = randomness.uniform(Stream.ENTRIES, cycle, size=free).argsort(axis=-1)
        chosen = order[..., (turn * turning + np.arange(turning)) % free]
        last = np.broadcast_to(np.arange(free, self.dimension), (*order.shape[:-1], self.pinned))
        signs = None
        if self.mixed:
            draws = randomness.uniform(Stream.ENTRIES, cycle, turn, size=self.kept)
            signs = np.where(draws < 0.5, -1.0, 1.0)
        return replace(self, order=np.concatenate([last, chosen], axis=-1), signs=signs)

    def cut(self, signals: np.ndarray) -> np.ndarray:
        """Turn signals of shape (..., devices, d) into (..., slices, devices, width)."""
        if self.order is None:
            return signals[..., None, :, :]
        leading = self.order.shape[:-1]
        if leading:
            signals = np.broadcast_to(signals, (*leading, *signals.shape[-2:]))
        parts = np.zeros((*signals.shape[:-1], self.size))
        kept = (
            np.take_along_axis(signals, self.order[..., None, :], axis=-1)
            if leading
            else signals.take(self.order, axis=-1)
        )
        if self.signs is not None:
            kept = dct(kept * self.signs[..., None, :], norm="ortho", overwrite_x=True)
        parts[..., : self.kept] = kept
        return parts.reshape(*signals.shape[:-1], self.slices, self.width).swapaxes(-3, -2)

    def join(self, parts: np.ndarray) -> np.ndarray:
        """Turn (..., slices, width) into (..., d), with 0 for what is not sent."""
        if self.order is None:
            return parts[..., 0, :]
        vector = np.zeros((*parts.shape[:-2], self.dimension))
        kept = parts.reshape(*parts.shape[:-2], -1)[..., : self.kept]
        if self.signs is not None:
            kept = idct(kept, norm="ortho") * self.signs
        np.put_along_axis(vector, np.broadcast_to(self.order, kept.shape), kept, axis=-1)
        return vector
