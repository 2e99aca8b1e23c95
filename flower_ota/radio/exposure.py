"""The privacy formula. The gate prices every round with it, and the planners call it too.

On one slice, the observer gets y = Σ_k a_k·(s_k + σ_k·w_k + n_k) + z. Device k arrives as
a_k = b_k·h_k, s_k is its signal, w_k its artificial noise, n_k its mask, and z the receivers'
noise. If a neighbouring data set moves s_k by at most Δ, the round is a Gaussian mechanism for
device k, with the zCDP parameter

    r_k = ½ Δ² a_kᴴ Σ⁻¹ a_k,    Σ = N0·I + B·Bᴴ.

We call r the *spend*. B has a column for each source of noise that the observer cannot know. Those
are the artificial noise of the honest devices H, and the masks that two of them share:

    B·Bᴴ = Σ_{k ∈ H} σ_k² a_k a_kᴴ + Σ_{j < k ∈ H} d_jk d_jkᴴ,    d_jk = m_k a_j − m_j a_k.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.radio.coalitions import honest_sets, listed_slices, secret_share
from flower_ota.radio.parameters import ratio

_STRAY, _BLUR, _FAINT = 1e-24, 1 + 1e-8, 1e-12
"""A planner's margins for rounding: the share of a device's power that may stray into any mode, the
error of the masks' modes, and the share of the strongest mode's noise that no mode is sure of."""
_KEPT_NUMBERS = 1 << 24
"""The most numbers that are kept of the sets of colluders. The others are worked out anew."""


@dataclass(frozen=True)
class Formula:
    """The formula along one direction, and the constants that it needs.

    Attributes
    ----------
    shift
        Δ: a number, or an array that broadcasts to (..., slices, devices).
    noise_power
        N0, the variance of the receivers' noise in each real entry.
    shared
        Whether all devices share one block. If not, a device is covered by its own noise alone.
    csi_error
        The most by which a true gain differs from the known one, as a fraction. The worst case
        counts: a signal at the top of that range, and the other devices' noise at the bottom.
    colluders
        How many devices, whichever they are, may tell the observer their noise and their masks.
    """

    shift: np.ndarray | float
    noise_power: float
    shared: bool
    csi_error: float = 0.0
    colluders: int = 0

    @cached_property
    def signal(self) -> np.ndarray | float:
        """½Δ², at the largest gain that the channel's error allows."""
        return (self.shift * (1 + self.csi_error)) ** 2 / 2

    def cover(self, artificial: ArrayLike) -> np.ndarray:
        """Return what counts of some noise. Alone in a block, it has its signal's gain."""
        gain = 1 - self.csi_error if self.shared else 1 + self.csi_error
        return np.asarray(artificial) * gain**2

    def spend(self, gain: np.ndarray | float, artificial: ArrayLike = 0.0) -> np.ndarray:
        """Return ½Δ²c²/(N0 + c²·v), for a signal and noise of variance v that have the gain c."""
        squared = np.square(gain)
        return self.signal * squared / (self.noise_power + squared * self.cover(artificial))


@dataclass(frozen=True)
class Modes:
    """The signals and the secret noise along the eigenvectors of Σ, whose spends add up.

    One antenna is one mode, and so are several if no noise is secret.

    Attributes
    ----------
    heard
        Each device's power gain: (modes, sets of colluders, ..., slices, devices).
    artificial
        The variance of the secret noise: (modes, sets of colluders, ..., slices, groups).
    """

    heard: np.ndarray
    artificial: np.ndarray

    def spends(self, formula: Formula, gain: np.ndarray | float) -> np.ndarray:
        """Return each device's spend beside the worst of these sets: (..., slices, devices)."""
        spends = self.heard * formula.spend(gain, self.artificial)
        spends = spends[0] if len(spends) == 1 else spends.sum(axis=0)
        return spends[0] if len(spends) == 1 else spends.max(axis=0)


