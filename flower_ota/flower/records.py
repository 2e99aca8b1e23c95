"""Flower's arrays to NumPy's and back. The bytes are those of Flower's own, slower methods."""

from collections.abc import Mapping
from functools import cache

import numpy as np
from flwr.app import Array, ArrayRecord

from flower_ota.device import npy

_NUMPY = Array(np.empty(0)).stype
_dtype_name = cache(str)


def to_numpy(array: Array) -> np.ndarray:
    """Return the values of `array`. They may be a read-only view of its bytes."""
    is_npy = array.stype == _NUMPY and isinstance(array.data, bytes)
    return npy.values_of(array.data) if is_npy else array.numpy()


def to_array(values: np.ndarray) -> Array:
    """Return `Array(values)`."""
    if not (values.flags.c_contiguous and values.dtype.kind in "biufc"):
        return Array(values)
    return Array(_dtype_name(values.dtype), values.shape, _NUMPY, npy.bytes_of(values))


def record_of(arrays: Mapping[str, np.ndarray]) -> ArrayRecord:
    """Serialise arrays."""
    record = ArrayRecord()
    for name, values in arrays.items():
        record[name] = to_array(values)
    return record


def unpacked(record: ArrayRecord) -> dict[str, np.ndarray]:
    """Return a copy of each array, which the caller may write to."""
    return {name: array.numpy() for name, array in record.items()}


def serialised(record: ArrayRecord) -> dict[str, bytes]:
    """Return the bytes of each array, without copying them."""
    return {name: array.data for name, array in record.items()}
