"""How strong the masks are to be, and what power they take.

A block's masks have one standard deviation, ‖m‖. Their *strength* is c²‖m‖²/N0: how loudly each
device's mask reaches the combiner, before they all cancel there.
"""

import numpy as np

from flower_ota.radio.exposure import Exposure
from flower_ota.radio.parameters import ratio

_WEAKEST, _STRONGEST = 1e-18, 1e4
_MOST_POWER = 0.9
"""The largest part of a device's power limit that its mask may take."""
_ENOUGH = 0.99
"""Masks get no stronger once c² is this close to the best that they can give."""


def shares(mask: np.ndarray | None, weights: np.ndarray) -> np.ndarray | None:
    """Return the m of length `mask` whose masks cancel if devices arrive with these `weights`."""
    if mask is None:
        return None
    return mask * ratio(weights, np.linalg.norm(weights, axis=-1, keepdims=True))


def loudness(sigma: np.ndarray | float, shares: np.ndarray | None) -> np.ndarray | float:
    """Return the standard deviation of each device's artificial noise and mask together."""
    if shares is None:
        return sigma
    squares = shares**2
    return np.sqrt(np.square(sigma) + (squares.sum(axis=-1, keepdims=True) - squares))


def choose(
    exposure: Exposure,
    limits: np.ndarray,
    reach: np.ndarray,
    price: np.ndarray,
    strength: float | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return ‖m‖ for each slice, and the alignment c that it allows: (..., slices, 1).

    Stronger masks let privacy allow a larger c, and leave power for a smaller one. Without a given
    `strength`, this finds the weakest at which the two meet, or beyond which little is gained.

    Parameters
    ----------
    exposure
        That of masks with ‖m‖ = 1, and no other noise from the devices.
    limits, reach
        Each device's largest spend, and its largest c without a mask: infinite if it is silent.
    price
        The c² that each device's power limit loses for each unit of strength.
    """

    def least(values: np.ndarray) -> np.ndarray:
        return values.min(axis=-1, keepdims=True)

    def by_power(strength: np.ndarray) -> np.ndarray:
        return least(reach**2 - strength * price)

    def by_privacy(strength: np.ndarray) -> np.ndarray:
        spends = exposure.spends(np.sqrt(strength))  # and they grow as c², at this strength
        return strength * least(np.where(spends > 0, limits / spends, np.inf))

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        chosen = np.fmin(_MOST_POWER * least(reach**2 / price), strength or _STRONGEST)
        if strength is None:
            best, weak, strong = by_privacy(chosen), np.zeros_like(chosen), chosen
            for _ in range(16):
                middle = np.sqrt(np.maximum(weak, _WEAKEST * strong) * strong)
                is_enough = by_privacy(middle) >= _ENOUGH * np.minimum(by_power(middle), best)
                weak, strong = (
                    np.where(is_enough, weak, middle),
                    np.where(is_enough, middle, strong),
                )
            chosen = weak
        alignment = np.sqrt(np.minimum(by_privacy(chosen), by_power(chosen)))
    alignment = np.where(np.isfinite(alignment), alignment, 0.0)
    return ratio(np.sqrt(chosen), alignment), alignment
