"""A pandas table or a pair of arrays (X, y) as tensors. Nothing is computed across rows."""

import math
import sys
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import TensorDataset

from flower_ota.device.data.sample import target_key
from flower_ota.device.trees import Batch, is_plain
from flower_ota.errors import InputError

Takes = Callable[[Batch], bool]
"""Tells whether the user's code works on samples with the shapes and dtypes of a given one."""


class Incomplete(TensorDataset):
    """A table in which only the `complete` rows can be read. The others fail with `reason`."""

    def __init__(self, inputs: Tensor, labels: Tensor, complete: np.ndarray, reason: str) -> None:
        super().__init__(inputs, labels)
        self.complete, self.reason = complete, reason

    def __getitem__(self, row: int) -> tuple[Tensor, ...]:
        if not self.complete[row]:
            raise InputError(self.reason)
        return super().__getitem__(row)


class Ragged:
    """A table whose rows differ in shape. Each lies in a table of the rows that are like it."""

    def __init__(self, places: dict[int, tuple[TensorDataset, int]]) -> None:
        self._places = [places[row] for row in range(len(places))]

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, row: int) -> tuple[Tensor, ...]:
        alike, position = self._places[row]
        return alike[position]


class Table:
    """The inputs and labels of data for which `is_table` holds. A missing value is NaN.

    Each row gets the values, the shape and the dtypes that it would get as the only row.

    Attributes
    ----------
    inputs, labels
        A tensor each, or a list of rows where these differ in shape.
    columns
        The names of the DataFrame's columns that are used: those of the inputs, in their order, and
        then those of the labels if there are several.

    Examples
    --------
    >>> table = Table((np.ones((3, 2)), [1, None, 0.5]))
    >>> table.dataset().complete.tolist()
    [True, False, True]
    >>> table.dataset(takes=lambda like: like[1].dtype == torch.int64).complete.tolist()
    [True, False, False]
    """

    def __init__(self, data: Any) -> None:
        self._doubtful: list[str] = []  # the columns whose declared type is not numeric
        self.columns: tuple[str, ...] = ()
        inputs, labels = _split(data) if is_frame(data) else data
        self.inputs, self.labels = self._read(inputs, "X"), self._read(labels, "y")
        if len(self.inputs) != len(self.labels):
            raise InputError(
                f"In the pair (X, y), X has {len(self.inputs):,} rows and y has "
                f"{len(self.labels):,}. Give both a row for each sample."
            )

    def dataset(
        self, floats: torch.dtype = torch.float32, takes: Takes | None = None
    ) -> TensorDataset | Ragged:
        """Return the rows, with real numbers as `floats`.

        Inputs and labels stay whole or real as they are, unless the user's code only `takes` the
        other kind.
        """
        if isinstance(self.inputs, Tensor) and isinstance(self.labels, Tensor):
            return self._typed(self.inputs, self.labels, floats, takes)
        by_shape = defaultdict(list)
        for row, (x, y) in enumerate(zip(self.inputs, self.labels, strict=True)):
            by_shape[x.shape, y.shape].append((row, x, y))
        places: dict[int, tuple[TensorDataset, int]] = {}
        for alike in by_shape.values():
            rows, inputs, labels = zip(*alike, strict=True)
            table = self._typed(torch.stack(inputs), torch.stack(labels), floats, takes)
            places |= {row: (table, position) for position, row in enumerate(rows)}
        return Ragged(places)

    def _typed(
        self, inputs: Tensor, labels: Tensor, floats: torch.dtype, takes: Takes | None
    ) -> TensorDataset:
        whole = torch.int64
        of_inputs = (floats, whole) if inputs.is_floating_point() else (inputs.dtype, floats)
        of_labels = (floats, whole) if labels.is_floating_point() else (whole, floats)
        options = list(product(of_inputs, (labels.dtype,) if labels.is_complex() else of_labels))

        def is_taken(dtypes: tuple[torch.dtype, torch.dtype]) -> bool:
            pairs = zip((inputs, labels), dtypes, strict=True)
            x, y = (torch.empty(part.shape[1:], dtype=dtype, device="cpu") for part, dtype in pairs)
            return takes is None or takes((x, y))

        input_dtype, label_dtype = next(filter(is_taken, options), options[0])
        complete = _fit(inputs, input_dtype) & _fit(labels, label_dtype)
        tensors = inputs.to(input_dtype), labels.to(label_dtype)
        if complete.all():
            return TensorDataset(*tensors)
        reason = "A row has a missing value, or a class that is no whole number."
        if self._doubtful:
            reason = (
                f"A row has text, a date or a missing value in place of a number. Look at "
                f"{', '.join(self._doubtful)}: drop such a column, or map it to numbers by a list "
                "that is fixed beforehand, as in .map({'no': 0, 'yes': 1})."
            )
        return Incomplete(*tensors, complete, reason)

    def _read(self, part: Any, name: str) -> Tensor | list[Tensor]:
        if isinstance(part, Tensor) and is_plain(part):
            return part.detach()
        if isinstance(part, Tensor) or _is_of("scipy.sparse", part):
            raise InputError(
                f"In the pair (X, y), {name} is a sparse, nested or quantised "
                f"{type(part).__name__}. Make it dense, or pass a list of samples (x, y)."
            )
        if is_frame(part):
            kept = [column for _, column in part.items() if name == "y" or not _is_text(column)]
            if not kept:
                raise InputError("The DataFrame has no numeric column for an input. Encode one.")
            if name == "X" or len(kept) > 1:
                self.columns += tuple(str(column.name) for column in kept)
            stacked = np.stack([self._numbers(column, name) for column in kept], axis=1)
            return torch.from_numpy(stacked.astype(float, copy=False))
        if type(part) is list or (_holds_objects(part) and not np.ma.isMaskedArray(part)):
            self._doubtful.append(name)
            return _gathered(list(map(read_row, part)))
        return torch.from_numpy(self._numbers(part, name))

    def _numbers(self, part: Any, name: str) -> np.ndarray:
        """Copy an array or a column. Unless its type is numeric, each cell is read by itself."""
        if isinstance(part, np.ma.MaskedArray):
            part = np.where(part.mask, np.nan, part.data)
        if isinstance(dtype := getattr(part, "dtype", None), np.dtype) and dtype.kind in "biufc":
            return np.array(part, dtype.newbyteorder("="), order="C")
        if getattr(dtype, "kind", "O") in "biuf":  # pandas' types with a missing value of their own
            return part.to_numpy(float, copy=True, na_value=np.nan)
        column = getattr(part, "name", None)
        self._doubtful.append(name if column is None else f"the pandas column {column!r}")
        return _cells(part)


