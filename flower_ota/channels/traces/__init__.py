"""Measured channels, from tables and arrays as people save them.

Whatever could be read in two ways is refused, because a misread gain changes a whole run and
leaves no sign. The refusal names the setting with which the user can say what is meant.
"""

from pathlib import Path

import numpy as np

from flower_ota.channels.traces import arrays, containers, table, units
from flower_ota.channels.traces.axes import Order

__all__ = ["read_trace"]


def read_trace(
    source: str | Path | np.ndarray,
    antennas: int = 1,
    subcarriers: int = 1,
    *,
    select: str | None = None,
    unit: str | None = None,
    axes: str | None = None,
) -> np.ndarray:
    """Return the channel in a file or an array. The keywords are the settings `trace-…`.

    With one antenna and one subcarrier, that is the amplitudes h ≥ 0, of shape (blocks, devices).
    Otherwise it is the complex coefficients, of shape (blocks, devices, antennas, subcarriers).
    Gaps, which need a `unit`, are NaN.
    """
    if isinstance(source, np.ndarray):
        numbers = arrays.read_array("the trace", {"": source}, select, unit, axes)
    elif (variables := containers.read_variables(source)) is not None:
        numbers = arrays.read_array(str(source), variables, select, unit, axes)
    else:
        numbers = table.read_table(source, select, unit, axes)
    order = Order.of(numbers.where, numbers.values.shape, axes, antennas, subcarriers)
    channel = order.arrange(units.amplitudes(numbers, order, unit))
    return np.abs(channel[:, :, 0, 0]) if antennas == subcarriers == 1 else channel.astype(complex)
