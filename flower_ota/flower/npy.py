"""Flower's arrays to NumPy's and back, with the same bytes as Flower's own methods.

Those parse or format a header for each array, which takes longer than copying a small model. The
same few headers come with every message, so they are kept here.
"""

import io
import math
from functools import lru_cache

import numpy as np
from flwr.app import Array
from numpy.lib import format as npy

_MAGIC = npy.magic(1, 0)
_START = len(_MAGIC) + 2  # two bytes hold the header's length
_NUMPY = Array(np.empty(0)).stype
_NUMBERS = "biufc"


def to_numpy(array: Array) -> np.ndarray:
    """Return the values of `array`. They may be a read-only view of its bytes.

    Examples
    --------
    >>> to_numpy(Array(np.arange(3))).tolist()
    [0, 1, 2]
    """
    data = array.data
    if array.stype == _NUMPY and isinstance(data, bytes) and data.startswith(_MAGIC):
        end = _START + int.from_bytes(data[len(_MAGIC) : _START], "little")
        shape, by_columns, dtype = _parsed(data[len(_MAGIC) : end])
        fits = len(data) - end == math.prod(shape) * dtype.itemsize > 0
        if fits and dtype.kind in _NUMBERS and not by_columns:
            return np.ndarray(shape, dtype, data, end)
    return array.numpy()


def to_array(values: np.ndarray) -> Array:
    """Return `Array(values)`."""
    if not (values.flags.c_contiguous and values.dtype.kind in _NUMBERS):
        return Array(values)
    name, header = _header(values.dtype.str, values.shape)
    return Array(name, values.shape, _NUMPY, header + values.data)


@lru_cache(1024)
def _parsed(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    return npy.read_array_header_1_0(io.BytesIO(header))


@lru_cache(1024)
def _header(dtype: str, shape: tuple[int, ...]) -> tuple[str, bytes]:
    buffer = io.BytesIO()
    npy.write_array_header_1_0(buffer, {"descr": dtype, "fortran_order": False, "shape": shape})
    return str(np.dtype(dtype)), buffer.getvalue()
