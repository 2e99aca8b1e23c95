"""The round, from the channel state to the new model, for one run or a batch of trials."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flower_ota.errors import RunError
from flower_ota.power import policies
from flower_ota.privacy.ledger import Ledger
from flower_ota.radio.air import Air
from flower_ota.radio.receiver import receive
from flower_ota.radio.transmitter import Chunk, Signals, transmit
from flower_ota.randomness import Randomness
from flower_ota.round.books import Books
from flower_ota.round.control import PowerControl, quota
from flower_ota.round.parts import Radio, terms_of
from flower_ota.round.plan import Outcome, Plan
from flower_ota.round.server import EdgeServer, MeanServer

__all__ = ["Chunk", "Round", "Rounds", "Signals", "one_by_one"]


class Round:
    """A round that has been paid for, and waits for the devices. It can be finished once."""

    def __init__(self, steps: Generator[Any, Any, None]) -> None:
        self._steps = steps
        self.plan: Plan = next(steps)

    def finish(
        self, model: np.ndarray, signals: Signals, present: np.ndarray | bool = True
    ) -> tuple[np.ndarray, Outcome]:
        """Send the signals of the devices that are `present`. Return the new model, (..., d)."""
        try:
            return self._steps.send((model, signals, present))
        except StopIteration:
            raise RunError("this round is over. Every release needs a charge of its own.") from None


class Rounds:
    """The parts of a run, and the order in which a round goes through them.

    Parameters
    ----------
    sizes
        D of each device in the ledger.
    dimension, rounds
        d and T.
    inputs
        The entries of one input. With `centring`, the first round's "model" is their mean.
    state
        The `state` of an earlier instance, to go on from. It may have known fewer devices.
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
        state: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        method, shape = radio.method, (*randomness.shape, len(sizes))
        self.radio, self.ledger, self.randomness = radio, ledger, randomness
        self.sizes, self.first = np.asarray(sizes, float), int(method.centring > 0)
        turns = (rounds - self.first) * float(quota(method, len(sizes))) / len(sizes)
        ledger.fix_order(method.batch_fraction, turns / (1 - method.centring))
        self.channel = radio.channel(randomness, rounds, len(sizes))
        self.air = Air(randomness, float(not (radio.ideal or radio.digital)), radio.uplink)
        self.server, self.books = EdgeServer(method, rounds - self.first, shape), Books(ledger)
        self.server.restore(self.books.restore(state or {}))
        self.control = PowerControl(
            *(radio, ledger, self.channel, randomness),
            dimension=dimension,
            log_weights=self.server.optimizer.log_weights(),
            first=self.first,
            share=1 - method.centring,
        )
        if self.first:
            self._centring = self._centring_control(inputs), MeanServer(shape)

    @classmethod
    def of_trials(cls, radio: Radio, randomness: Randomness, **sizes: Any) -> "Rounds":
        """Return rounds on a new ledger, for all the trials of `randomness` at once."""
        names, method = [str(k) for k in range(len(sizes["sizes"]))], radio.method
        ledger = Ledger(terms_of(method), names, share=method.budget_share, shape=randomness.shape)
        return cls(radio, ledger, randomness, **sizes)

    @property
    def state(self) -> dict[str, np.ndarray]:
        """All that a run remembers, beside the model and the ledger."""
        return self.server.state | self.books.totals

    def open(self, index: int, available: np.ndarray | bool = True) -> Round:
        """Plan round `index`, from 0, and charge for it."""
        return Round(self._round(index, available))

    def _round(self, index: int, available: np.ndarray | bool) -> Generator[Any, Any, None]:
        control, server = self._centring if index < self.first else (self.control, self.server)

        state = self.channel.state(index, control.entries.slices, self.sizes, self.ledger.remaining)
        plan = control.plan(state, self.sizes, server.bounds, server.clip, available)
        plan = control.charge(plan)
        self.books.add_plan(plan)
        self.air.prepare(plan.serial, plan.link.shared, plan.beam.channel, plan.link.entries)

        model, signals, present = yield plan  # the devices clip and sum

        plan = plan.within(plan.limits, present)
        orders = plan.orders(self.radio.method.unit, server.threshold)
        gains = self._true_gains(plan)
        sums = self._penalised(signals(orders.senders), model, plan)
        sent = transmit(sums, orders, self.randomness)
        received = self.air.carry(sent, gains, orders)
        estimate = receive(received, orders)
        if estimate:
            model = server.update(index - self.first, model, estimate, orders)

        outcome = Outcome(plan, orders)
        self.books.add_outcome(outcome, gains, control)
        yield model, outcome

    def _true_gains(self, plan: Plan) -> np.ndarray:
        """Return the channel that acts on the signals. The radios know it within an error."""
        if not plan.link.csi_error:
            return plan.beam.channel
        return plan.beam.channel * self.channel.error[..., plan.index, None, :, None]

    def _penalised(self, sums: Iterable[Chunk], model: np.ndarray, plan: Plan) -> Iterator[Chunk]:
        """Add the penalty's gradient, where that is the devices' job."""
        method = self.radio.method
        theirs = method.regularizer_at == "device" and plan.index >= self.first
        for devices, chunk in sums:
            if theirs and method.regularization:
                chunk = (
                    chunk
                    + 2 * method.regularization * plan.sizes[devices, None] * model[..., None, :]
                )
            yield devices, chunk

    def _centring_control(self, inputs: int) -> PowerControl:
        """Plan one round like any other, for whole sums of inputs of length 1."""
        method = self.radio.method
        whole = {"clip": 1.0, "gradient_bound": "clip", "batch_fraction": 1.0, "keep_fraction": 1.0}
        own = method.model_copy(update=whole | {"sigma": method.sigma / method.first_clip})
        return PowerControl(
            *(replace(self.radio, method=own, policy=policies.static), self.ledger),
            *(self.channel, self.randomness),
            dimension=inputs,
            log_weights=np.zeros(1),
            share=method.centring,
        )


def one_by_one(signal: Callable[[int], np.ndarray]) -> Signals:
    """Make `Signals` of a function from a device's number to its signal, of shape (..., d)."""
    return lambda devices: ((np.array([k]), signal(k)[..., None, :]) for k in devices.tolist())
