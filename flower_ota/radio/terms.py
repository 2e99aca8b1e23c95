"""Read the promise and the adversary off the settings, for the ledger and the gate."""

from collections.abc import Sequence

import numpy as np

from flower_ota.channels.state import Impairments
from flower_ota.privacy.ledger import Ledger, Terms
from flower_ota.privacy.slots import SlotLedger
from flower_ota.radio.model import Observer
from flower_ota.settings.declaration import Method

_TAIL = 0.1
"""δ′/δ, where the channel is estimated."""


def terms_of(method: Method) -> Terms:
    """Return the promise that a run with these settings makes."""
    filtered = method.batch_fraction < 1 and method.accountant != "pld"
    accountant = "renyi" if filtered else method.accountant
    return Terms(
        method.epsilon,
        method.delta,
        accountant,
        method.unit,
        method.budgeted,
        method.neighbours,
        tail=_TAIL * method.delta if method.estimates_channel else 0.0,
    )


def ledger_of(method: Method, devices: Sequence[str], shape: tuple[int, ...] = ()) -> Ledger:
    """Return an empty ledger that keeps the promise of these settings."""
    kind = SlotLedger if method.accountant == "pld" else Ledger
    return kind(terms_of(method), devices, share=method.budget_share, shape=shape)


def charged_rate(rate: float, noise_at: str | None) -> float:
    """Return the sampling rate at which a round that draws samples at `rate` is priced.

    Under the rule "channel", any change to a device's data may change all that it sends. So
    mini-batches amplify nothing there.
    """
    return 1.0 if noise_at == "channel" else rate


def impairments_of(method: Method) -> Impairments | None:
    """Return the errors and the eavesdropper, if there are any. None changes what bits tell.

    A training symbol has two entries, each at the power limit, so τ of them leave an error of
    variance 1/(τ·SNR).
    """
    symbols, snr = method.training_symbols, 10 ** (np.asarray(method.snr_db) / 10)
    if not (
        method.is_analog and (symbols or method.phase_error_deg or method.eavesdropper_antennas)
    ):
        return None
    return Impairments(
        estimate_variance=1 / (symbols * snr) if symbols else None,
        phase_error=np.radians(method.phase_error_deg),
        eavesdropper=method.eavesdropper_antennas,
        eavesdropper_gain=10 ** (method.eavesdropper_db / 20),
    )


def observer_of(method: Method) -> Observer:
    """Return what the guarantee assumes of the adversary and of the channel's errors."""
    return Observer(
        antennas=method.antennas if method.is_analog else 1,
        trusts_combiner=method.observer == "combiner",
        csi_error=method.csi_error if method.is_analog else 0.0,
        colluders=method.colluders,
        impairments=impairments_of(method) or Impairments(),
        tail_of=terms_of(method).tail_of,
    )
