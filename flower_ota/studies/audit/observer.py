"""What the audit's observer gets beside the server's antennas, and what it is denied."""

from dataclasses import replace

import numpy as np

from flower_ota.radio.coalitions import outside_coalitions
from flower_ota.radio.parameters import TransmitParameters


def coalitions(devices: int, colluders: int, attacked: int) -> np.ndarray:
    """Return who is honest beside each set of colluders that is tried: (sets, devices).

    Those are all sets without the `attacked` device, or only the last devices if there are many.
    """
    listed = outside_coalitions(devices, colluders) if colluders else None
    if listed is not None:
        return listed[listed[:, attacked]]
    honest = np.arange(devices) == attacked
    honest[np.flatnonzero(~honest)[: max(devices - 1 - colluders, 0)]] = True
    return honest[None]


def less_secrets(tx: TransmitParameters, honest: np.ndarray) -> TransmitParameters:
    """Return parameters that leave on the air only the noise which the colluders do not know.

    Taking a known term off what is received is the same as never sending it. The colluders know
    their own noise, and the secret of every pair that holds one of them.
    """
    masks = None if tx.masks is None else tx.masks * honest
    return replace(tx, sigma=tx.sigma * honest, masks=masks)


def behind_combiner(values: np.ndarray, combiner: np.ndarray, antennas: int) -> np.ndarray:
    """Put fᴴy in place of the server's `antennas`, which come first on the last axis."""
    combined = np.vecdot(combiner[..., :antennas], values[..., :antennas])
    return np.concatenate([combined[..., None], values[..., antennas:]], axis=-1)
