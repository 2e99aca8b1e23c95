"""Checkpoints of format version 1: which runs they can hold, and what they lack."""

from collections.abc import Mapping, Sequence
from typing import Any

from flower_ota.round.rounds import Rounds
from flower_ota.settings import Method
from flower_ota.settings.declaration import MOVABLE

# fmt: off
_SETTINGS = {
    "epsilon", "delta", "unit", "clip", "accountant", "budget_share", "access", "snr_db", "fading",
    "kappa", "rho", "distances", "cell_radius", "reference_distance", "path_loss_exponent",
    "shadowing_db", "csi_error", "uplink", "power", "predictor", "mu_over_l", "gradient_bound",
    "sigma", "truncation", "fraction_train", "min_train_nodes", "optimizer", "learning_rate",
    "momentum", "noise_aware", "regularization", "regularizer_at", "radius", "seed", "out",
    "preset", "task", "model", "devices", "blocks", "partition", "alpha", "largest_share",
    "data_seed", "validation", "train_loss", "from_data", "local_epochs", "local_learning_rate",
    *MOVABLE,
}
_FROM_VERSION_3 = {
    "inversion", "power_limit", "masks", "colluders", "eavesdropper_antennas", "training_symbols",
    "phase_error_deg", "speed_kmh", "averaging",
}
# fmt: on


def checkpoint_version(method: Method) -> int:
    """Return the lowest version whose readers would overlook no setting of the run."""
    later = type(method).model_fields.items()
    changed = {name for name, field in later if getattr(method, name) != field.default}
    if method.scheme or method.surface_elements:
        return 4
    if changed & _FROM_VERSION_3 or method.votes or method.learning_rate == "auto":
        return 3
    return 1 if _SETTINGS.issuperset(changed) else 2


def channel_uses(history: Sequence[Mapping[str, Any]], rounds: Rounds) -> int:
    """Count the channel uses of past rounds from their metrics, for a checkpoint that has none."""
    method, link = rounds.radio.method, rounds.control.link
    sent = [line for line in history if line.get("devices_heard")]
    blocks = len(sent) if link.shared else sum(line["devices_heard"] for line in sent)
    entries = link.dimension
    # A run that has ended greets nobody, so only its power limit tells which arrays it sent.
    if sent and sent[0]["power_fraction"] and not isinstance(method.snr_db, tuple):
        entries = round(sent[0]["power"] / sent[0]["power_fraction"] / 10 ** (method.snr_db / 10))
    return blocks * (entries + bool(link.norm_weight))
