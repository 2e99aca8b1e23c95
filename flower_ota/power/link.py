"""The link budget: how alignment, transmit power, noise and privacy spend convert."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.radio.exposure import Exposure, Formula

ROUND_DOWN = 1 - 1e-12
"""Keeps a computed alignment or radius on the safe side of rounding."""


@dataclass(frozen=True)
class Link:
    """The constants of the uplink.

    It describes one slice: all of a transmission, unless that is cut up for subcarriers or blocks.

    A *group* is the set of devices that share a block. Arrays over devices end in an axis of
    length K. Arrays over groups end in one of length 1 (NOMA) or K (OMA), so they broadcast
    against arrays over devices. `artificial` is the Σσ² of a group, before alignment.

    Attributes
    ----------
    clip
        γ, the most that one sample adds to a signal's norm. It may differ between trials.
    power
        P, the limit on ‖x‖² in a block, for all devices, for each, or for each slice of each.
    noise_power
        N0, the variance of each real entry of the receiver's noise.
    shared
        Whether all devices share one block (NOMA).
    dimension
        d, the number of transmitted parameters. It matters only for artificial noise.
    norm_weight
        β, the weight of the signal's norm on one extra channel use.
    csi_error
        The most by which the true gain differs from the known one, as a fraction.
    sensitivity
        How far a neighbouring data set moves a signal, in clips: 2 to replace, 1 to add or remove.
    filler
        Whether one more channel use, of artificial noise alone, fills the last complex symbol.
    colluders
        How many devices may tell the server their noise and their masks.
    coherence
        The mean gain of a signal whose phase is off at random.
    """

    clip: float | np.ndarray
    power: ArrayLike
    noise_power: float = 1.0
    shared: bool = True
    dimension: int = 1
    norm_weight: float = 0.0
    csi_error: float = 0.0
    sensitivity: float = 2.0
    filler: bool = False
    colluders: int = 0
    coherence: float = 1.0

    @property
    def entries(self) -> int:
        """Channel uses in a block."""
        return self.dimension + bool(self.norm_weight) + self.filler

    @property
    def overhead(self) -> float:
        """The factor by which the norm channel raises power and spend."""
        return 1 + self.norm_weight**2

    @cached_property
    def formula(self) -> Formula:
        """The privacy formula, with this link's Δ."""
        shift = self.sensitivity * self.clip * np.sqrt(self.overhead)
        return Formula(shift, self.noise_power, self.shared, self.csi_error, self.colluders)

    def exposure(
        self, arrivals: np.ndarray, sigma: np.ndarray | float, masks: np.ndarray | None = None
    ) -> Exposure:
        """Return the exposure of devices that arrive so at an alignment of 1."""
        return Exposure(self.formula, arrivals, sigma, masks, cautious=True)

    def group_sum(self, values: np.ndarray) -> np.ndarray:
        """Sum over the devices of each group."""
        return values.sum(axis=-1, keepdims=True) if self.shared else values

    def group_min(self, values: np.ndarray, members: ArrayLike = True) -> np.ndarray:
        """Take the least value among the `members` of each group, or 0 where it has none."""
        if not self.shared:
            return np.where(members, values, 0.0)
        least = np.where(members, values, np.inf).min(axis=-1, keepdims=True)
        return np.where(np.atleast_1d(members).any(axis=-1, keepdims=True), least, 0.0)

    def group_max(self, values: np.ndarray) -> np.ndarray:
        """Take the largest value in each group."""
        return values.max(axis=-1, keepdims=True) if self.shared else values

    def spend(self, alignment: np.ndarray, artificial: ArrayLike = 0.0) -> np.ndarray:
        """Return the spend at one antenna, for the worst gains that `csi_error` allows."""
        return self.formula.spend(alignment, artificial)

    def alignment(self, spend: np.ndarray, artificial: ArrayLike = 0.0) -> np.ndarray:
        """Return the largest c that costs at most `spend`: infinite if σ alone is enough."""
        with np.errstate(divide="ignore", over="ignore"):
            room = self.formula.signal / (spend * ROUND_DOWN) - self.formula.cover(artificial)
            return np.sqrt(self.noise_power / np.maximum(room, 0))

    def largest_alignment(
        self, exposure: Exposure, limits: np.ndarray, most: np.ndarray
    ) -> np.ndarray:
        """Return the largest alignments, up to `most`, at which no device exceeds its limit."""
        is_heard = np.zeros(1, bool)
        for number, modes in enumerate(exposure.by_colluders()):
            heard = modes.heard[0] if len(modes.heard) == 1 else modes.heard.sum(axis=0)
            has_sender = self.group_sum(heard) > 0
            is_heard = is_heard | has_sender.any(axis=0)
            with np.errstate(divide="ignore", invalid="ignore"):
                if number and (modes.spends(self.formula, most) <= limits * ROUND_DOWN).all():
                    continue
                spend = self.group_min(limits / heard, heard > 0)
            # Exact for one mode. For more it is safe, since it counts the least covered one only.
            low = np.minimum(self.alignment(spend, modes.artificial.min(axis=0)), most)
            low, high = np.where(has_sender, low, most).min(axis=0), most
            for _ in range(50 if len(modes.heard) > 1 else 0):
                middle = np.sqrt(low * high)
                spends = modes.spends(self.formula, middle)
                fits = (spends <= limits * ROUND_DOWN).all(axis=-1, keepdims=True)
                low, high = np.where(fits, middle, low), np.where(fits, high, middle)
            most = low
        return np.where(is_heard, most, 0.0)

    def energy(self, loads: np.ndarray, sigma: ArrayLike = 0.0) -> np.ndarray:
        """Return E‖x‖² before scaling, for signals of norm `loads` (the paper's D·G)."""
        return self.overhead * loads**2 + self.entries * np.square(sigma)

    def reach(self, gains: np.ndarray, loads: np.ndarray, sigma: ArrayLike = 0.0) -> np.ndarray:
        """Return the largest alignment that each device attains within its power limit."""
        return gains * np.sqrt(np.asarray(self.power) / self.energy(loads, sigma))

    def radius(self, scale: np.ndarray, sigma: ArrayLike = 0.0) -> np.ndarray:
        """Return the largest norm that a device can send at x = scale · signal."""
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            room = np.asarray(self.power) / scale**2 - self.entries * np.square(sigma)
        return np.sqrt(np.fmax(room, 0) / self.overhead) * ROUND_DOWN

    def filling_noise(
        self, spend: np.ndarray, gains: np.ndarray, loads: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Return the σ at which a group spends `spend` with its weakest device at full power.

        `weights` scales each device's alignment, and is 0 for those that do not send.
        """
        cover = self.formula.cover(self.group_sum(weights**2))
        with np.errstate(divide="ignore", invalid="ignore"):
            # Both the spend and the power limit are linear in 1/c² and σ².
            per_energy = self.noise_power * weights**2 / (np.asarray(self.power) * gains**2)
            spare = self.formula.signal / spend - per_energy * self.energy(loads)
            variance = self.group_min(spare / (cover + per_energy * self.entries), weights > 0)
        return np.sqrt(np.where(spend > 0, np.maximum(variance, 0), 0.0))
