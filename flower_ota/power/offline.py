"""The whole run's power, planned with the channel known in advance, and its gap bound."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.errors import InputError
from flower_ota.power.link import Link
from flower_ota.power.waterfill import waterfill
from flower_ota.power.weights import descent_weights


@dataclass(frozen=True)
class OfflinePlan:
    """A plan for every round.

    Attributes
    ----------
    alignment, spend, caps
        c, r, and the r of full power. Their shape is (..., rounds) under NOMA and
        (..., rounds, devices) under OMA.
    free
        Whether full power stays within the budget: one answer under NOMA, one per device under OMA.
    noise
        The variance that the channel adds to each entry of the gradient *sum*: (..., rounds).
    """

    alignment: np.ndarray
    spend: np.ndarray
    caps: np.ndarray
    free: np.ndarray
    noise: np.ndarray


def plan_offline(
    gains: ArrayLike,
    sizes: ArrayLike,
    gradient_bounds: ArrayLike,
    *,
    clip: float,
    power: ArrayLike,
    noise_power: float,
    mu_over_L: float,
    budget: ArrayLike,
    access: str = "noma",
    policy: str = "adaptive",
) -> OfflinePlan:
    """Spread a privacy budget over rounds whose channel is known (Theorems 1 and 2).

    Parameters
    ----------
    gains
        h, of shape (..., rounds, devices).
    sizes, gradient_bounds
        D and G of each device; G bounds the norm of its mean clipped gradient.
    clip, power, noise_power
        γ, the limit P on ‖x‖², and the variance N0 of each noise entry.
    mu_over_L
        μ/L of the loss, from 0 to 1.
    budget
        R, from `privacy_budget`. An array broadcasts against the leading axes of `gains`.
    access
        "noma" or "oma".
    policy
        "adaptive", or one of the baselines "static" and "full". "full" ignores the budget.

    Examples
    --------
    >>> plan = plan_offline([[1.0], [1.0]], [100], [1.0], clip=1, power=1e6, noise_power=1,
    ...                     mu_over_L=0.75, budget=6)
    >>> plan.spend.round(6), bool(plan.free)
    (array([2., 4.]), False)
    """
    gains, budget = np.asarray(gains, float), np.asarray(budget, float)
    access = access.lower()
    positive = {
        "sizes": sizes,
        "gradient_bounds": gradient_bounds,
        "clip": clip,
        "power": power,
        "noise_power": noise_power,
    }
    _check(gains, budget, mu_over_L, access, policy, positive)
    link = Link(clip, power, noise_power, shared=access == "noma")
    reach = link.group_min(link.reach(gains, np.multiply(sizes, gradient_bounds)))
    caps = link.spend(reach).swapaxes(-1, -2)  # (..., groups, rounds)
    rounds = caps.shape[-1]
    if policy == "adaptive":
        spend = waterfill(caps, descent_weights(rounds, mu_over_L), budget[..., None])
    else:
        share = budget / rounds if policy == "static" else np.full_like(budget, np.inf)
        spend = np.minimum(caps, share[..., None, None])
    free = caps.sum(axis=-1) < budget[..., None]
    spend, caps = spend.swapaxes(-1, -2), caps.swapaxes(-1, -2)
    alignment = link.alignment(spend)
    with np.errstate(divide="ignore", over="ignore"):
        noise = np.sum(noise_power / alignment**2, axis=-1)
    if link.shared:
        alignment, spend, caps, free = (a[..., 0] for a in (alignment, spend, caps, free))
    return OfflinePlan(alignment, spend, caps, free[()], noise)


def gap_bound(
    noise: np.ndarray, *, initial_gap: float, mu: float, L: float, dimension: int, samples: int
) -> np.ndarray:
    """Bound E[F(w) − F*] after descent with step 1/L (Lemmas 2 and 4).

    `noise` is as in `OfflinePlan`, and `samples` counts all devices' data.
    """
    rounds = noise.shape[-1]
    discount = (1 - mu / L) ** np.arange(rounds - 1, -1, -1)
    added = np.sum(np.where(discount > 0, noise, 0.0) * discount, axis=-1)
    return (1 - mu / L) ** rounds * initial_gap + dimension / (2 * L * samples**2) * added


def _check(
    gains: np.ndarray,
    budget: np.ndarray,
    mu_over_l: float,
    access: str,
    policy: str,
    positive: dict[str, ArrayLike],
) -> None:
    if gains.ndim < 2 or not gains.size or not (np.isfinite(gains) & (gains >= 0)).all():
        raise InputError("gains must be finite, not negative, and of shape (rounds, devices).")
    for name, given in positive.items():
        value = np.asarray(given, float)
        if not (np.isfinite(value) & (value > 0)).all():
            raise InputError(f"{name} must be finite and greater than 0.")
        if value.shape[-1:] not in ((), (1,), gains.shape[-1:]):
            raise InputError(f"{name} needs one value for each of {gains.shape[-1]} devices.")
    if not (budget >= 0).all():
        raise InputError("budget must not be negative or NaN. Get it from privacy_budget().")
    if not 0 <= mu_over_l <= 1:
        raise InputError(f"mu_over_L must lie from 0 to 1, not {mu_over_l}.")
    if access not in ("noma", "oma"):
        raise InputError(f"access must be 'noma' or 'oma', not {access!r}.")
    if policy not in ("adaptive", "static", "full"):
        raise InputError(f"policy must be 'adaptive', 'static' or 'full', not {policy!r}.")
