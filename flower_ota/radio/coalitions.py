"""The sets of colluders that a round is priced against.

Colluders tell the observer their artificial noise and their masks, and any of the senders may be
among them. Where that is affordable, every set is tried. Elsewhere the bound of `secret_share`
stands in, which is safe for any number of senders, but tight only if there are many.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from flower_ota.radio.parameters import ratio

_TIGHT_FROM = 4
"""The bound keeps about 1 − colluders·antennas/senders of the noise: 3/4 from this multiple on."""
_MOST_WORK = 4_000_000
"""The most sets × slices × devices × antennas in a round, which take about a second."""
_NUMBERS_AT_ONCE = 1 << 18
_MOST_LISTED = 3000  # sets × devices, up to which all sets are tried whatever the bound would give
_IN_SPAN = 1e-9  # the fraction of m that rounding may leave outside the span of the arrivals
_WORST_CONDITION, _LEVERAGE_ROUNDING = 1e6, 1e-7


def outside_coalitions(devices: int, colluders: int) -> np.ndarray | None:
    """Return who is honest beside each set of colluders: (sets, devices), or None for too many.

    Examples
    --------
    >>> outside_coalitions(3, 2).astype(int).tolist()
    [[0, 0, 1], [0, 1, 0], [1, 0, 0]]
    """
    colluders = min(colluders, devices - 1)
    if devices**2 > _MOST_LISTED or math.comb(devices, colluders) * devices > _MOST_LISTED:
        return None
    sets = np.array(list(itertools.combinations(range(devices), colluders)))
    return (sets[..., None] != np.arange(devices)).all(axis=-2)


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


def secret_share(
    sources: np.ndarray, masks: np.ndarray | None, colluders: int, cautious: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Bound what any colluders C leave of the secret noise, without listing them.

    Behind any filter, the devices' noise arrives as a vector y in the span of the columns of
    `sources`. Let L_k be device k's leverage there, so that |y_k|² ≤ L_k·‖y‖². Then C holds at most
    Σ_C L_k of the artificial noise, σ²‖y‖². Masks that cancel behind some filter have u = m/‖m‖ in
    that span too. They give ‖m‖²‖ỹ‖², where ỹ is y less its part along u, and so
    |ỹ_k|² ≤ (L_k − u_k²)·‖ỹ‖². By Cauchy-Schwarz, the pairs without C keep at least
    ‖m‖²·(‖ỹ‖² − Σ_C (|ỹ_k|² + u_k²‖ỹ‖²)) of that. For both, θ = 1 − Σ_C L_k will do.

    Returns
    -------
    counted
        The factor, at most 1, at which each device's noise counts: (..., slices, devices). Counting
        less is safe, and less from the devices that stand out leaves less to lose.
    share
        θ: (..., slices, 1). If `cautious`, it is 0 wherever rounding would decide it.
    """

    def span(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        basis, singular, _ = np.linalg.svd(rows, full_matrices=False)
        is_clear = singular[..., :1] < _WORST_CONDITION * singular[..., -1:]
        return basis, np.vecdot(basis, basis).real, is_clear

    _, leverages, was_clear = span(sources)
    senders = np.sum(sources.any(axis=-1), axis=-1, keepdims=True)
    most = np.maximum(ratio(sources.shape[-1], senders), 0.25 / colluders)
    counted = np.maximum(leverages / most, 1) ** -0.5
    basis, leverages, is_clear = span(counted[..., None] * sources)
    share = 1 - np.sort(leverages, axis=-1)[..., -colluders:].sum(axis=-1, keepdims=True)
    if cautious:
        share = (was_clear & is_clear) * (share - _LEVERAGE_ROUNDING)
    if masks is not None:
        m = counted * masks
        outside = m - (m[..., None, :] @ basis @ basis.conj().mT)[..., 0, :]
        stray, whole = (np.linalg.norm(part, axis=-1, keepdims=True) for part in (outside, m))
        share = share * (stray <= _IN_SPAN * whole)
    return counted, np.maximum(share, 0)
