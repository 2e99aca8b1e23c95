"""A round's plan, and the parameters and the costs that follow from it. All of it is public."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from flower_ota.power import masks
from flower_ota.power.beam_selection import Beam
from flower_ota.power.link import Link
from flower_ota.radio.digital import Rates
from flower_ota.radio.entries import Entries
from flower_ota.radio.parameters import TransmitParameters, ratio

if TYPE_CHECKING:
    from flower_ota.power.briefing import Briefing


@dataclass(frozen=True)
class Plan:
    """Who sends on which slice and how loudly, and what that costs.

    Attributes
    ----------
    index
        The round, from 0.
    weights
        Each device's alignment over its group's, of shape (..., slices, devices): 0 if it is
        silent, else 1 unless budgets differ or `inversion` is not full.
    alignment, sigma
        c and σ, of shape (..., slices, groups).
    limits, loads
        The spend r that is paid for, and the expected norm D·G on a slice: (..., 1, devices).
    sizes, bounds
        The expected number of each device's samples in the round, and its G.
    charged, full_spend, held
        What the ledger takes from each device, what it would at full power, and whether privacy
        holds the device below that: (..., devices).
    block_power
        The limit on a round's ‖x‖² that `snr-db` gives. Under `power-limit = run` it holds on
        average, and the `link` has this round's limits.
    noisiness
        ν, where `gradient-bound = auto` needs it.
    mask
        ‖m‖, in the units and the shape of σ, if the devices send masks.
    training
        The real channel uses on which each device sends training symbols: (..., devices).
    shrinkage
        That of the channel's `State`, which the receiver undoes.
    surface_phases, briefing
        Under a scheme, the phases that it has chosen, and what it is told of the round.
    """

    index: int
    link: Link
    entries: Entries
    beam: Beam
    weights: np.ndarray
    alignment: np.ndarray
    sigma: np.ndarray
    limits: np.ndarray
    loads: np.ndarray
    sizes: np.ndarray
    bounds: np.ndarray
    charged: np.ndarray
    full_spend: np.ndarray
    held: np.ndarray
    block_power: np.ndarray
    rates: Rates | None = None
    noisiness: np.ndarray | None = None
    mask: np.ndarray | None = None
    training: np.ndarray | None = None
    shrinkage: np.ndarray | None = None
    surface_phases: np.ndarray | None = None
    briefing: "Briefing | None" = None

    @property
    def senders(self) -> np.ndarray:
        """Which devices send: (..., devices)."""
        return self.weights.sum(axis=-2) > 0

    @property
    def amplitudes(self) -> np.ndarray:
        """c behind a combiner of length 1, for the metrics: (..., slices, groups)."""
        return self.alignment

    def within(self, limits: np.ndarray, present: np.ndarray | bool = True) -> "Plan":
        """Turn down until the devices that are `present` spend no more than `limits`.

        The artificial noise of an absent device protects nobody, so the others make up for it.
        They share masks among themselves only, so that those still cancel.
        """
        weights = self.weights * present
        alignment = self.alignment * (self.link.group_sum(weights) > 0)
        has_cover = self.mask is not None or self.sigma.any()
        if limits is not self.limits or (has_cover and not np.all(present)):
            shares = masks.shares(self.mask, weights)
            exposure = self.beam.exposure(self.link, weights, self.sigma, shares)
            alignment = self.link.largest_alignment(exposure, limits, alignment)
        return replace(self, weights=weights * (alignment > 0), alignment=alignment, limits=limits)

    def transmit_parameters(
        self, unit: str, threshold: np.ndarray | None = None
    ) -> TransmitParameters:
        """Work out what each transmitter and the receiver have to do."""
        link, alignment, sigma = self.link, self.alignment, self.sigma
        artificial = link.group_sum(self.weights**2) * sigma**2
        variance = ratio(link.noise_power, alignment**2) + artificial
        if self.rates:  # the device adds all of the noise, and its numbers arrive as they are
            alignment, sigma = np.sign(alignment), np.sqrt(variance)
        scale = ratio(alignment * self.weights, self.beam.gains)
        limited = link.noise_power and not self.rates
        shares = masks.shares(self.mask, self.weights)
        loudness = masks.loudness(sigma, shares)
        samples = link.group_sum(self.weights * self.sizes)
        gain = mean_gain(link, self.weights * self.sizes, self.shrinkage)
        return TransmitParameters(
            link.shared,
            self.entries,
            clip=link.clip if unit == "device" else None,
            norm_weight=link.norm_weight,
            threshold=threshold,
            scale=scale,
            radius=link.radius(scale, loudness) if limited else np.full_like(scale, np.inf),
            sigma=sigma,
            alignment=alignment * gain,
            samples=samples,
            variance=variance / gain**2,
            combiner=self.beam.combiner,
            rates=self.rates,
            filler=link.filler,
            masks=shares,
            phases=self.beam.phases,
        )


def mean_gain(link: Link, samples: np.ndarray, shrinkage: np.ndarray | None) -> np.ndarray | float:
    """Return the mean factor with which each group's sum arrives, given its devices' `samples`.

    Errors in the phases and in the estimates make it less than 1. The receiver divides by it.
    """
    if shrinkage is None:
        return link.coherence
    arriving = link.group_sum(samples * shrinkage)
    return link.coherence * np.where(arriving > 0, ratio(arriving, link.group_sum(samples)), 1.0)


@dataclass(frozen=True)
class Outcome:
    """A plan as it was carried out."""

    plan: Plan
    tx: TransmitParameters

    @property
    def power(self) -> np.ndarray:
        """Each device's planned ‖x‖². The true one depends on its data, so it is never recorded."""
        plan, link = self.plan, self.plan.link
        if plan.rates:
            return self._digital_uses * np.asarray(link.power) / link.dimension
        loudness = masks.loudness(plan.sigma, self.tx.masks)
        wanted = self.tx.scale**2 * link.energy(plan.loads, loudness)
        return np.minimum(wanted, link.power).sum(axis=-2)

    @property
    def training_energy(self) -> np.ndarray | float:
        """What each device spends on training symbols, beside its `power`: (..., devices)."""
        plan = self.plan
        return (
            0.0 if plan.training is None else plan.training * plan.block_power / plan.entries.size
        )

    @property
    def power_fraction(self) -> np.ndarray:
        """`power` over each device's limit."""
        if self.plan.rates:
            return 1.0 * self.plan.senders
        return self.power / self.plan.block_power

    @property
    def channel_uses(self) -> np.ndarray:
        """The real channel uses of the slices and blocks on which something was sent: (...)."""
        if self.plan.rates:
            return self._digital_uses.sum(axis=-1)
        uses = np.count_nonzero(self.plan.alignment, axis=(-2, -1)) * self.tx.length
        return uses if self.plan.training is None else uses + self.plan.training.sum(axis=-1)

    @property
    def _digital_uses(self) -> np.ndarray:
        assert self.plan.rates
        return self.plan.senders * self.plan.rates.uses[..., 0, :]
