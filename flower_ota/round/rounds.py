"""The round, from the channel state to the new model, for one run or a batch of trials.

    channel state → plan → ledger charges → gate → devices clip and sum
                  → transmitters → air → receiver → model update

This module fixes that order. It is the only one that hands signals to the transmitters and the air.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flower_ota.errors import RunError
from flower_ota.privacy.ledger import Ledger
from flower_ota.privacy.slots import SlotLedger
from flower_ota.radio.air import Air, effective
from flower_ota.radio.channel import Adversities, State
from flower_ota.radio.gate import Gate
from flower_ota.radio.orders import Orders
from flower_ota.radio.receiver import receive
from flower_ota.radio.transmitter import Chunk, Signals, metered, transmit
from flower_ota.randomness import Randomness, Stream, own_globals
from flower_ota.round.auto_step import Structure
from flower_ota.round.control import PowerControl, quota
from flower_ota.round.parts import Radio, ledger_of
from flower_ota.round.plan import Outcome, Plan
from flower_ota.round.server import EdgeServer
from flower_ota.round.stages import Stage, centring_stage
from flower_ota.round.totals import Totals

__all__ = ["Chunk", "Round", "Rounds", "Signals", "one_by_one"]


class Rounds:
    """The parts of a run. `open` charges for a round, and its `finish` carries it out.

    Parameters
    ----------
    sizes
        D, the number of samples of each device in the ledger.
    dimension, rounds
        d and T.
    inputs
        The entries of one input. With `centring`, the first round's "model" is their mean.
    structure
        The model's arrays, for `learning-rate = auto`. Without it, the model is one linear layer.
    state
        The `state` of an earlier instance, to go on from. It may have known fewer devices.

    Attributes
    ----------
    first
        The first round that trains: 1 with `centring`, and else 0.
    control, server
        The power control and the edge server of the rounds that train.
    """

    def __init__(
        self,
        radio: Radio,
        ledger: Ledger,
        randomness: Randomness,
        *,
        sizes: np.ndarray,
        dimension: int,
        rounds: int,
        inputs: int = 1,
        structure: Structure | None = None,
        state: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        method, devices = radio.method, len(sizes)
        self.radio, self.ledger, self.randomness = radio, ledger, randomness
        self.sizes, self.first = np.asarray(sizes, float), int(method.centring > 0)
        turns = (rounds - self.first) * float(quota(method, devices)) / devices
        ledger.fix_order(method.batch_fraction, turns / (1 - method.centring))
        if isinstance(ledger, SlotLedger):
            ledger.fix_schedule(method.batch_fraction, rounds - self.first, method.centring)
        with self._for_plugins(0):
            self.channel = radio.channel(randomness, rounds, devices)
        noise_power = 0.0 if radio.ideal or radio.digital else 1.0
        self.air = Air(randomness, noise_power, radio.uplink)

        structure = structure or Structure([(1, dimension - method.votes)], [False])
        self.server = EdgeServer(radio, rounds - self.first, ledger.spent.shape, structure)
        self.control = PowerControl(
            radio,
            ledger,
            self.channel,
            randomness,
            dimension=dimension,
            log_weights=self.server.optimizer.log_weights(),
            first=self.first,
            share=1 - method.centring,
        )
        self._training = Stage(self.control, self.server)
        if self.first:
            self._centring = centring_stage(radio, ledger, self.channel, randomness, inputs)

        self.totals = Totals(ledger, metered=randomness.seed is not None and not radio.ideal)
        if self.control.energy:
            self.totals.update(self.control.energy.totals)
        if self.channel.level:
            self.totals.update(self.channel.level.totals)
        self.server.restore(self.totals.restore(state or {}))

    @classmethod
    def of_trials(cls, radio: Radio, randomness: Randomness, **sizes: Any) -> "Rounds":
        """Return rounds on a new ledger, for all the trials of `randomness` at once."""
        names = [str(k) for k in range(len(sizes["sizes"]))]
        return cls(radio, ledger_of(radio.method, names, randomness.shape), randomness, **sizes)

    @property
    def state(self) -> dict[str, np.ndarray]:
        """All that a run remembers, beside the model and the ledger."""
        return self.server.state | self.totals

    def open(self, index: int, available: np.ndarray | bool = True) -> "Round":
        """Plan round `index`, from 0, and charge for it.

        The round's allowance is what the ledger has really recorded, and not what the plan says.
        """
        spent_before = self.ledger.spent
        plan, state = self.charge(index, available)
        serial, charge = self.ledger.charges, self.ledger.spent_since(spent_before)
        self.air.prepare(serial, plan.link.shared, state.heard, plan.link.entries)
        return Round(self, plan, state, serial, charge)

    def charge(self, index: int, available: np.ndarray | bool = True) -> tuple[Plan, State]:
        """Plan round `index` and have the ledger record its cost. Nothing can be sent on this."""
        stage = self.stage(index)
        slices = self.radio.slices(stage.control.entries)
        serial = self.ledger.charges + 1
        with self._for_plugins(index + 1):
            state = self.channel.state(index, slices, self.sizes, self.ledger.remaining, serial)
            plan = stage.plan(state, self.sizes, available)
        plan = stage.control.cut_to(plan, self.ledger.charge(plan.charged, self.rate(index)))
        self.totals.add_plan(plan)
        return plan, state

    def orders(self, plan: Plan) -> Orders:
        """Return a plan's orders, with a public shuffle in which no entry is sent twice."""
        stage = self.stage(plan.index)
        entries = stage.control.entries
        if entries.kept < entries.dimension or entries.slices > 1 or self.radio.digital:
            entries = entries.shuffled(self.randomness, max(plan.index - self.first, 0))
        return replace(plan.orders(self.radio.method.unit, stage.server.threshold), entries=entries)

    def gate(self, index: int) -> Gate:
        """Return the gate of round `index`, built from the settings and from no planner's word."""
        method = self.radio.method
        clip = 1.0 if index < self.first else method.first_clip  # centring sums inputs of length 1
        return Gate(
            noise_power=self.air.noise_power,
            csi_error=0.0 if self.radio.digital else method.csi_error,
            trusts_combiner=method.observer == "combiner",
            sensitivity=2.0 if self.ledger.terms.neighbours == "replace" else 1.0,
            sample_clip=clip if method.unit == "sample" else np.inf,
            price=self.ledger.price(self.rate(index)),
            colluders=method.colluders,
            adversities=self.radio.adversities or Adversities(),
            tail_of=self.ledger.terms.tail_of,
        )

    def rate(self, index: int) -> float:
        """Return the chance that a sample takes part in round `index`. Centring takes all."""
        return 1.0 if index < self.first else self.radio.method.batch_fraction

    def stage(self, index: int) -> Stage:
        """Return who plans round `index`, and who gets its estimate."""
        return self._centring if index < self.first else self._training

    def _for_plugins(self, step: int) -> AbstractContextManager[None]:
        """Give the user's parts global generators that follow the run's seed and this `step`."""
        if not self.radio.has_plugins:
            return nullcontext()
        return own_globals(self.randomness.generator(Stream.PLUGINS, step))


