"""How much a curious server can learn about each device, as a function of the alignment."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flower_ota.power.link import ROUND_DOWN, Link
from flower_ota.radio.coalitions import honest_sets, listed_slices
from flower_ota.radio.orders import ratio

_STRAY = 1e-24
"""The share of a device's power that is taken to stray into every mode, to cover rounding."""
_BLUR = 1 + 1e-8  # covers the rounding of the masks' modes
_WORST_CONDITION, _LEVERAGE_ROUNDING = 1e6, 1e-7
_KEPT_NUMBERS = 1 << 24
"""The most numbers that are kept of the sets of colluders. The others are worked out anew."""


@dataclass(frozen=True)
class Exposure:
    """The spend r_k = ½ Δ²|b_k|² h_kᴴ Σ⁻¹ h_k, where Σ is the covariance of all secret noise.

    Along each eigenvector of Σ, a *mode*, this is the spend of a single antenna, and the modes
    add up. One antenna is one mode, and so are several without artificial noise.

    Attributes
    ----------
    heard
        Each device's power gain in each mode at alignment 1: (modes, ..., slices, devices).
    artificial
        The artificial noise in each mode at alignment 1: (modes, ..., slices, groups).
    by_coalition
        Whether both have an axis after the modes, for some sets of colluders. The worst counts.
    """

    link: Link
    heard: np.ndarray
    artificial: np.ndarray
    by_coalition: bool = False

    @classmethod
    def of(
        cls,
        link: Link,
        arrivals: np.ndarray,
        sigma: np.ndarray | float,
        masks: np.ndarray | None = None,
    ) -> "Exposure | ToColluders":
        """Take b_k·h_k at alignment 1, of shape (..., slices, devices, observed antennas).

        `masks` is m, as in `Orders`.
        """
        if link.colluders and link.shared and (masks is not None or np.any(sigma)):
            return ToColluders(link, arrivals, sigma, masks)
        return cls.in_modes(link, arrivals, sigma, masks)

    @classmethod
    def in_modes(
        cls,
        link: Link,
        arrivals: np.ndarray,
        sigma: np.ndarray | float,
        masks: np.ndarray | None,
        counted: np.ndarray | None = None,
    ) -> "Exposure":
        """Return the exposure if all noise is secret, or each device's amplitude `counted`."""
        single = arrivals.shape[-1] == 1
        heard = np.abs(arrivals[..., 0]) ** 2 if single else np.vecdot(arrivals, arrivals).real
        if single or not link.shared:
            noisy = heard if counted is None else heard * counted**2
            return cls(link, heard[None], (link.group_sum(noisy) * np.square(sigma))[None])
        if masks is None and not np.any(sigma):
            return cls(link, heard[None], np.zeros_like(heard[None, ..., :1]))
        if arrivals.shape[-1] > arrivals.shape[-2]:  # work in the span of the devices' channels
            arrivals = np.asarray(np.linalg.qr(arrivals.mT, mode="r")).mT
        noisy = arrivals if counted is None else arrivals * counted[..., None]
        if masks is None:
            powers, modes = np.linalg.eigh(noisy.mT @ noisy.conj())
            variance = np.square(sigma)
        else:
            total = np.sum(masks**2, axis=-1)[..., None, None]
            centred = noisy - masks[..., None] * ratio(masks[..., None, :] @ noisy, total)
            sources = [np.expand_dims(sigma, -1) * noisy] if np.any(sigma) else []
            sources.append(np.sqrt(total) * centred)
            # Squaring the sources first would blur the one direction that masks leave open.
            _, singular, rows = np.linalg.svd(np.concatenate(sources, -2), full_matrices=False)
            powers, modes, variance = singular**2, rows.mT * _BLUR, np.ones(1)
        powers = np.maximum(powers - (1 - ROUND_DOWN) * powers.max(axis=-1, keepdims=True), 0)
        heard = np.moveaxis(np.abs(arrivals @ modes.conj()) ** 2, -1, 0) + _STRAY * heard
        return cls(link, heard, np.moveaxis(powers, -1, 0)[..., None] * variance)

    def by_slice(self, alignment: np.ndarray) -> np.ndarray:
        """Return what each device would spend if a sample's whole gradient lay in each slice."""
        spends = self.heard * self.link.spend(alignment, self.artificial)
        spends = spends[0] if len(spends) == 1 else spends.sum(axis=0)
        return spends.max(axis=0) if self.by_coalition else spends

    def alignment(self, limits: np.ndarray, most: np.ndarray) -> np.ndarray:
        """Return the largest alignments, up to `most`, at which no device exceeds its limit."""
        link, heard = self.link, self.heard.sum(axis=0)
        with np.errstate(divide="ignore", invalid="ignore"):
            spend = link.group_min(limits / heard, heard > 0)
        # Exact for one mode. For more it is safe, since it counts the least covered one only.
        low = np.minimum(link.alignment(spend, self.artificial.min(axis=0)), most)
        if self.by_coalition:  # a set limits nothing on a slice where it has no honest sender
            low = np.where(heard.any(axis=-1, keepdims=True), low, most).min(axis=0)
        if len(self.heard) > 1:
            high = most
            for _ in range(50):
                middle = np.sqrt(low * high)
                fits = (self.by_slice(middle) <= limits * ROUND_DOWN).all(axis=-1, keepdims=True)
                low, high = np.where(fits, middle, low), np.where(fits, high, middle)
        return low


