"""How much of its budget each device may use in a round: the power policy's part in a plan."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flower_ota.channels.channel import Channel
from flower_ota.errors import InputError
from flower_ota.power.beam_selection import Setup
from flower_ota.power.link import Link
from flower_ota.power.parts import Radio
from flower_ota.power.policies import Outlook
from flower_ota.power.round_weights import RoundWeights
from flower_ota.privacy.ledger import Ledger
from flower_ota.privacy.slots import SlotLedger
from flower_ota.radio.parameters import ratio


@dataclass(frozen=True)
class Grant:
    """The policy's answer for a round. Arrays have the shape (..., 1, devices).

    Attributes
    ----------
    costs
        The most that each device may be charged.
    weights
        The relative amplitudes at which devices that are aligned pay these costs.
    held
        Whether that keeps a device below full power.
    """

    costs: np.ndarray
    weights: np.ndarray
    held: np.ndarray


class Allocation:
    """Spreads a `share` of the budgets over rounds with these `log_weights`.

    A *cost* is in the ledger's units, and is the *spend* r itself unless there are mini-batches.
    Devices that have to arrive in fixed ratios form a *pool*, which gets one answer of the policy.

    Attributes
    ----------
    participation, turns
        The chance that a device is sampled, and how many rounds it can expect to send in.
    stakes
        Each device's budget over the largest in its pool, or a single 1 if all are alike.
    weights
        Their relative amplitudes in an ordinary round, at which each can use all of its budget.
    """

    def __init__(
        self,
        radio: Radio,
        link: Link,
        ledger: Ledger,
        channel: Channel,
        log_weights: np.ndarray,
        participation: float,
        share: float,
    ) -> None:
        self._radio, self._ledger, self._channel, self._share = radio, ledger, channel, share
        self._round_weights, self._rounds = RoundWeights(log_weights), len(log_weights)
        are_aligned = radio.method.inversion != "partial" and not radio.has_own_transceiver
        self._pools = replace(link, shared=link.shared and are_aligned)
        self.price = ledger.price(radio.charged_rate)
        self.participation, self.turns = participation, max(self._rounds * participation, 1)
        self.stakes = np.ones(1)
        if self._pools.shared and ledger.terms.enforced and np.ptp(ledger.budget):
            self.stakes = ledger.budget / ledger.budget.max()
        self.weights = self._weights_at(share * ledger.share * ledger.budget.max() / self.turns)

    @property
    def even_spend(self) -> np.ndarray:
        """What each device could spend in each of its turns, were they all alike."""
        return self.price.spend(self._allowance / self.turns)

    def grant(
        self,
        step: int,
        setup: Setup,
        members: np.ndarray,
        full_cost: np.ndarray,
        forecast: Callable[[], np.ndarray] | None = None,
    ) -> Grant:
        """Ask the policy about round `step`, from 0, which costs `full_cost` at full power.

        The policy speaks for a pool's poorest device. The others may be charged the same share of
        their budgets, or of what they have left where devices do not spend alike. `forecast`
        predicts the later costs at full power, if the devices do not invert their channels.
        """
        method, pools, stakes = self._radio.method, self._pools, self.stakes
        sending = members.sum(axis=-2, keepdims=True) > 0
        left = self._ledger.offer(self.price.rate)[..., None, :]
        cap, poorest = pools.group_max(full_cost / stakes), pools.group_min(left / stakes, sending)
        outlook = Outlook(
            round=step + 1,
            rounds=self._rounds,
            cap=cap[..., 0, :].copy(),
            remaining=poorest[..., 0, :].copy(),
            allowance=pools.group_min(self._allowance / stakes, sending)[..., 0, :],
            participation=self.participation,
            forecast=lambda: self._by_pool(
                forecast() if forecast else self._future_costs(setup, sending, full_cost), sending
            ),
            claims=self._round_weights,
        )
        asked = np.minimum(np.minimum(self._answer(outlook)[..., None, :], cap), poorest)
        uneven = setup.overhears or method.inversion == "phase"
        shares = ratio(left, poorest) if uneven and self._ledger.terms.enforced else stakes
        return Grant(
            costs=np.minimum(asked * shares, left),
            weights=self.weights if self.price.rate == 1 else self._weights_at(asked),
            held=sending & ((asked < cap) | (method.sigma > 0)),
        )

    @property
    def _allowance(self) -> np.ndarray:
        """What each device had for these rounds when the run began."""
        ledger = self._ledger
        if isinstance(ledger, SlotLedger):  # one slot for each turn
            return np.full_like(ledger.spent, self.turns)[..., None, :]
        whole = ledger.remaining + (ledger.used if ledger.terms.enforced else 0)
        return self._share * whole[..., None, :]

    def _weights_at(self, cost: np.ndarray | float) -> np.ndarray:
        """Return the relative amplitudes at which each device pays its stake in `cost`."""
        if self.stakes.size == 1:
            return np.ones(1)
        spend = self.price.spend(np.maximum(cost, 1e-100) * self.stakes)
        return np.sqrt(spend / spend.max(axis=-1, keepdims=True))

    def _answer(self, outlook: Outlook) -> np.ndarray:
        shape, answer = outlook.cap.shape, self._radio.policy(outlook)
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

    def _future_costs(self, setup: Setup, sending: np.ndarray, full_cost: np.ndarray) -> np.ndarray:
        """Predict the costs at full power, of shape (..., n, devices).

        They are those of one antenna and one slice at the predicted RMS gains, times what the
        beam and the slices make of the present ones. They are the present ones where fading does
        not show: under digital access, and where energy is spread so as to even it out.
        """
        method, link, pools = self._radio.method, setup.link, self._pools
        index, channel = setup.state.index, self._channel

        def spends_at(gains: np.ndarray) -> np.ndarray:
            ahead = setup.inverted(gains, sending)
            alignment = link.group_min(ahead.reach(gains, method.sigma), sending)
            artificial = link.group_sum(sending * ahead.weights**2) * method.sigma**2
            return ahead.weights**2 * link.spend(alignment, artificial)

        def largest(spends: np.ndarray) -> np.ndarray:
            return pools.group_max(spends / self.weights**2)

        if self._radio.digital or method.power_limit == "run":
            costs = full_cost
        else:
            spends = spends_at(channel.forecast(index))
            if method.coefficients > 1 or setup.overhears:
                as_if_flat = largest(spends_at(channel.known[..., index, None, :]))
                spends = spends * ratio(largest(self.price.spend(full_cost)), as_if_flat)
            costs = self.price.cost(spends)
        return costs

    def _by_pool(self, costs: np.ndarray, sending: np.ndarray) -> np.ndarray:
        """Turn each device's costs into each pool's caps: (..., pools, n)."""
        caps = self._pools.group_max(costs / self.stakes)
        return np.broadcast_to(caps, (*sending.shape[:-2], *caps.shape[-2:])).swapaxes(-1, -2)
