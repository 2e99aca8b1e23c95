"""The sets of colluders that a round is priced against.

Colluders tell the observer their artificial noise and their masks, and any of the senders may be
among them. Where that is affordable, every set is tried. Elsewhere the bound of `cover.py` stands
in, which is safe for any number of senders, but tight only if there are many.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from flower_ota.radio.orders import outside_coalitions

_TIGHT_FROM = 4
"""The bound keeps about 1 − colluders·antennas/senders of the noise: 3/4 from this multiple on."""
_MOST_WORK = 4_000_000
"""The most sets × slices × devices × antennas in a round, which take about a second."""
_NUMBERS_AT_ONCE = 1 << 18


def senders_for_tight_bound(colluders: int, antennas: int) -> int:
    """Return how many senders it takes for `is_tight`."""
    return _TIGHT_FROM * colluders * antennas


def is_tight(senders: int, colluders: int, antennas: int) -> bool:
    """Tell whether the bound gives up little of the honest devices' noise."""
    return senders >= senders_for_tight_bound(colluders, antennas)


def is_listed(senders: int, colluders: int, shape: tuple[int, ...]) -> bool:
    """Tell whether every set is tried, for arrivals of the `shape` (slices, devices, antennas).

    Examples
    --------
    >>> [is_listed(devices, 2, (1, devices, 8)) for devices in (10, 19, 63, 64)]
    [True, True, True, False]
    """
    *_, devices, antennas = shape
    if outside_coalitions(devices, colluders) is not None:
        return True
    if is_tight(senders, colluders, antennas):
        return False
    return math.comb(senders, colluders) * math.prod(shape) <= _MOST_WORK


def listed_slices(arrivals: np.ndarray, colluders: int) -> np.ndarray:
    """Mark the slices for which `is_listed` holds: (..., slices, 1).

    `arrivals` has the shape (..., slices, devices, antennas), and is 0 for a silent device.
    """
    senders = arrivals.any(axis=-1).sum(axis=-1, keepdims=True)
    counts = np.unique(senders).tolist()
    return np.isin(senders, [n for n in counts if is_listed(n, colluders, arrivals.shape[-3:])])


def honest_sets(arrivals: np.ndarray, listed: np.ndarray, colluders: int) -> Iterator[np.ndarray]:
    """Yield who is honest beside each set of colluders, in chunks: (sets, ..., slices, devices).

    Only senders have secrets, so the sets are made of each slice's first sender, its second, and so
    on. At least one is honest. On the slices that are not `listed`, none is.
    """
    sending = arrivals.any(axis=-1) & listed
    ranks, most = np.cumsum(sending, axis=-1) - 1, int(sending.sum(axis=-1).max())
    if not most:
        return
    sets = itertools.combinations(range(most), min(colluders, most - 1))
    while chunk := list(itertools.islice(sets, max(_NUMBERS_AT_ONCE // arrivals.size, 1))):
        is_honest = np.ones((len(chunk), most), bool)
        np.put_along_axis(is_honest, np.array(chunk, int), False, axis=-1)
        yield is_honest[:, ranks] & sending
