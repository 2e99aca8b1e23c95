"""Results as a table: the mean of each metric over trials, with a 95% interval."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtri, stdtrit

from flower_ota.storage.disk import write_text

COLUMNS = ("x", "access", "power", "metric", "mean", "low", "high")
Value = int | float | str
"""The value of a varied setting: a number, or else its text."""


@dataclass(frozen=True)
class Row:
    """One metric of one scheme at one point. `extra` holds any further varied settings."""

    x: Value
    access: str
    power: str
    metric: str
    mean: float
    low: float
    high: float
    extra: tuple[Value, ...] = ()

    def record(self, extra_columns: Sequence[str] = ()) -> dict[str, Any]:
        """Return the cells under their column names."""
        cells = {name: getattr(self, name) for name in COLUMNS}
        return cells | dict(zip(extra_columns, self.extra, strict=True))


def estimate(
    metric: str, values: np.ndarray, ceiling: float = math.inf
) -> tuple[float, float, float]:
    """Return the mean of one value per trial, and the ends of its 95% interval.

    Fading gives positive metrics a long upper tail, so their interval is Student's for the
    logarithm of the mean, and stays positive. `privacy_was_free` gets Wilson's, and a metric with
    negative values Student's. Without a finite spread, as with one trial, both ends are the mean.
    `ceiling` is a known upper limit of the metric.

    Examples
    --------
    >>> [round(end, 2) for end in estimate("energy", np.array([1.0] * 9 + [91.0]))]
    [10.0, 1.31, 76.59]
    """
    count = len(values)
    with np.errstate(all="ignore"):
        mean = float(values[0] if (values == values[0]).all() else values.mean())
    if metric == "privacy_was_free":
        z = float(ndtri(0.975)) ** 2 / count
        centre, half = mean + z / 2, math.sqrt(z * mean * (1 - mean) + z * z / 4)
        low, high = (centre - half) / (1 + z), (centre + half) / (1 + z)
        return mean, min(max(low, 0.0), mean), max(min(high, 1.0), mean)
    if not math.isfinite(mean) or values.min() == values.max():
        return mean, mean, mean
    scale = float(np.abs(values).max())  # a diverged trial would overflow when squared
    half = scale * float(stdtrit(count - 1, 0.975) * np.std(values / scale, ddof=1) / count**0.5)
    if values.min() < 0:
        return mean, mean - half, mean + half
    factor, ceiling = math.exp(half / mean), 1.0 if metric == "test_error" else ceiling
    return mean, mean / factor, max(min(mean * factor, ceiling), mean)


def write_table(path: Path, rows: Iterable[Row], extra_columns: Sequence[str] = ()) -> None:
    """Write CSV in which no text can act as a spreadsheet formula."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*COLUMNS, *extra_columns])
    writer.writerows(map(_cell, row.record(extra_columns).values()) for row in rows)
    write_text(path, text.getvalue())


def _cell(value: Value) -> Value:
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value
