"""Power control for one round: who sends, how loudly, and the charge for it."""

from dataclasses import dataclass, replace

import numpy as np

from flower_ota.errors import InputError
from flower_ota.power import selection
from flower_ota.power.policies import Outlook
from flower_ota.privacy.ledger import Ledger, Terms
from flower_ota.randomness import Randomness, Stream
from flower_ota.round.parts import Radio
from flower_ota.settings import Method


def terms_of(method: Method) -> Terms:
    """Return the promise that a run with these settings makes."""
    return Terms(method.epsilon, method.delta, method.accountant, method.unit, method.private)


@dataclass(frozen=True)
class Plan:
    """A round that has been paid for. All of it is public.

    Attributes
    ----------
    index, serial
        The round, from 0, and the number of its charge in the ledger.
    weights
        Each device's alignment over its group's: 0 if it is silent, else 1 unless budgets differ.
    alignment, sigma, spend
        c, σ and r of each group.
    charged
        What the ledger took from each device.
    loads
        The expected norm D·G of each device's signal.
    full_spend, held
        What each device would have spent at full power, and whether privacy held it below that.
    """

    index: int
    serial: int
    weights: np.ndarray
    alignment: np.ndarray
    sigma: np.ndarray
    spend: np.ndarray
    charged: np.ndarray
    loads: np.ndarray
    full_spend: np.ndarray
    held: np.ndarray


@dataclass(frozen=True)
class Outcome:
    """What follows from a plan. All of it is public.

    Attributes
    ----------
    scale, power
        Each device's x over its signal, and its planned ‖x‖². The true ‖x‖² depends on its data,
        so that is never recorded.
    samples, variance
        Each group's weighted number of samples, and the noise variance in each entry of y/c.
    noise_std
        The standard deviation of the noise in each entry of the round's mean gradient.
    """

    plan: Plan
    scale: np.ndarray
    power: np.ndarray
    samples: np.ndarray
    variance: np.ndarray
    noise_std: np.ndarray


