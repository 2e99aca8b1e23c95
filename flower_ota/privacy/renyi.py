"""The price list for secret mini-batches: a Rényi filter of one order α for each account.

A filter lets each round's share of the budget depend on earlier outputs: it holds if α and the cap
on the summed Rényi costs are fixed before the first round (Feldman and Zrnic, arXiv 2008.11193).

Costs are divided by α here. A full batch then costs its spend r, as under the other accountants.
"""

import decimal
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from flower_ota.errors import InputError

_ORDERS = (*range(2, 33), *np.geomspace(36, 4096, 42).astype(int).tolist())
_MARGIN = 1e-12
_NOMINAL_EPSILON = 8.0  # suggests an order where there is no budget

Order = int | tuple[int, ...] | None
"""α: one for all devices, one for each, or none where the accountant is another."""


def poisson_sample(generator: np.random.Generator, count: int, rate: float) -> np.ndarray:
    """Return which of `count` samples take part: each with chance `rate`, independently."""
    return generator.random(count) < rate


def budget(epsilon: float, delta: float, order: int) -> float:
    """Return the total cost that keeps a device (ε, δ)-differentially private."""
    return (epsilon - _conversion(delta, order)) / order * (1 - _MARGIN)


def epsilon_of(cost: float, delta: float, order: int) -> float:
    """Return the smallest ε whose budget covers `cost`."""
    return max(order * cost * (1 + _MARGIN) + _conversion(delta, order), 0.0) if cost > 0 else 0.0


def _conversion(delta: float, order: int) -> float:
    """What going from Rényi to (ε, δ) differential privacy adds to ε."""
    return math.log1p(-1 / order) - (math.log(delta) + math.log(order)) / (order - 1)


@lru_cache(maxsize=256)
def best_order(epsilon: float, delta: float, rate: float, rounds: float) -> int:
    """Return the order under which `rounds` equal rounds need the least noise."""
    epsilon = _NOMINAL_EPSILON if math.isinf(epsilon) else epsilon
    each = {order: budget(epsilon, delta, order) / max(rounds, 1) for order in _ORDERS}
    usable = [order for order in _ORDERS if each[order] > 0]
    if not usable:
        raise InputError(
            f"the Rényi filter leaves no budget at epsilon = {epsilon:g} and delta = {delta:g}. "
            "Raise one of them, or use full batches with the exact accountant."
        )
    return max(usable, key=lambda order: float(Price(order, rate).spend(np.array(each[order]))))


def best_orders(
    epsilons: Sequence[float], delta: float, rate: float, rounds: float
) -> tuple[int, ...]:
    """Return the best order for each ε. The search is slow, so it looks at two digits only."""
    with decimal.localcontext(prec=2, rounding=decimal.ROUND_FLOOR):
        rough = [float(+decimal.Decimal(str(epsilon))) for epsilon in epsilons]
    orders = {epsilon: best_order(epsilon, delta, rate, rounds) for epsilon in set(rough)}
    return tuple(orders[epsilon] for epsilon in rough)


@dataclass(frozen=True)
class Price:
    """What the ledger charges for a round in which each sample takes part with chance `rate`.

    The cost is that of the sampled Gaussian (Mironov, Talwar and Zhang, arXiv 1908.10530):
    α(α − 1)·cost = ln E[exp(j(j − 1)·r)], with j drawn from Binomial(α, rate). With an order for
    each device, the devices are the last axis of every array.

    Examples
    --------
    >>> round(float(Price(order=8, rate=0.01).cost(np.array(0.5))) * 8, 6)
    0.000894
    """

    order: Order = None
    rate: float = 1.0

    def cost(self, spend: np.ndarray) -> np.ndarray:
        """Return the Rényi cost of a round that would spend r = 1/(2z²) on a full batch."""
        if self.rate == 1:
            return spend
        if isinstance(self.order, tuple):
            return self._by_order(Price.cost, spend)
        distinct, places = np.unique(spend, return_inverse=True)
        return self._cost(distinct)[places]

    def spend(self, cost: np.ndarray) -> np.ndarray:
        """Return the largest r that costs at most `cost`. Only the planners need this."""
        if self.rate == 1:
            return cost
        if isinstance(self.order, tuple):
            return self._by_order(Price.spend, cost)
        distinct, places = np.unique(cost, return_inverse=True)
        pairs, log_chances = self._terms
        with np.errstate(all="ignore"):
            # One term of the expectation alone bounds r from above. The cost is convex, so
            # Newton's method descends from there.
            target = distinct * pairs[-1]
            alone = np.logaddexp(0, _log_expm1(target)[:, None] - log_chances) / pairs
            spend = alone.min(axis=-1)
            for _ in range(100):
                reached = self._cost(spend) * pairs[-1]
                slope = np.exp(log_chances + pairs * spend[:, None] - reached[:, None]) @ pairs
                step = np.nan_to_num((reached - target) / slope, posinf=0, neginf=0)
                spend = spend - step
                if (step <= 1e-14 * spend).all():
                    break
            back = _MARGIN
            while (over := self._cost(spend) > distinct).any():
                spend, back = np.where(over, spend * max(1 - back, 0), spend), 4 * back
        return spend[places]

    def _by_order(
        self, convert: Callable[["Price", np.ndarray], np.ndarray], values: np.ndarray
    ) -> np.ndarray:
        values, orders = np.broadcast_arrays(values, np.array(self.order))
        converted = np.empty(values.shape)
        for order in np.unique(np.array(self.order)).tolist():
            converted[orders == order] = convert(Price(order, self.rate), values[orders == order])
        return converted

    @property
    def _terms(self) -> tuple[np.ndarray, np.ndarray]:
        assert isinstance(self.order, int)
        return _binomial_terms(self.order, self.rate)

    def _cost(self, spend: np.ndarray) -> np.ndarray:
        pairs, log_chances = self._terms
        with np.errstate(divide="ignore", invalid="ignore"):
            excess = np.logaddexp.reduce(log_chances + _log_expm1(pairs * spend[:, None]), axis=-1)
        return np.logaddexp(0, excess) / pairs[-1]


@lru_cache(maxsize=128)
def _binomial_terms(order: int, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return j(j − 1) and the logarithm of the chance of j, for j from 2 to α."""
    j = np.arange(2.0, order + 1)
    log_factorials = np.array([math.lgamma(count + 1) for count in range(order + 1)])
    log_ways = (log_factorials[-1] - log_factorials - log_factorials[::-1])[2:]
    return j * (j - 1), log_ways + j * math.log(rate) + (order - j) * math.log1p(-rate)


def _log_expm1(x: np.ndarray) -> np.ndarray:
    return x + np.log(-np.expm1(-x))
