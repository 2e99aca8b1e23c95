"""From a trace's numbers, in their unit, to amplitudes."""

import cmath
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flower_ota.channels.traces.axes import Order
from flower_ota.channels.traces.names import SAY_UNIT
from flower_ota.channels.traces.selection import items
from flower_ota.errors import InputError


class Numbers(NamedTuple):
    """A trace in the file's own shape and unit. Gaps are NaN, and unreadable cells ∞j.

    `decibels` marks what is named as dB, and `signed` what is written as complex. Both broadcast
    to `values`. `where` names the whole in an error, and `entry` the value at an index.
    """

    where: str
    values: np.ndarray
    decibels: np.ndarray | bool
    signed: np.ndarray | bool
    entry: Callable[..., str]


def amplitudes(numbers: Numbers, order: Order, unit: str | None) -> np.ndarray:
    """Return the entries that `order` picks as amplitudes, still along the file's axes."""

    def picked(array: np.ndarray | bool) -> np.ndarray:
        return np.broadcast_to(array, numbers.values.shape)[np.ix_(*order.picks)]

    def refuse(bad: np.ndarray, complaint: str) -> None:
        if bad.any():
            first = np.unravel_index(bad.argmax(), bad.shape)
            index = (int(pick[i]) for pick, i in zip(order.picks, first, strict=True))
            raise InputError(f"{numbers.where}, {numbers.entry(*index)} {complaint}")

    values = picked(numbers.values)
    values = values.astype(complex if np.iscomplexobj(values) else float)
    decibels = picked(unit in ("db", "loss-db") if unit else numbers.decibels)
    in_parts = "complex" in order.names
    no_gain = "is not a finite gain. Correct it, or leave it out with trace-select or trace-axes."
    refuse(np.isinf(values.imag), no_gain)
    refuse(
        ((values.imag != 0) | in_parts) & (decibels | (unit == "power")),
        "is complex, which a power or a value in dB is not. Set trace-unit = amplitude.",
    )
    refuse(
        np.isnan(values) & (unit is None),
        f"is a gap. With a unit, the device is out of reach in that block. {SAY_UNIT}",
    )
    signed = (picked(numbers.signed) | in_parts) & (unit != "power")
    refuse(
        (values.real < 0) & ~decibels & ~signed,
        "is negative. For decibels (dB, dBm), set trace-unit = db. For real and imaginary parts, "
        "give trace-select as REAL+jIMAG, or call their axis complex in trace-axes.",
    )
    with np.errstate(over="ignore"):
        exponents = values.real[decibels] / (-20 if unit == "loss-db" else 20)
        values[decibels] = 10**exponents
    refuse(np.isinf(values), no_gain)
    return np.sqrt(values.real) if unit == "power" else values


def joined(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    """Return complex numbers from their parts. An infinite part makes ∞j, and no gap."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isinf(real) | np.isinf(imaginary), cmath.infj, real + 1j * imaginary)


def refuse_index(where: str, values: np.ndarray, axes: str | None, *, clocks: bool) -> None:
    """Refuse a first column that counts up by 1, or with `clocks` one that runs like a time."""
    first_axis, *others = items(axes or "blocks,devices")
    second_axis = ",".join(others)
    if values.ndim != 2 or min(values.shape) < 2 or "[" in second_axis:
        return
    column = values[:, 0].real.astype(float)
    if not np.isfinite(column).all() or column[0] < 0 or values[:, 0].imag.any():
        return
    steps = np.diff(column)
    is_even = len(steps) > 1 and steps[0] > 0 and np.allclose(steps, steps[0], 1e-3, 0)
    counts = (is_even and steps[0] == 1) or column.tolist() == [0, 1]
    ticks = is_even and (column[0] == 0 or len(column) >= 10)
    spans_days = np.ptp(column) < 1e-3 * column[0]  # also if the clock is set back
    is_unix_time = column[0] > 1e9 and (spans_days or (steps >= 0).all())
    if counts or (clocks and (ticks or is_unix_time)):
        raise InputError(
            f"{where} runs {column[0]:g}, {column[1]:g}, ... like an index. Skip it with "
            f"trace-axes = {first_axis},{second_axis}[1:], or keep it with [0:] in place of [1:]."
        )
