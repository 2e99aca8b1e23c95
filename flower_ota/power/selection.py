"""Which devices send in a round. Both rules use public values only."""

import numpy as np


def sample(
    eligible: np.ndarray, count: np.ndarray, keys: np.ndarray, used: np.ndarray | float = 0.0
) -> np.ndarray:
    """Keep the `count` eligible devices that have `used` least. Random `keys` break ties."""
    ranks = np.lexsort(np.broadcast_arrays(keys, used, ~eligible)).argsort(axis=-1)
    return eligible & (ranks < count)


def truncate(
    members: np.ndarray, noise: np.ndarray, sizes: np.ndarray, spread: np.ndarray, shared: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Leave out the devices in the deepest fades, as far as that lowers the expected error.

    `noise` is the squared norm of the noise in the gradient sum at the alignment that each device
    could reach. Keeping n of K devices costs the noise of the worst one under NOMA, or of all n
    under OMA, and `spread`·(1/n − 1/K) for the missing data, where `spread` is the squared
    distance of a device's mean gradient from the global one.

    Returns the devices kept, and their error, whose last axis has length 1.
    """
    noise = np.where(members, noise, np.inf)
    ordered = np.sort(noise, axis=-1)
    held = np.take_along_axis(members * sizes, noise.argsort(axis=-1), axis=-1).cumsum(axis=-1)
    with np.errstate(divide="ignore", invalid="ignore"):
        error = (ordered if shared else ordered.cumsum(axis=-1)) / held**2
        error += spread * (held[..., -1:] / held - 1) / members.sum(axis=-1, keepdims=True)
    error = np.where(np.isnan(error), np.inf, error)
    best = error.argmin(axis=-1, keepdims=True)
    kept = members & (noise <= np.take_along_axis(ordered, best, axis=-1))
    return kept, np.take_along_axis(error, best, axis=-1)
