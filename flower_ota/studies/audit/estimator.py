"""A lower confidence bound on the privacy loss, from an attacker's scores on two data sets."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv, ndtri

from flower_ota.privacy.accountants import epsilon_of

_THRESHOLDS = (0.5, 0.05, 0.005, 0.995, 0.95)
"""Where the attacker cuts, as quantiles of its practice scores. The tails find rare leaks."""
_RARE = (0.8, 0.99, 0.999)


@dataclass(frozen=True)
class Leak:
    """What an attack proves: a spend of at least `spend`, which is worth `epsilon` at δ."""

    spend: float
    epsilon: float


def attack(features: np.ndarray, delta: float, confidence: float, order: int | None = None) -> Leak:
    """Try to tell two worlds apart. `features` has shape (2, trials, features).

    A fifth of the trials are for practice: they fit a linear discriminant and its thresholds. The
    rest give exact (Clopper-Pearson) bounds on its two error rates, corrected for the number of
    bounds. No test on a mechanism that spends r can have Φ⁻¹(1 − α) + Φ⁻¹(1 − β) above √(2r), so
    the bound on the spend assumes only that trials are independent. Its conversion to ε assumes
    that the trade-off between the two errors is Gaussian, as the ledger's claim is.

    Mini-batches have no Gaussian trade-off. With the `order` of their filter, the spend and ε are
    instead bounded by their definitions, which assumes nothing more.
    """
    practice, real = np.split(features, [max(features.shape[1] // 5, 2)], axis=1)
    direction = _discriminant(practice)
    quantiles = _THRESHOLDS + _RARE if order else _THRESHOLDS
    thresholds = np.quantile(practice @ direction, quantiles)
    above = (real @ direction)[..., None] > thresholds
    errors = np.stack([above[0].sum(axis=0), (~above[1]).sum(axis=0)])
    trials, level = real.shape[1], 1 - (1 - confidence) / errors.size
    rates = np.where(errors < trials, betaincinv(errors + 1, trials - errors, level), 1.0)
    if order:
        with np.errstate(divide="ignore", invalid="ignore"):
            false_alarms, hits = rates[0], 1 - rates[1]
            divergence = (order * np.log(hits) - (order - 1) * np.log(false_alarms)) / (order - 1)
            epsilons = np.log((1 - rates[::-1] - delta) / rates)
        return Leak(float(np.fmax(divergence, 0).max()) / order, float(np.fmax(epsilons, 0).max()))
    separation = max(float(np.max(-ndtri(rates).sum(axis=0))), 0.0)
    spend = separation**2 / 2
    return Leak(spend, epsilon_of(spend, delta))


def _discriminant(practice: np.ndarray) -> np.ndarray:
    """Return the direction along which world 1 scores higher than world 0.

    The first feature is the attacker's best guess from theory. Fisher's discriminant, which can
    exploit correlated noise, replaces it only if it does better on trials that it has not seen.
    """
    fit, held_out = np.array_split(practice, 2, axis=1)
    means = fit.mean(axis=1)
    centred = (fit - means[:, None]).reshape(-1, fit.shape[-1])
    scatter = centred.T @ centred / len(centred)
    scatter += np.diag(1e-9 * np.diag(scatter) + 1e-30)
    theory, fitted = np.eye(fit.shape[-1])[0], np.linalg.solve(scatter, means[1] - means[0])

    def sharpness(direction: np.ndarray) -> float:
        scores = held_out @ direction
        return (scores[1].mean() - scores[0].mean()) / (scores.std(axis=1).mean() + 1e-100)

    return fitted if sharpness(fitted) > 1.1 * sharpness(theory) else theory