class ToColluders:
    """The worst `Exposure` over all sets of colluders, which are taken a chunk at a time."""

    def __init__(
        self, link: Link, arrivals: np.ndarray, sigma: np.ndarray | float, masks: np.ndarray | None
    ) -> None:
        self._link, self._arrivals, self._sigma, self._masks = link, arrivals, sigma, masks
        self._listed = listed_slices(arrivals, link.colluders)
        self._kept: list[Exposure] = []

    def by_slice(self, alignment: np.ndarray) -> np.ndarray:
        """As in `Exposure`."""
        worst = np.zeros(self._arrivals.shape[:-1])
        for part in self._parts():
            worst = np.maximum(worst, part.by_slice(alignment))
        return worst

    def alignment(self, limits: np.ndarray, most: np.ndarray) -> np.ndarray:
        """As in `Exposure`."""
        for part in self._parts():
            with np.errstate(invalid="ignore"):
                fits = (part.by_slice(most) <= limits * ROUND_DOWN).all()
            most = most if fits else part.alignment(limits, most)
        return most * np.expand_dims(self._arrivals.any(axis=(-2, -1)), -1)

    def _parts(self) -> Iterator[Exposure]:
        link, arrivals, listed = self._link, self._arrivals, self._listed
        for place, honest in enumerate(honest_sets(arrivals, listed, link.colluders)):
            if place < len(self._kept):
                yield self._kept[place]
                continue
            masks = None if self._masks is None else self._masks * honest
            part = Exposure.in_modes(link, arrivals * honest[..., None], self._sigma, masks)
            part = replace(part, by_coalition=True)
            if place == len(self._kept) and (place + 1) * part.heard.size <= _KEPT_NUMBERS:
                self._kept.append(part)
            yield part
        if not listed.all():
            yield self._bound

    @cached_property
    def _bound(self) -> Exposure:
        """One set that stands for all, on the slices where they are too many to list."""
        counted, share = _counted(self._arrivals, self._link.colluders)
        masks = None if self._masks is None else self._masks * counted
        found = Exposure.in_modes(self._link, self._arrivals, self._sigma, masks, counted)
        heard, artificial = found.heard * ~self._listed, found.artificial * share
        return Exposure(self._link, heard[:, None], artificial[:, None], by_coalition=True)


def _counted(arrivals: np.ndarray, colluders: int) -> tuple[np.ndarray, np.ndarray]:
    """Return how far each device's noise counts, and the share of it that any colluders leave.

    This follows the gate's bound for many sets. The share is 0 where rounding would decide it.
    """

    def leverages(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        basis, singular, _ = np.linalg.svd(rows, full_matrices=False)
        is_clear = singular[..., :1] < _WORST_CONDITION * singular[..., -1:]
        return np.sum(np.abs(basis) ** 2, axis=-1), is_clear

    before, was_clear = leverages(arrivals)
    senders = np.sum(arrivals.any(axis=-1), axis=-1, keepdims=True)
    most = np.maximum(ratio(arrivals.shape[-1], senders), 0.25 / colluders)
    counted = np.maximum(before / most, 1) ** -0.5
    after, is_clear = leverages(counted[..., None] * arrivals)
    known = np.sort(after, axis=-1)[..., -colluders:].sum(axis=-1, keepdims=True)
    return counted, (was_clear & is_clear) * np.maximum(1 - known - _LEVERAGE_ROUNDING, 0)
