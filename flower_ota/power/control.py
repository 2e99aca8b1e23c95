"""Power control: from the channel state, through the policy, to a plan and its cost.

None of this needs to be trusted, since the gate checks what comes of it.
"""

from dataclasses import replace

import numpy as np

from flower_ota.channels.channel import Channel
from flower_ota.channels.state import State
from flower_ota.power import selection
from flower_ota.power.alignment import Amplitudes, align, silence_harmful
from flower_ota.power.allocation import Allocation
from flower_ota.power.beam_selection import Beam, Setup
from flower_ota.power.energy import EnergyBudget
from flower_ota.power.parts import Radio
from flower_ota.power.plan import Plan
from flower_ota.privacy.ledger import Ledger
from flower_ota.radio.parameters import ratio
from flower_ota.randomness import Randomness, Stream
from flower_ota.settings import Method

ROUND_UP = 1 + 1e-11


def quota(method: Method, pool: np.ndarray | int) -> np.ndarray:
    """Return how many of `pool` devices are sampled for a round."""
    count = np.floor(pool * method.fraction_train + 1e-9)
    return np.minimum(np.maximum(count, max(method.min_train_nodes, 1)), pool)


class PowerControl:
    """Plans rounds `first` and up, with one of the `log_weights` each, on a `share` of the budget.

    Whatever the policy and the beamformer return, a plan stays within the power limit and costs no
    device more than it has left. Arrays have the shape (..., slices, devices or groups), with one
    slice where they hold for all.

    Attributes
    ----------
    energy
        Each device's energy for the run, under `power-limit = run`.
    pays_for_training
        Whether the training symbols come out of that.
    """

    def __init__(
        self,
        radio: Radio,
        ledger: Ledger,
        channel: Channel,
        randomness: Randomness,
        *,
        dimension: int,
        log_weights: np.ndarray,
        first: int = 0,
        share: float = 1.0,
    ) -> None:
        self.radio, self.ledger, self.channel, self.randomness = radio, ledger, channel, randomness
        self.rounds, self._first = len(log_weights), first
        self.entries = radio.entries(dimension)
        self.link = radio.link(self.entries.width)
        self.participation = float(quota(radio.method, len(ledger.devices)) / len(ledger.devices))
        self._allocation = Allocation(
            radio, self.link, ledger, channel, log_weights, self.participation, share
        )
        self.price = self._allocation.price
        self.energy: EnergyBudget | None = None
        self.pays_for_training = False
        if radio.limits_energy:
            # What `keep-fraction` leaves unsent has its energy too.
            dimension = self.entries.dimension
            each_round = radio.snr * max(dimension, self.entries.size)
            uses = 2 * radio.method.training_symbols * self.entries.slices
            # Training that would leave nothing for the signals stays outside, with a warning.
            self.pays_for_training = uses * self.participation < max(dimension, self.entries.size)
            self.energy = EnergyBudget(
                each_round * self.rounds,
                self.rounds,
                ledger.spent.shape,
                training=radio.snr * uses * self.pays_for_training,
                participation=self.participation,
            )

    @property
    def even_spend(self) -> np.ndarray:
        """What each device could spend in each of its turns, were they alike: (..., 1, devices)."""
        return self._allocation.even_spend

    def plan(
        self,
        state: State,
        sizes: np.ndarray,
        bounds: np.ndarray,
        clip: np.ndarray | float,
        available: np.ndarray | bool = True,
        dominance: np.ndarray | None = None,
    ) -> Plan:
        """Plan a round for devices with `sizes` samples and mean gradients of norm `bounds`.

        `dominance` is that of `AutoBound`, if it has chosen the bounds.
        """
        allocation, step = self._allocation, state.index - self._first
        setup = self._setup(state, sizes, bounds, clip)
        members = self._sample(setup.state, available)
        if self.radio.ideal:
            return self._without_noise(setup, members)
        even, training = allocation.even_spend, self._training(members)
        members = setup.truncate(members, even)
        beam = setup.beam(members)
        if self.energy:
            setup = self._with_energy(setup, beam, members, dominance)

        loudest = setup.inverted(beam.gains, members)
        full_cost = self.price.cost(loudest.spend_at_full_power(beam, members))
        noisiness = loudest.noisiness(beam, members) if self.radio.adapts_bound else None
        grant = allocation.grant(step, setup, members, full_cost)

        limits, setup = self.price.spend(grant.costs), replace(setup, weights=grant.weights)
        if setup.overhears and grant.held.any():
            beam = setup.beam(members, limits)
        setup = setup.inverted(beam.gains, members, limits)
        amplitudes = align(setup, beam, members, limits)
        amplitudes = silence_harmful(amplitudes, setup, even, self.channel.typical)
        if self.energy:
            self.energy.count((amplitudes.weights * amplitudes.alignment > 0) * setup.link.power)

        audible = (setup.state.gains > 0).any(axis=-2, keepdims=True)
        used_up = (available & self.ledger.exhausted)[..., None, :] & audible
        plan = self._written(setup, amplitudes, grant.costs, full_cost, grant.held | used_up)
        return replace(plan, noisiness=noisiness, training=training, shrinkage=state.shrinkage)

    def noisiness(
        self, state: State, sizes: np.ndarray, available: np.ndarray | bool = True
    ) -> np.ndarray:
        """Return the `noisiness` that a plan would have, for use before there is a G."""
        setup = self._setup(state, sizes, np.ones(1), self.link.clip)
        members = setup.truncate(self._sample(state, available), np.full(1, np.inf))
        beam = setup.beam(members)
        return setup.inverted(beam.gains, members).noisiness(beam, members)

    def cut_to(self, plan: Plan, granted: np.ndarray) -> Plan:
        """Turn a plan down to the part of its cost that the ledger has granted."""
        if (granted < plan.charged).any():
            plan = plan.within(self.price.spend(granted)[..., None, :])
        return replace(plan, charged=granted)

    def _setup(
        self, state: State, sizes: np.ndarray, bounds: np.ndarray, clip: np.ndarray | float
    ) -> Setup:
        link = replace(self.link, clip=clip)
        if self.energy:
            share = self.energy.even_share(state.index - self._first)
            link = replace(link, power=share / self.entries.slices)
        setup = Setup.of(self.radio, link, state, sizes, bounds, self._allocation.weights)
        return replace(setup, serial=self.ledger.charges + 1)

    def _training(self, members: np.ndarray) -> np.ndarray | None:
        """Return each device's channel uses for training symbols, and count their energy."""
        if not self.radio.method.estimates_channel:
            return None
        uses = 2 * self.radio.method.training_symbols * members.sum(axis=-2)
        if self.energy and self.pays_for_training:
            self.energy.count((uses * self.radio.snr)[..., None, :])
        return uses

    def _sample(self, state: State, available: np.ndarray | bool) -> np.ndarray:
        method, ledger, audible = self.radio.method, self.ledger, state.gains > 0
        eligible = available & ~ledger.exhausted & audible.any(axis=-2)
        if self.energy:
            eligible = eligible & self.energy.can_train
        if method.fraction_train < 1:
            keys = self.randomness.uniform(Stream.SAMPLING, state.index, size=len(ledger.devices))
            by_spend = method.sampling == "least-spent"
            used = ledger.spent / self._allocation.stakes if by_spend else 0.0
            count = quota(method, eligible.sum(axis=-1, keepdims=True))
            eligible = selection.sample(eligible, count, keys, used)
        return eligible[..., None, :] & audible

    def _with_energy(
        self, setup: Setup, beam: Beam, members: np.ndarray, dominance: np.ndarray | None
    ) -> Setup:
        """Replace the even share of the energy by what this round's fading calls for."""
        assert self.energy
        demand, loads = np.ones(1), setup.loads
        if self.radio.method.inversion != "phase":  # there, fading calls for nothing
            fading = ratio(beam.gains, self.channel.typical[..., None, :])
            demand = self.energy.demand(fading, dominance)
            if dominance is not None:
                # G is no promise under `auto`. A device that lacks the energy for the steady
                # alignment shortens its signal, and does not hold the others down.
                loads = loads * np.maximum(fading * np.sqrt(demand), 1e-9)
        power = self.energy.allow(setup.state.index - self._first, members * demand)
        return replace(setup, link=replace(setup.link, power=power), loads=loads)

    def _without_noise(self, setup: Setup, members: np.ndarray) -> Plan:
        """Plan for the ideal channel, which needs no power control and gives everything away."""
        alignment = 1.0 * (setup.link.group_sum(members) > 0)
        spends = np.where(members, np.inf, 0)
        amplitudes = Amplitudes(
            setup.beam(members), 1.0 * members, alignment, 0 * alignment, spends
        )
        return self._written(setup, amplitudes, spends, spends, np.zeros_like(members))

    def _written(
        self,
        setup: Setup,
        amplitudes: Amplitudes,
        costs: np.ndarray,
        full_cost: np.ndarray,
        held: np.ndarray,
    ) -> Plan:
        """Write the plan down. A device is to pay for its most exposed slice, up to `costs`."""
        spend = amplitudes.spends.max(axis=-2, keepdims=True)
        charged = np.minimum(self.price.cost(spend * ROUND_UP), costs)
        return Plan(
            setup.state.index,
            setup.link,
            self.entries,
            amplitudes.beam,
            weights=amplitudes.weights * (amplitudes.alignment > 0),
            alignment=amplitudes.alignment,
            sigma=amplitudes.sigma,
            limits=self.price.spend(charged),
            loads=setup.loads,
            sizes=setup.sizes,
            bounds=setup.bounds,
            charged=charged[..., 0, :],
            full_spend=full_cost[..., 0, :],
            held=held[..., 0, :],
            block_power=np.asarray(self.link.power) * self.entries.slices,
            rates=setup.rates,
            mask=amplitudes.mask,
        )