class Exposure:
    """What each device gives away on each slice, whichever others collude.

    Formal guarantee: `spends` is at least r_k for every set of colluders without k. It is the exact
    maximum where the channel is known and the sets are few enough to list.

    Parameters
    ----------
    arrivals
        a_k on all that the observer reads: (..., slices, devices, antennas). It is 0 for a device
        that is silent.
    sigma, masks
        σ and m, which broadcast to (..., slices, devices).
    cautious
        Whether to add margins for rounding. With them, a planner's spend at any `gain` covers what
        the gate later finds for the arrivals times that gain.
    """

    def __init__(
        self,
        formula: Formula,
        arrivals: np.ndarray,
        sigma: np.ndarray | float = 0.0,
        masks: np.ndarray | None = None,
        *,
        cautious: bool = False,
    ) -> None:
        self.formula, self._arrivals, self._cautious = formula, arrivals, cautious
        self._sigma, self._masks = np.atleast_1d(sigma), masks
        self._has_secrets = masks is not None or bool(self._sigma.any())
        self._kept: list[Modes] = []

    def spends(self, gain: np.ndarray | float = 1.0) -> np.ndarray:
        """Return r_k with a group's arrivals multiplied by `gain`: (..., slices, devices)."""
        found = (modes.spends(self.formula, gain) for modes in self.by_colluders())
        worst = next(found, np.zeros(()))
        for spends in found:
            worst = np.maximum(worst, spends)
        return worst if worst.ndim else np.zeros(self._arrivals.shape[:-1])

    def by_colluders(self) -> Iterator[Modes]:
        """Yield the modes for all sets of colluders, a chunk of sets at a time."""
        formula, arrivals = self.formula, self._arrivals
        if not (formula.colluders and formula.shared and self._has_secrets):
            yield self._without_colluders
            return
        for place, honest in enumerate(honest_sets(arrivals, self._listed, formula.colluders)):
            if place < len(self._kept):
                yield self._kept[place]
                continue
            modes = self._modes(arrivals * honest[..., None], honest)
            if place == len(self._kept) and (place + 1) * modes.heard.size <= _KEPT_NUMBERS:
                self._kept.append(modes)
            yield modes
        if not self._listed.all():
            yield self._bound

    @cached_property
    def _listed(self) -> np.ndarray:
        return listed_slices(self._arrivals, self.formula.colluders)

    @cached_property
    def _without_colluders(self) -> Modes:
        return self._modes(self._arrivals[None], np.ones(1))

    @cached_property
    def _bound(self) -> Modes:
        """One set that stands for all, on the slices where they are too many to list."""
        sources, masks = self._arrivals, self._masks
        if masks is None:  # only the relative strength of the devices' noise matters
            sources = (
                sources * ratio(self._sigma, self._sigma.max(axis=-1, keepdims=True))[..., None]
            )
        counted, share = secret_share(sources, masks, self.formula.colluders, self._cautious)
        modes = self._modes(self._arrivals[None], counted)
        return Modes(modes.heard * ~self._listed, modes.artificial * share)

    def _modes(self, arrivals: np.ndarray, counted: np.ndarray) -> Modes:
        """Diagonalise Σ, with each device's noise and its m at `counted` times the amplitude."""
        sigma, shared = self._sigma * counted, self.formula.shared
        is_single = arrivals.shape[-1] == 1
        heard = np.abs(arrivals[..., 0]) ** 2 if is_single else np.vecdot(arrivals, arrivals).real
        if not self._has_secrets:
            return Modes(heard[None], np.zeros(1))
        if is_single or not shared:  # where masks cancel, or have no one to be shared with
            noise = heard * sigma**2
            return Modes(
                heard[None], (noise.sum(axis=-1, keepdims=True) if shared else noise)[None]
            )

        if arrivals.shape[-1] > arrivals.shape[-2]:  # all lies in the span of the K arrivals
            arrivals = np.asarray(np.linalg.qr(arrivals.mT, mode="r")).mT
        columns = [sigma[..., None] * arrivals] if self._sigma.any() else []  # of B, as rows
        if self._masks is not None:
            # The masks have the covariance ‖m‖²·(I − uuᵀ) over the devices, with u = m/‖m‖.
            m, sources = self._masks * counted, arrivals * counted[..., None]
            total = np.sum(m**2, axis=-1)[..., None, None]
            along = m[..., None] * ratio(m[..., None, :] @ sources, total)
            columns.append(np.sqrt(total) * (sources - along))
        # Forming B·Bᴴ first would blur the one direction that masks leave open.
        _, singular, directions = np.linalg.svd(np.concatenate(columns, -2), full_matrices=False)
        powers, in_modes = singular**2, np.abs(arrivals @ directions.conj().mT) ** 2
        if self._cautious:
            powers = np.maximum(powers - _FAINT * powers.max(axis=-1, keepdims=True), 0)
            blur = 1 if self._masks is None else _BLUR**2
            in_modes = blur * in_modes + _STRAY * heard[..., None]
        return Modes(np.moveaxis(in_modes, -1, 0), np.moveaxis(powers, -1, 0)[..., None])
