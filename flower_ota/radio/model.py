"""The linear model of one round's air. The gate prices this object, and the air carries it out.

On each slice, all that any receiver gets is y = Σ_k h_k·x_k + z. Device k sends
x_k = |b_k|·(s_k + σ_k·w_k + n_k), with its signal s_k, its artificial noise w_k and its mask n_k.
The rows of h belong to the receivers, one after the other: the server's antennas, and then the
eavesdropper's.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import gammainccinv

from flower_ota.channels.state import Impairments, State
from flower_ota.radio.parameters import TransmitParameters, ratio

_IN_PHASE = 1e-9  # the share of an arrival that rounding may leave in quadrature


@dataclass(frozen=True)
class AirModel:
    """A round's transmit parameters, and the channel that they meet.

    Attributes
    ----------
    known, true
        h times the phase of b, as the radios know it and as it acts on the signals:
        (..., slices, devices, antennas). They are the same object if the channel is known.
    antennas
        How many of the rows are the server's.
    noise_power
        N0, the variance of z in each real entry at each antenna.
    """

    tx: TransmitParameters
    known: np.ndarray
    true: np.ndarray
    antennas: int
    noise_power: float

    @classmethod
    def of(cls, tx: TransmitParameters, state: State, noise_power: float) -> Self:
        """Put the parameters and a round's channel together. Digital numbers arrive as they are."""
        if tx.rates:
            wire = np.ones((*tx.scale.shape, 1))
            return cls(tx, wire, wire, 1, noise_power)

        def turned(channel: np.ndarray) -> np.ndarray:
            return channel if tx.phases is None else channel * tx.phases[..., None]

        known = turned(state.heard)
        true = known if state.true is None else turned(state.true)
        return cls(tx, known, true, state.coefficients.shape[-1], noise_power)


@dataclass(frozen=True)
class Observer:
    """What the adversary reads, and how far the channel may be off.

    Attributes
    ----------
    antennas
        The server's. Any further rows of a channel are the eavesdropper's.
    trusts_combiner
        Whether the observer gets only fᴴy of the server's antennas, and not each one's signal.
    csi_error, colluders
        As in `Formula`.
    tail_of
        Given a charge's serial number, the chance with which an estimate may make it too small.
    """

    antennas: int
    trusts_combiner: bool
    csi_error: float
    colluders: int
    impairments: Impairments
    tail_of: Callable[[int], float]

    def margin(self, serial: int, slices: int) -> np.ndarray | float:
        """Return t, by which each device's true channel may be longer than its estimate.

        An estimate is ĥ = h + e, so ‖h‖ ≤ ‖ĥ‖ + t and |fᴴh| ≤ |fᴴĥ| + t unless ‖e‖ > t. As ‖e‖² has
        a gamma distribution, t is set so that this befalls any slice with the round's part of δ′.
        """
        if (variance := self.impairments.estimate_variance) is None:
            return 0.0
        return np.sqrt(variance * gammainccinv(self.antennas, self.tail_of(serial) / slices))

    def reads(self, channel: np.ndarray, combiner: np.ndarray | None, serial: int) -> np.ndarray:
        """Return each device's channel to all that the observer reads, or one that is longer."""
        server, overheard = channel[..., : self.antennas], channel[..., self.antennas :]
        if self.trusts_combiner and combiner is not None:
            largest = np.abs(combiner).max(axis=-1, keepdims=True)  # so that no square underflows
            direction = combiner * ratio(1.0, largest)
            length = np.linalg.norm(direction, axis=-1)
            server = (np.vecdot(direction, server) * ratio(1.0, length))[..., None]
        if self.impairments.estimate_variance is not None:
            margin = self.margin(serial, channel.shape[-3])
            server = (np.linalg.norm(server, axis=-1) + margin)[..., None]
        return np.concatenate([server, overheard], axis=-1) if overheard.size else server

    def secrets(
        self, tx: TransmitParameters, arrivals: np.ndarray
    ) -> tuple[np.ndarray | float, np.ndarray | None]:
        """Return the σ and the masks that provably cover devices with these `arrivals`."""
        if not tx.shared:
            return tx.sigma, None
        impaired, masks = self.impairments, tx.masks
        if impaired.estimate_variance is not None or (masks is None and not tx.sigma.any()):
            return 0.0, None
        # Noise on both halves of a complex symbol is the same at any phase. On one half of the
        # last symbol, it covers only what arrives in phase with it at a single antenna.
        is_turned = (np.abs(arrivals.imag) > _IN_PHASE * np.abs(arrivals)).any()
        if tx.length % 2 and (arrivals.shape[-1] > 1 or impaired.phase_error or is_turned):
            return 0.0, None
        if masks is None or self.csi_error or impaired.phase_error:  # masks need the exact channel
            return tx.sigma, None
        # They count only if all senders, and no others, take part. Beside them the least σ counts.
        are_complete = ((masks != 0) == arrivals.any(axis=-1)).all(axis=-1, keepdims=True)
        return tx.sigma.min(axis=-1, keepdims=True), masks * are_complete
