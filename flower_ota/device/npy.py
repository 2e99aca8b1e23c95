"""Arrays as the bytes of a .npy file, which is how Flower sends them.

NumPy takes longer to parse or to format a header than to copy a small model. The same few headers
come with every message, so they are kept.
"""

import io
import math
from functools import lru_cache

import numpy as np
from numpy.lib import format as npy

_MAGIC = npy.magic(1, 0)
_HEADER_START = len(_MAGIC) + 2  # two bytes hold the header's length


def values_of(data: bytes) -> np.ndarray:
    """Return the array in `data`, as a read-only view where possible. Nothing is unpickled.

    Examples
    --------
    >>> values_of(bytes_of(np.arange(3))).tolist()
    [0, 1, 2]
    """
    if not data.startswith(_MAGIC):
        return npy.read_array(io.BytesIO(data), allow_pickle=False)
    end = _HEADER_START + int.from_bytes(data[len(_MAGIC) : _HEADER_START], "little")
    shape, by_columns, dtype = _parsed(data[len(_MAGIC) : end])
    values = np.frombuffer(data, dtype, count=math.prod(shape), offset=end)
    return values.reshape(shape, order="F" if by_columns else "C")


def bytes_of(values: np.ndarray) -> bytes:
    """Return what `numpy.save` writes for a C-contiguous array of numbers."""
    return _header(values.dtype.str, values.shape) + values.data


@lru_cache(4096)
def _parsed(header: bytes) -> tuple[tuple[int, ...], bool, np.dtype]:
    return npy.read_array_header_1_0(io.BytesIO(header))


@lru_cache(4096)
def _header(dtype: str, shape: tuple[int, ...]) -> bytes:
    buffer = io.BytesIO()
    npy.write_array_header_1_0(buffer, {"descr": dtype, "fortran_order": False, "shape": shape})
    return buffer.getvalue()
