"""The gate: the last check of a round, between the ledger and the transmitters.

It prices the very model that the air then carries out, and stops the round if the ledger has
recorded less. It uses none of the planners' code. So a fault in a scheme, a power policy, a beam, a
choice of devices or an estimate of G costs accuracy or raises an error, but cannot cost privacy.
"""

from dataclasses import dataclass, replace

import numpy as np

from flower_ota.errors import RunError
from flower_ota.privacy.ledger import Pricing
from flower_ota.radio.exposure import Exposure, Formula
from flower_ota.radio.model import AirModel, Observer

ROUNDING = 1e-9
"""By what fraction a cost may exceed its charge, since a planner finds that at another scale."""


@dataclass(frozen=True)
class Gate:
    """Prices a round by one of three rules.

    ============  ===========================  ======================================
    `noise_at`    What a neighbour moves       Spend
    ============  ===========================  ======================================
    None          the signal, by Δ             `Exposure`, on the most exposed slice
    "device"      the encoder's input, by Δ    Δ²/(2σ²); the rest is post-processing
    "channel"     each slice's output, by 2R   `Exposure`, added up over the slices
    ============  ===========================  ======================================

    Attributes
    ----------
    clips
        How far a neighbouring data set moves a signal, in clips: 2 to replace, 1 to add or remove.
    sample_bound
        The norm to which the devices clip each sample. It is infinite if the unit is a whole
        device, whose update only the transmitter clips.
    noise_at
        The rule of the run's encoder, or None if the signals are sent as they are.
    price
        Turns a spend into the ledger's units.
    """

    observer: Observer
    clips: float
    sample_bound: float
    noise_at: str | None
    price: Pricing

    def check(self, model: AirModel, charge: np.ndarray) -> np.ndarray:
        """Return each device's `cost`, or raise RunError unless all lie within their `charge`."""
        cost = self.cost(model)
        covered = cost <= charge * (1 + ROUNDING)  # which NaN is not
        # A negative radius would mirror a signal, and that can move two neighbours further apart.
        covered &= ~(model.tx.radius < 0).any(axis=-2)
        if not covered.all():
            place = tuple(np.argwhere(~covered)[0])
            raise RunError(
                f"the gate stopped a round before any device sent: device {place[-1]}'s "
                f"transmission would cost {cost[place]:.6g}, and the ledger was charged "
                f"{charge[place]:.6g}. The guarantee still holds. This is a fault in flower-ota's "
                "power control, so please report it with the run's settings."
            )
        return cost

    def cost(self, model: AirModel) -> np.ndarray:
        """Return the most that this round can cost each device: (..., devices)."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            spends = np.where(model.tx.scale == 0, 0.0, self._spends(model))
        # One sample can lie wholly in any slice of a linear signal. An encoder can change them all.
        total = spends.sum(axis=-2) if self.noise_at == "channel" else spends.max(axis=-2)
        return self.price.cost(total)

    def true_cost(self, model: AirModel) -> np.ndarray:
        """Return the cost at the channel that acts, with no allowance for any error."""
        exact = replace(self.observer.impairments, estimate_variance=None)
        observer = replace(self.observer, csi_error=0.0, impairments=exact)
        return replace(self, observer=observer).cost(replace(model, known=model.true))

    def _spends(self, model: AirModel) -> np.ndarray:
        """Return each device's spend on each slice: (..., slices, devices)."""
        tx, observer = model.tx, self.observer
        clip = self.sample_bound if tx.clip is None else tx.clip
        shift = self.clips * clip * np.hypot(1, tx.norm_weight)  # Δ
        if self.noise_at == "device":
            return Formula(shift, noise_power=0.0, shared=False).spend(1.0, tx.encoder_sigma**2)
        if self.noise_at == "channel":
            shift = 2 * tx.radius * np.hypot(1, tx.norm_weight)
        formula = Formula(
            shift, model.noise_power, tx.shared, observer.csi_error, observer.colluders
        )
        arrivals = tx.scale[..., None] * observer.reads(model.known, tx.combiner, tx.serial)
        return Exposure(formula, arrivals, *observer.secrets(tx, arrivals)).spends()
