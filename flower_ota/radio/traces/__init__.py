"""Measured channels, from text and array files as people save them.

Whatever could be read in two ways is refused, because a misread gain changes a whole run and
leaves no sign.
"""

from pathlib import Path

import numpy as np

from flower_ota.errors import InputError
from flower_ota.radio.traces import arrays, containers, table

__all__ = ["read_trace"]


def read_trace(path: str | Path, antennas: int = 1, subcarriers: int = 1) -> np.ndarray:
    """Return the channel in a text table, or in a .npy, .npz or .mat file.

    Returns
    -------
    numpy.ndarray
        With one antenna and one subcarrier, the amplitudes h ≥ 0, of shape (blocks, devices).
        Otherwise the complex coefficients, of shape (blocks, devices, antennas, subcarriers).
    """
    if (variables := containers.read_variables(path)) is not None:
        return arrays.channel(path, variables, antennas, subcarriers)
    if antennas > 1 or subcarriers > 1:
        raise InputError(
            f"{path} is a table, which has no axis for antennas or subcarriers. Set both to 1, or "
            "save an array of shape (blocks, devices, antennas, subcarriers) as .npy, .npz or .mat."
        )
    return table.read_table(path)
