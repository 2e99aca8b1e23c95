"""The gate's sums for a shared block: how far artificial noise and masks cover each device.

Device k arrives as a_k, and the masks' orders are m. Only the noise of the honest devices H is
secret, and only the masks that two of them share. So the observer faces the covariance

    Σ = N0·I + σ² Σ_{k ∈ H} a_k a_kᴴ + Σ_{j < k ∈ H} d_jk d_jkᴴ,    d_jk = m_k a_j − m_j a_k.
"""

import numpy as np

from flower_ota.radio.coalitions import honest_sets, listed_slices
from flower_ota.radio.orders import ratio

_IN_SPAN = 1e-9  # the fraction of m that rounding may leave outside the span of the arrivals


def covered_precision(
    arrivals: np.ndarray,
    noise_power: float,
    variance: np.ndarray,
    masks: np.ndarray | None,
    colluders: int,
) -> np.ndarray:
    """Return at least a_kᴴ Σ⁻¹ a_k, whichever other devices collude: (..., slices, devices).

    It is the exact maximum if the sets of colluders are few enough to list. `arrivals` has the
    shape (..., slices, devices, antennas), and `variance` is σ²: (..., slices, 1).
    """
    if masks is not None:  # they count only if all senders, and no others, take part
        masks = masks * ((masks != 0) == arrivals.any(axis=-1)).all(axis=-1, keepdims=True)

    def precision(counted: np.ndarray, share: np.ndarray | float = 1.0) -> np.ndarray:
        """Count a `share` of the noise, with each device's a and m times `counted` ≤ 1."""
        secret = None if masks is None else np.sqrt(share) * counted * masks
        sources = counted[..., None] * arrivals
        return _precision(arrivals, sources, noise_power, share * variance, secret)

    if not colluders:
        return precision(np.ones(1))
    worst, listed = np.zeros(arrivals.shape[:-1]), listed_slices(arrivals, colluders)
    for honest in honest_sets(arrivals, listed, colluders):
        worst = np.maximum(worst, (honest * precision(honest)).max(axis=0))
    if not listed.all():
        # Counting less noise is safe. Less from the devices that stand out leaves less to lose.
        leverages = _leverages(np.linalg.qr(arrivals).Q)
        usual = ratio(arrivals.shape[-1], np.sum(arrivals.any(axis=-1), axis=-1, keepdims=True))
        most = np.maximum(usual, 0.25 / colluders)
        counted = np.sqrt(most / np.maximum(leverages, most))
        secret = None if masks is None else counted * masks
        share = _secret_share(counted[..., None] * arrivals, secret, colluders)
        worst = np.where(listed, worst, precision(counted, share))
    return worst


def _precision(
    arrivals: np.ndarray,
    sources: np.ndarray,
    noise_power: float,
    variance: np.ndarray,
    masks: np.ndarray | None,
) -> np.ndarray:
    """Return a_kᴴ Σ⁻¹ a_k, where the secret noise arrives as `sources`: multiples of the a_k."""
    if masks is None and arrivals.shape[-1] == 1:
        together = np.sum(np.abs(sources) ** 2, axis=-2)
        return np.abs(arrivals[..., 0]) ** 2 / (noise_power + variance * together)
    if arrivals.shape[-1] > arrivals.shape[-2]:  # all lies in the span of the K arrivals
        span = np.linalg.svd(arrivals, full_matrices=False)[2].conj().mT
        arrivals, sources = arrivals @ span, sources @ span
    root = np.sqrt(variance)[..., None] * sources
    if masks is not None:
        # The devices' own noise and masks have the covariance σ²·I + ‖m‖²·(I − uuᵀ), for u = m/‖m‖.
        # Its root is σ along u, and √(σ² + ‖m‖²) across it.
        length = np.linalg.norm(masks, axis=-1, keepdims=True)
        u = ratio(masks, length)
        along = u[..., None] * (u[..., None, :] @ sources)
        across = np.sqrt(variance + length**2)[..., None] * (sources - along)
        root = np.sqrt(variance)[..., None] * along + across
    # Σ is N0 + s² along each singular direction of its noise's root.
    _, singular, directions = np.linalg.svd(root, full_matrices=False)
    heard = np.abs(arrivals @ directions.conj().mT) ** 2
    return np.sum(heard / (noise_power + singular[..., None, :] ** 2), axis=-1)


def _secret_share(arrivals: np.ndarray, masks: np.ndarray | None, colluders: int) -> np.ndarray:
    """Return θ, such that any colluders C leave at least θ·(Σ − N0·I): (..., slices, 1).

    Behind any filter, the devices arrive as a vector y in the span of the arrivals' columns. Let
    L_k be device k's leverage there, so that |y_k|² ≤ L_k·‖y‖². Then C holds at most Σ_C L_k of the
    artificial noise, σ²‖y‖². Masks that cancel behind some filter have u = m/‖m‖ in that span too.
    They give ‖m‖²‖ỹ‖², where ỹ is y less its part along u, and so |ỹ_k|² ≤ (L_k − u_k²)·‖ỹ‖². By
    Cauchy-Schwarz, the pairs without C keep at least ‖m‖²·(‖ỹ‖² − Σ_C (|ỹ_k|² + u_k²‖ỹ‖²)) of that.
    For both, θ = 1 − Σ_C L_k will do.
    """
    basis = np.linalg.qr(arrivals).Q
    leverages = np.sort(_leverages(basis), axis=-1)
    share = np.maximum(1 - leverages[..., -colluders:].sum(axis=-1, keepdims=True), 0)
    if masks is None:
        return share
    outside = masks - (masks[..., None, :] @ basis @ basis.conj().mT)[..., 0, :]
    stray, whole = (np.linalg.norm(part, axis=-1, keepdims=True) for part in (outside, masks))
    return share * (stray <= _IN_SPAN * whole)


def _leverages(basis: np.ndarray) -> np.ndarray:
    """Return the squared length of each row of an orthonormal basis."""
    return np.vecdot(basis, basis).real