def ratio(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    """Divide, with 0 where the divisor is 0."""
    return top / np.where(bottom > 0, bottom, np.inf)


class PowerControl:
    """Turns the channel state into a `Plan`, through the policy and the ledger.

    Whatever the policy returns, a plan stays within the power limit and costs no device more than
    the ledger granted.
    """

    def __init__(
        self,
        radio: Radio,
        ledger: Ledger,
        randomness: Randomness,
        *,
        sizes: np.ndarray,
        dimension: int,
        log_weights: np.ndarray,
    ) -> None:
        self.radio, self.ledger, self.randomness = radio, ledger, randomness
        self.sizes, self.rounds = np.asarray(sizes, float), len(log_weights)
        self.link = radio.link(dimension)
        self.channel = radio.channel(randomness, self.rounds, len(self.sizes))
        self._log_weights = log_weights
        # Devices that share a block but not a budget arrive with amplitudes in proportion to √R,
        # so that each can use all of its own.
        budget = ledger.budget
        unequal = self.link.shared and ledger.terms.enforced
        self._weights = np.sqrt(budget / budget.max()) if unequal else np.ones_like(budget)

    def plan(self, index: int, bounds: np.ndarray, available: np.ndarray | bool = True) -> Plan:
        """Plan round `index` for gradient bounds G, and charge for it."""
        method, link, ledger = self.radio.method, self.link, self.ledger
        gains = self.channel.known[..., index, :]
        loads = np.maximum(self.sizes, 1) * bounds
        left = ledger.remaining / self._weights**2
        allowance = left + (ledger.used / self._weights**2 if ledger.terms.enforced else 0)
        chance = self.participation
        members = self._sample(index, available & ~ledger.exhausted & (gains > 0))
        if not link.noise_power:
            return self._without_noise(index, members, loads)
        even = allowance / max(self.rounds * chance, 1)
        members = self._truncate(members, gains, loads, even)
        weights = members * self._weights

        def reach(gains: np.ndarray, sigma: np.ndarray | float, later: bool = False) -> np.ndarray:
            axis = np.s_[..., None, :] if later else np.s_[...]
            each = link.reach(gains, loads[axis], sigma) / self._weights
            return link.group_min(each, members[axis])

        heads = link.group_sum(weights**2)
        sigma = np.full_like(heads, method.sigma)
        cap = link.spend(reach(gains, method.sigma), heads * sigma**2)

        def future_caps() -> np.ndarray:
            alignment = reach(self.channel.forecast(index), method.sigma, later=True)
            caps = link.spend(alignment, (heads * sigma**2)[..., None, :]).swapaxes(-1, -2)
            return np.broadcast_to(caps, (*cap.shape, self.rounds - index - 1))

        remaining = link.group_min(left, members)
        outlook = Outlook(
            round=index + 1,
            rounds=self.rounds,
            cap=cap.copy(),
            remaining=remaining.copy(),
            allowance=link.group_min(allowance, members),
            participation=chance,
            log_weights=self._log_weights[index:].copy(),
            future_caps=future_caps,
        )
        spend = np.minimum(np.minimum(self._ask(outlook), cap), remaining)
        held = members & ((spend < cap) | (sigma > 0))
        full_spend = weights**2 * cap
        if method.power == "artificial-noise":
            sigma = link.filling_noise(spend, gains, loads, weights)
        loudest = reach(gains, sigma)
        spend = np.where(self._is_harmful(spend, weights, loads, even), 0.0, spend)
        charged = ledger.charge(weights**2 * spend)
        spend = link.group_min(charged / self._weights**2, members)
        alignment = np.minimum(link.alignment(spend, heads * sigma**2), loudest)
        return Plan(
            index,
            ledger.charges,
            weights=weights * (alignment > 0),
            alignment=alignment,
            sigma=sigma,
            spend=spend,
            charged=charged,
            loads=loads,
            full_spend=full_spend,
            held=held,
        )

    def without_absent(self, plan: Plan, present: np.ndarray) -> Plan:
        """Adapt a plan to the devices that showed up.

        The artificial noise of an absent device protects nobody, so the others turn down until the
        round costs no more than they were charged.
        """
        weights = plan.weights * present
        heads = self.link.group_sum(weights**2)
        alignment = plan.alignment * (heads > 0)
        if plan.sigma.any():
            alignment = np.minimum(
                alignment, self.link.alignment(plan.spend, heads * plan.sigma**2)
            )
        return replace(plan, weights=weights, alignment=alignment)

    def outcome(self, plan: Plan) -> Outcome:
        """Work out the powers and the noise of a plan."""
        link = self.link
        scale = ratio(plan.alignment * plan.weights, self.channel.known[..., plan.index, :])
        power = np.minimum(scale**2 * link.energy(plan.loads, plan.sigma), link.power)
        samples = link.group_sum(plan.weights * self.sizes)
        artificial = link.group_sum(plan.weights**2) * plan.sigma**2
        variance = ratio(link.noise_power, plan.alignment**2) + artificial
        noise_std = ratio(np.sqrt(variance.sum(axis=-1)), samples.sum(axis=-1))
        return Outcome(plan, scale, power, samples, variance, noise_std)

    def _without_noise(self, index: int, members: np.ndarray, loads: np.ndarray) -> Plan:
        """Plan for the ideal channel, which needs no power control and gives everything away."""
        alignment = 1.0 * (self.link.group_sum(members) > 0)
        charged = self.ledger.charge(np.where(members, np.inf, 0.0))
        return Plan(
            index,
            self.ledger.charges,
            weights=1.0 * members,
            alignment=alignment,
            sigma=np.zeros_like(alignment),
            spend=np.where(alignment > 0, np.inf, 0.0),
            charged=charged,
            loads=loads,
            full_spend=charged,
            held=np.zeros_like(members),
        )

    @property
    def participation(self) -> float:
        """The chance that a device is sampled."""
        return float(self._quota(len(self.sizes)) / len(self.sizes))

    def _quota(self, pool: np.ndarray | int) -> np.ndarray:
        method = self.radio.method
        count = np.floor(pool * method.fraction_train + 1e-9)
        return np.minimum(np.maximum(count, max(method.min_train_nodes, 1)), pool)

    def _sample(self, index: int, eligible: np.ndarray) -> np.ndarray:
        if self.radio.method.fraction_train == 1:
            return eligible
        keys = self.randomness.uniform(Stream.SAMPLING, index, size=len(self.sizes))
        return selection.sample(eligible, self._quota(eligible.sum(axis=-1, keepdims=True)), keys)

    def _truncate(
        self, members: np.ndarray, gains: np.ndarray, loads: np.ndarray, even: np.ndarray
    ) -> np.ndarray:
        threshold, link = self.radio.method.truncation, self.link
        if threshold == "off":
            return members
        if threshold != "auto":
            return members & (gains >= threshold)
        alignment = np.minimum(link.reach(gains, loads), link.alignment(even)) / self._weights
        with np.errstate(divide="ignore", over="ignore"):
            noise = link.dimension * link.noise_power / alignment**2
        # Unknown, so take the worst: local gradients that point every which way.
        spread = np.mean((loads / np.maximum(self.sizes, 1)) ** 2, -1, keepdims=True)
        return selection.truncate(members, noise, self.sizes * self._weights, spread, link.shared)

    def _ask(self, outlook: Outlook) -> np.ndarray:
        shape, answer = outlook.cap.shape, self.radio.policy(outlook)
        try:
            spend = np.broadcast_to(np.asarray(answer, float), shape)
        except (TypeError, ValueError):
            spend = None
        if spend is None or answer is None:
            raise InputError(
                "power: a policy has to return a number, or an array shaped like outlook.cap "
                f"{shape}, not {answer!r:.60}."
            )
        return np.where(spend > 0, spend, 0.0)

    def _is_harmful(
        self, spend: np.ndarray, weights: np.ndarray, loads: np.ndarray, even: np.ndarray
    ) -> np.ndarray:
        """Find the blocks that are better left silent, and unpaid.

        Their noise would exceed the largest possible gradient, and they get under 1% of what an
        ordinary round of this run gets. In a run that is noisy throughout, rounds still go ahead,
        since averaging over them is the only way to learn.
        """
        link, members = self.link, weights > 0
        samples = (weights * self.sizes).sum(axis=-1, keepdims=True)
        swamped = spend * samples**2 < 2 * link.dimension
        typical = link.reach(self.channel.typical, loads, self.radio.method.sigma)
        cover = link.group_sum(weights**2) * self.radio.method.sigma**2
        ordinary = np.minimum(
            link.group_min(even, members), link.spend(link.group_min(typical, members), cover)
        )
        return (swamped & (spend < 0.01 * ordinary)) | (spend < 1e-100)