def read_row(row: object) -> np.ndarray | float:
    """Read one row of a list or of an array of objects. If it has a gap, it is a single NaN."""
    if isinstance(row, int | float):  # the most common by far
        return _number(row)
    with suppress(Exception):
        values = _cells(row)
        if not np.isnan(values).any():
            return values if values.ndim else float(values)
    return np.nan


def _gathered(rows: list[Any]) -> Tensor | list[Tensor]:
    """Stack the rows, if all that can be read have one shape."""
    shapes = {getattr(row, "shape", ()) for row in rows if row is not np.nan}
    if len(shapes) > 1:
        return [torch.from_numpy(np.asarray(row)) for row in rows]
    gap = np.full(shapes.pop() if shapes else (), np.nan)
    return torch.from_numpy(np.array([gap if row is np.nan else row for row in rows], float))


def _cells(part: object) -> np.ndarray:
    cells = np.array(part, object)
    return np.array(list(map(_number, cells.ravel())), float).reshape(cells.shape)


def _number(cell: Any) -> float:
    """Return a cell's value, or `np.nan` itself for whatever no float can hold."""
    try:
        value = float(cell) if isinstance(cell, Real | np.bool_) else np.nan
    except (OverflowError, TypeError):  # a huge integer, or a span of time
        return np.nan
    return np.nan if math.isnan(value) else value


def _fit(values: Tensor, dtype: torch.dtype) -> np.ndarray:
    """Mark the rows that have no gap, and only whole numbers if `dtype` needs that."""
    fits = ~values.isnan()
    if values.is_floating_point() and not dtype.is_floating_point:
        fits = (values.frac() == 0) & (values.abs() < 2.0**63)
    return fits[..., None].flatten(1).all(dim=1).numpy(force=True)


def is_frame(data: object) -> bool:
    """Whether `data` is a pandas DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame)


def is_table(data: Any) -> bool:
    """Whether `data` is a DataFrame or a pair (X, y), and not two samples or two data sets."""
    if not isinstance(data, tuple | list) or len(data) != 2:
        return is_frame(data)
    inputs, labels = data
    if is_frame(inputs) and is_frame(labels):  # two devices' tables share their label's name
        return not any(isinstance(name, str) and name in labels for name in inputs)
    if _is_of("pandas", inputs) and not is_frame(inputs) and inputs.dtype == object:
        return False  # a Series of samples
    if isinstance(data, list):  # which is more often one of samples
        return is_array(inputs) and has_rows(inputs) and is_array(labels)
    return is_array(inputs) and (is_array(labels) or type(labels) is list)


def is_array(part: Any) -> bool:
    """Whether `part` is an array or a column with at least one axis."""
    is_known = isinstance(part, Tensor | np.ndarray) or _is_of(("pandas", "scipy.sparse"), part)
    return is_known and getattr(part, "ndim", 0) > 0


def has_rows(array: Any) -> bool:
    """Whether an array's entries are rows. NumPy holds them as objects if one is malformed."""
    return array.ndim > 1 or _holds_objects(array)


def _holds_objects(part: object) -> bool:
    return isinstance(part, np.ndarray) and part.dtype == object and part.ndim == 1


def _is_of(packages: str | tuple[str, ...], thing: object) -> bool:
    return any(kind.__module__.startswith(packages) for kind in type(thing).__mro__)


def _split(frame: Any) -> tuple[Any, Any]:
    label = target_key(frame.columns, "A DataFrame needs exactly one of the columns")
    return frame.drop(columns=label), frame[label]


def _is_text(column: Any) -> bool:
    """Go by the declared type, so that no cell decides what the other rows hold."""
    return column.dtype.type is str
