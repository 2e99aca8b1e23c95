"""The round, from the channel state to the new model, for one run or a batch of trials.

    channel → plan, or a scheme's design → ledger charges → gate → devices clip, sum and encode
            → air → receiver, or a scheme's decoder → model update

This module puts the parts together. All from the ledger to the air happens in `release.py`, which
trusts none of the others.
"""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flower_ota.channels.state import State
from flower_ota.learning.auto_step import Structure
from flower_ota.learning.server import EdgeServer
from flower_ota.power.control import PowerControl, quota
from flower_ota.power.parts import Radio
from flower_ota.power.plan import Outcome, Plan
from flower_ota.power.scheme_control import SchemeControl
from flower_ota.privacy.ledger import Ledger
from flower_ota.privacy.slots import SlotLedger
from flower_ota.radio.encoders import Encoders
from flower_ota.radio.parameters import Chunk, Signals, TransmitParameters
from flower_ota.radio.receiver import Estimate, receive
from flower_ota.radio.terms import ledger_of
from flower_ota.randomness import Randomness, Stream, own_globals
from flower_ota.round.coding import Coding
from flower_ota.round.release import Extras, Release, air_of
from flower_ota.round.stages import Stage, centring_stage
from flower_ota.round.totals import Totals

__all__ = ["Chunk", "Round", "Rounds", "Signals"]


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
    encoders
        Those of an earlier instance in this process, with what they have stored.

    Attributes
    ----------
    first
        The first round that trains: 1 with `centring`, and else 0.
    control, server
        The power control and the edge server of the rounds that train.
    coding
        The scheme's encoder and decoder, if there is a scheme.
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
        encoders: Encoders | None = None,
    ) -> None:
        method, devices = radio.method, len(sizes)
        self.radio, self.ledger, self.randomness = radio, ledger, randomness
        self.dimension = dimension
        self.sizes, self.first = np.asarray(sizes, float), int(method.centring > 0)
        turns = (rounds - self.first) * float(quota(method, devices)) / devices
        ledger.fix_order(radio.charged_rate, turns / (1 - method.centring))
        if isinstance(ledger, SlotLedger):
            ledger.fix_schedule(method.batch_fraction, rounds - self.first, method.centring)
        with self.for_plugins(0):
            self.channel = radio.channel(randomness, rounds, devices)
        self.air = air_of(method, randomness, radio.uplink)

        structure = structure or Structure([(1, dimension - method.votes)], [False])
        self.server = EdgeServer(radio, rounds - self.first, ledger.spent.shape, structure)
        self.control = (SchemeControl if radio.scheme else PowerControl)(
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
        state = self.totals.restore(state or {})
        self.coding: Coding | None = None
        if radio.scheme and isinstance(self.control, SchemeControl):
            if radio.noise_at and not encoders:
                encoders = Encoders(
                    radio.scheme.given, radio.noise_at, self.control.entries.dimension
                )
            self.coding = Coding(radio.scheme, self.control.servers, encoders)
            state = self.control.servers.restore(state)
        self.server.restore(state)

    @classmethod
    def of_trials(cls, radio: Radio, randomness: Randomness, **sizes: Any) -> "Rounds":
        """Return rounds on a new ledger, for all the trials of `randomness` at once."""
        names = [str(k) for k in range(len(sizes["sizes"]))]
        return cls(radio, ledger_of(radio.method, names, randomness.shape), randomness, **sizes)

    @property
    def state(self) -> dict[str, np.ndarray]:
        """All that a run remembers, beside the model and the ledger."""
        of_scheme = self.control.servers.state if isinstance(self.control, SchemeControl) else {}
        return self.server.state | self.totals | of_scheme

    def open(self, index: int, available: np.ndarray | bool = True) -> "Round":
        """Plan round `index`, from 0, and charge for it. Start to draw its noise."""
        paid = self.charge(index, available)
        link = paid.plan.link
        self.air.prepare(paid.release.serial, link.shared, paid.state.heard, link.entries)
        return paid

    def charge(self, index: int, available: np.ndarray | bool = True) -> "Round":
        """Plan round `index`, and have the ledger record its cost."""
        stage, ledger = self.stage(index), self.ledger
        coding = self.coding if index >= self.first else None
        slices = self.radio.slices(stage.control.entries)
        with self.for_plugins(index + 1):
            state = self.channel.state(
                index, slices, self.sizes, ledger.remaining, ledger.charges + 1
            )
            plan = stage.plan(state, self.sizes, available)
            if coding and not coding.was_tried:
                coding.try_out(plan, self.transmit_parameters(plan))
        state = self.channel.settle(state, plan.surface_phases)
        encoders = coding.encoders if coding else None
        release = Release(
            ledger, self.radio.observer, stage.server.statistic, encoders, plan.charged
        )
        plan = stage.control.cut_to(plan, release.granted)
        self.totals.add_plan(plan)
        return Round(self, plan, state, release, coding)

    def transmit_parameters(self, plan: Plan) -> TransmitParameters:
        """Return a plan's parameters, with a public shuffle in which no entry is sent twice."""
        stage = self.stage(plan.index)
        entries = stage.control.entries
        is_cut = entries.kept < entries.dimension or entries.slices > 1 or self.radio.digital
        if is_cut and not stage.control.radio.noise_at:  # an encoder has chosen its own order
            entries = entries.shuffled(self.randomness, max(plan.index - self.first, 0))
        elif is_cut or entries.in_pairs:
            entries = entries.in_order()
        tx = plan.transmit_parameters(self.radio.method.unit, stage.server.threshold)
        return replace(tx, entries=entries)

    def stage(self, index: int) -> Stage:
        """Return who plans round `index`, and who gets its estimate."""
        return self._centring if index < self.first else self._training

    def for_plugins(self, *step: int) -> AbstractContextManager[None]:
        """Give the user's parts global generators that follow the run's seed and this `step`."""
        if not self.radio.has_plugins:
            return nullcontext()
        return own_globals(self.randomness.generator(Stream.PLUGINS, *step))


@dataclass(frozen=True)
class Round:
    """A round that has been paid for, and waits for the devices.

    Attributes
    ----------
    plan, state
        What the planners have made of the round, and its channel.
    release
        Its charge on the ledger, which lets one transmission through.
    """

    rounds: Rounds
    plan: Plan
    state: State
    release: Release
    coding: Coding | None

    def finish(
        self, model: np.ndarray, signals: Signals, present: np.ndarray | bool = True
    ) -> tuple[np.ndarray, Outcome]:
        """Send the signals of the devices that are `present`. Return the new model, (..., d)."""
        rounds, index = self.rounds, self.plan.index
        plan = self.plan.within(self.plan.limits, present)
        tx = rounds.transmit_parameters(plan)
        extras = Extras(
            offset=self._penalty(model),
            info_of=self.coding.informer(plan, tx) if self.coding else None,
            energy=rounds.totals["sent_energy"] if rounds.totals.metered and not tx.rates else None,
        )
        blocks, cost = self.release.send(
            rounds.air, tx, self.state, signals, rounds.randomness, extras
        )

        estimate: Estimate | None
        if self.coding and self.coding.decodes and (shared := list(blocks)):
            with rounds.for_plugins(index + 1, 1):
                mean = self.coding.decode(plan, tx, shared[0].y)
            estimate = (found := receive(shared, tx)) and replace(found, mean=mean)
        else:
            estimate = receive(blocks, tx)
        if estimate:
            model = rounds.stage(index).server.update(index - rounds.first, model, estimate, tx)

        outcome = Outcome(plan, tx)
        rounds.totals.add_outcome(outcome, cost)
        return model, outcome

    def _penalty(self, model: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        """Give the penalty's gradient to the devices, if that is their job. It is public."""
        method, plan = self.rounds.radio.method, self.plan
        is_theirs = method.regularizer_at == "device" and plan.index >= self.rounds.first
        if not (is_theirs and method.regularization):
            return None
        weight = 2 * method.regularization
        return lambda devices: weight * plan.sizes[devices, None] * model[..., None, :]
