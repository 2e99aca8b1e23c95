"""Water-filling with ceilings, the solution of the paper's Theorems 1 and 2."""

import numpy as np
from numpy.typing import ArrayLike


def waterfill(caps: np.ndarray, log_weights: np.ndarray, budget: ArrayLike) -> np.ndarray:
    """Return r = min(caps, ν·weights), with ν set so that r sums to `budget`.

    That minimises Σ weights²/r. If the caps sum to no more than the budget, r = caps. Rounds lie
    on the last axis, and `budget` broadcasts against the others.

    Examples
    --------
    >>> waterfill(np.array([9.0, 9.0, 1.0]), np.log([1.0, 2.0, 4.0]), 4.0).round(6)
    array([1., 2., 1.])
    """
    budget = np.asarray(budget, float)[..., None]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        # With the first j rounds in this order at their caps, the total is linear in ν. The true
        # total is the least of those lines, so ν is the largest of their solutions.
        order = np.argsort(np.log(caps) - log_weights, axis=-1, kind="stable")
        weights = np.take_along_axis(np.broadcast_to(log_weights, order.shape), order, axis=-1)
        filled = np.cumsum(np.take_along_axis(caps, order, axis=-1), axis=-1)
        before = np.concatenate([np.zeros_like(filled[..., :1]), filled[..., :-1]], axis=-1)
        rest = np.logaddexp.accumulate(weights[..., ::-1], axis=-1)[..., ::-1]
        levels = np.log(np.fmax(budget - before, 0)) - rest
        spends = np.minimum(caps, np.exp(levels.max(axis=-1, keepdims=True) + log_weights))
        # Take any excess from rounding out of the rounds that are below their caps.
        below = np.where(spends < caps, spends, 0.0)
        excess = np.fmax(spends.sum(axis=-1, keepdims=True) - budget, 0)
        spends -= below * np.fmin(excess / below.sum(axis=-1, keepdims=True), 1)
    return np.where(filled[..., -1:] <= budget, caps, spends)
