"""The only way in which anything leaves the devices: ledger → gate → transmitters → air.

Whoever plans a round says what it is to cost, and how the devices are to send. Nothing here relies
on the two agreeing.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flower_ota.channels.state import State
from flower_ota.errors import RunError
from flower_ota.privacy.ledger import Ledger
from flower_ota.privacy.statistic import Statistic
from flower_ota.radio.air import Air
from flower_ota.radio.encoders import Encoders, Trial
from flower_ota.radio.gate import Gate
from flower_ota.radio.model import AirModel, Observer
from flower_ota.radio.parameters import Chunk, Received, Signals, TransmitParameters, Uplink
from flower_ota.radio.terms import charged_rate
from flower_ota.radio.transmitter import encoded, metered, transmit
from flower_ota.randomness import Randomness, Stream
from flower_ota.settings.declaration import Method


def air_of(method: Method, randomness: Randomness, uplink: Uplink | None) -> Air:
    """Return a run's air. N0 is the unit of power, and the two baselines have no such noise."""
    return Air(randomness, 1.0 if method.is_analog else 0.0, uplink)


@dataclass(frozen=True)
class Extras:
    """What a transmission needs beside its parameters and the signals. All are optional.

    Attributes
    ----------
    offset
        Maps some devices' numbers to a public term that they add to their signals.
    info_of
        Gives an encoder the public facts of its round.
    energy
        Each device's true ‖x‖² is added to this. That is private, so it needs a seeded run.
    """

    offset: Callable[[np.ndarray], np.ndarray] | None = None
    info_of: Callable[[Trial, int], Any] | None = None
    energy: np.ndarray | None = None


class Release:
    """One charge on the ledger, and the one transmission that it pays for.

    Formal guarantee: if each sample adds at most `statistic.bound` to its device's signal, then
    what `send` lets out costs no device more than the ledger has recorded.

    Attributes
    ----------
    granted, charge
        The part of the `request` that the ledger has granted, and what it has really recorded.
    serial
        The number of that charge, by which the noise is drawn.
    """

    def __init__(
        self,
        ledger: Ledger,
        observer: Observer,
        statistic: Statistic,
        encoders: Encoders | None,
        request: np.ndarray,
    ) -> None:
        noise_at, terms = encoders.noise_at if encoders else None, ledger.terms
        rate, spent_before = charged_rate(statistic.rate, noise_at), ledger.spent
        self.granted = ledger.charge(request, rate)
        self.serial, self.charge = ledger.charges, ledger.spent_since(spent_before)
        self.statistic, self._encoders, self._is_over = statistic, encoders, False
        self.gate = Gate(
            observer,
            clips=2.0 if terms.neighbours == "replace" else 1.0,
            sample_bound=statistic.bound if terms.unit == "sample" else np.inf,
            noise_at=noise_at,
            price=ledger.price(rate),
        )

    def send(
        self,
        air: Air,
        tx: TransmitParameters,
        state: State,
        signals: Signals,
        randomness: Randomness,
        extras: Extras,
    ) -> tuple[Iterator[Received], np.ndarray]:
        """Return the received blocks, and what they cost each device at the true channel."""
        if self._is_over:
            raise RunError("this round is over. Every release needs a charge of its own.")
        self._is_over = True
        model = AirModel.of(replace(tx, serial=self.serial), state, air.noise_power)
        cost = self.gate.check(model, self.charge)
        if model.true is not model.known:
            cost = self.gate.true_cost(model)
        return self._carried(air, model, signals, randomness, extras), cost

    def _carried(
        self, air: Air, model: AirModel, signals: Signals, randomness: Randomness, extras: Extras
    ) -> Iterator[Received]:
        tx = model.tx
        sums: Iterable[Chunk] = signals(tx.senders)
        if offset := extras.offset:
            sums = ((devices, chunk + offset(devices)) for devices, chunk in sums)
        with ExitStack() as scope:
            if self._encoders:
                assert extras.info_of
                source = randomness.generator(Stream.SCHEME, self.serial, 0)
                encode = scope.enter_context(self._encoders.at_work(extras.info_of, source))
                sums = encoded(sums, tx, self._encoders.noise_at, encode, randomness)
                tx = replace(tx, clip=None)  # which has been applied to the encoder's input
            sent = transmit(sums, tx, randomness)
            if extras.energy is not None and randomness.seed is not None:
                sent = metered(sent, extras.energy)
            yield from air.carry(sent, model)
