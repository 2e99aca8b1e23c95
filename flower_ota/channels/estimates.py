"""What inverting an estimate of the channel, in place of the channel, does to a signal's mean."""

import numpy as np
from scipy.special import hyp1f1

_MOST_BLOCKS = 256  # over which a device's fading is averaged


def mean_gain(coefficients: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Return the mean factor with which each device's signal arrives: (..., devices).

    A device that inverts ĥ = h + e arrives with the factor h/ĥ. For a given h and Gaussian e, its
    mean is 1 − exp(−x), with x = |h|²/E|e|². Behind the combiner ĥ of N antennas, it is
    (x/N)·₁F₁(1; N + 1; −x). This is averaged over the device's fading, whose statistics the server
    knows. Under Rayleigh fading of power P that gives P/(P + E|e|²), for any combiner.

    Parameters
    ----------
    coefficients
        Draws of h, of shape (..., blocks, devices, antennas). A gap is 0, and does not count.
    variance
        E|e|² at each antenna, in the units of h: (..., devices).

    Examples
    --------
    >>> mean_gain(np.ones((1, 2, 1)), np.array([1.0, 0.01])).round(3).tolist()
    [0.632, 1.0]
    """
    blocks, _, antennas = coefficients.shape[-3:]
    some = coefficients[..., :: -(-blocks // _MOST_BLOCKS), :, :]
    x = np.minimum(np.sum(np.abs(some) ** 2, axis=-1) / variance[..., None, :], 1e12)
    factors = -np.expm1(-x) if antennas == 1 else x / antennas * hyp1f1(1, antennas + 1, -x)
    in_reach = np.count_nonzero(x, axis=-2)
    return np.where(in_reach, factors.sum(axis=-2) / np.maximum(in_reach, 1), 1.0)