@dataclass
class Round:
    """A round that has been paid for, and waits for the devices.

    Attributes
    ----------
    plan, state
        What the planners have made of the round, and its channel as the radios know it.
    serial, charge
        The number of its charge in the ledger, by which its noise is drawn, and each device's part.
    """

    rounds: Rounds
    plan: Plan
    state: State
    serial: int
    charge: np.ndarray
    is_over: bool = False

    def finish(
        self, model: np.ndarray, signals: Signals, present: np.ndarray | bool = True
    ) -> tuple[np.ndarray, Outcome]:
        """Send the signals of the devices that are `present`. Return the new model, (..., d).

        The signals reach the result only through the air, only on orders that the gate has found
        to be within the charge, and only once. In a seeded run their energy is recorded too.
        """
        if self.is_over:
            raise RunError("this round is over. Every release needs a charge of its own.")
        self.is_over = True
        rounds, index = self.rounds, self.plan.index

        plan = self.plan.within(self.plan.limits, present)
        orders = replace(rounds.orders(plan), serial=self.serial)
        known, gate = self.state.heard, rounds.gate(index)
        channel = effective(known, orders, known)
        cost = gate.check(orders, channel, self.charge)
        if self.state.true is not None:  # the channel that acts on the signals is not the known one
            channel = effective(self.state.true, orders, known)
        if gate.csi_error:
            channel = channel * rounds.channel.error[..., index, None, :, None]
        if gate.csi_error or self.state.true is not None:
            cost = gate.knowing_the_channel().cost(orders, channel)

        sums = self._with_penalty(signals(orders.senders), model)
        sent = transmit(sums, orders, rounds.randomness)
        if rounds.totals.metered and not orders.rates:
            sent = metered(sent, rounds.totals["sent_energy"])
        received = rounds.air.carry(sent, channel, orders)
        estimate = receive(received, orders)
        if estimate:
            model = rounds.stage(index).server.update(index - rounds.first, model, estimate, orders)

        outcome = Outcome(plan, orders)
        rounds.totals.add_outcome(outcome, cost)
        return model, outcome

    def _with_penalty(self, sums: Iterable[Chunk], model: np.ndarray) -> Iterator[Chunk]:
        """Add the penalty's gradient where that is the devices' job. It depends on no sample."""
        method, plan = self.rounds.radio.method, self.plan
        is_theirs = method.regularizer_at == "device" and plan.index >= self.rounds.first
        for devices, chunk in sums:
            if is_theirs and method.regularization:
                weight = 2 * method.regularization * plan.sizes[devices, None]
                chunk = chunk + weight * model[..., None, :]
            yield devices, chunk


def one_by_one(signal: Callable[[int], np.ndarray]) -> Signals:
    """Make `Signals` of a function from a device's number to its signal, of shape (..., d)."""
    return lambda devices: ((np.array([k]), signal(k)[..., None, :]) for k in devices.tolist())
