"""The IDX format, in which MNIST and Fashion-MNIST are published."""

import gzip
import math
import struct
import zlib
from pathlib import Path
from typing import Literal

import numpy as np

from flower_ota.errors import InputError
from flower_ota.settings.text import read_bytes

# The third byte is the type of the entries, and the fourth the number of axes.
_MAGIC = {"images": b"\0\0\x08\x03", "labels": b"\0\0\x08\x01", "records": b"\0\0\x0c\x02"}
_TYPES = {0x08: "u1", 0x0C: ">i4"}
_FIX = "Copy or download it again."


def read_idx(path: Path, kind: Literal["images", "labels", "records"]) -> np.ndarray:
    """Read uint8 images (N, H, W) or labels (N,), or QMNIST's int32 records (N, 8).

    The content, not the name, tells gzip apart.
    """
    data = read_bytes(path)
    if data.startswith(b"\x1f\x8b"):
        try:
            data = gzip.decompress(data)
        except EOFError:
            raise InputError(f"{path} is truncated: the gzip stream ends early. {_FIX}") from None
        except (OSError, zlib.error) as error:
            raise InputError(f"{path} is corrupt ({error}). {_FIX}") from None
    if not data:
        raise InputError(f"{path} is empty. {_FIX}")
    if not _MAGIC[kind].startswith(data[:4]):
        for other, magic in _MAGIC.items():
            if data.startswith(magic):
                raise InputError(
                    f"{path} holds {other}, not {kind}. Check whether the file names are swapped."
                )
        raise InputError(f"{path} is not an IDX file of {kind}: it starts {data[:8]!r}. {_FIX}")

    dtype, axes = np.dtype(_TYPES[_MAGIC[kind][2]]), _MAGIC[kind][3]
    start = 4 + 4 * axes
    if len(data) < start:
        raise InputError(f"{path} is truncated inside its header. {_FIX}")
    shape = struct.unpack_from(f">{axes}I", data, 4)
    expected, found = math.prod(shape) * dtype.itemsize, len(data) - start
    if found != expected:
        raise InputError(
            f"{path} is {'truncated' if found < expected else 'corrupt'}: its header promises "
            f"{shape[0]:,} {kind} in {expected:,} bytes, but {found:,} follow. {_FIX}"
        )
    if not expected:
        raise InputError(f"{path} is empty: it holds no {kind}. {_FIX}")
    return np.frombuffer(data, dtype, offset=start).reshape(shape).copy()
