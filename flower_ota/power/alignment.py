"""How loudly each slice is sent, once the senders, the beam and the spend limits are chosen."""

from dataclasses import dataclass, replace

import numpy as np

from flower_ota.power import masks
from flower_ota.power.beam_selection import Beam, Setup


@dataclass(frozen=True)
class Amplitudes:
    """As in `Plan`, with each device's `spends` on each slice: (..., slices, devices)."""

    beam: Beam
    weights: np.ndarray
    alignment: np.ndarray
    sigma: np.ndarray
    spends: np.ndarray
    mask: np.ndarray | None = None


def align(setup: Setup, beam: Beam, members: np.ndarray, limits: np.ndarray) -> Amplitudes:
    """Return the largest alignments that the power limits and the spend `limits` both allow."""
    link, method, weights = setup.link, setup.radio.method, members * setup.weights
    sigma = np.full_like(link.group_sum(weights), method.sigma)
    if method.power == "artificial-noise" and not setup.rates:
        spend = link.group_min(limits / setup.weights**2, members)
        sigma = link.filling_noise(spend, beam.gains, setup.loads, weights)

    def with_mask(mask: np.ndarray | None) -> Amplitudes:
        shares = masks.shares(mask, weights)
        reach = link.group_min(setup.reach(beam.gains, masks.loudness(sigma, shares)), members)
        exposure = beam.exposure(link, weights, sigma, shares)
        alignment = link.largest_alignment(exposure, limits, reach)
        return Amplitudes(beam, weights, alignment, sigma, exposure.spends(alignment), mask)

    plain = with_mask(None)
    if not (method.masked and beam.observed.shape[-1] > 1):
        return plain
    unit_shares = masks.shares(np.ones(1), weights)
    mask, alignment = masks.choose(
        beam.exposure(link, weights, 0.0, unit_shares),
        limits,
        reach=np.where(members, setup.reach(beam.gains, sigma), np.inf),
        price=link.entries
        * masks.loudness(0.0, unit_shares) ** 2
        / link.energy(setup.loads, sigma),
        strength=None if isinstance(method.masks, str) else method.masks,
    )
    if method.masks == "auto":
        mask = mask * (alignment > plain.alignment)
    return with_mask(mask) if mask.any() else plain


def silence_harmful(
    amplitudes: Amplitudes, setup: Setup, even: np.ndarray, typical_gains: np.ndarray
) -> Amplitudes:
    """Silence the slices that are better left unsent, and unpaid.

    Their noise would exceed the largest possible gradient, and they get under 1% of an ordinary
    round's spend: the `even` share of the budget, or full power without fading. In a run that is
    noisy throughout, rounds still go ahead, since averaging over them is the only way to learn.
    """
    link, sigma, squares = setup.link, setup.radio.method.sigma, setup.weights**2
    members, noise_sources = amplitudes.weights > 0, link.group_sum(amplitudes.weights**2)
    samples = (amplitudes.weights * setup.sizes).sum(axis=-1, keepdims=True)
    combined = link.spend(amplitudes.alignment, noise_sources * amplitudes.sigma**2)
    entries = link.dimension * members.shape[-2]
    swamped = combined * samples**2 < link.sensitivity**2 / 2 * entries

    typical = setup.reach(typical_gains[..., None, :], sigma) * setup.weights
    at_full_power = link.spend(link.group_min(typical, members), noise_sources * sigma**2)
    ordinary = np.minimum(link.group_min(even / squares, members), at_full_power)
    starved = link.group_max(amplitudes.spends / squares) < 0.01 * ordinary

    useful = ~(swamped & starved) & (combined >= 1e-100)
    return replace(
        amplitudes, alignment=amplitudes.alignment * useful, spends=amplitudes.spends * useful
    )
