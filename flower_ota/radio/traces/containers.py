"""The named arrays and texts in NumPy's and MATLAB's files."""

import io
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.errors import InputError
from flower_ota.text import read_bytes

Variables = dict[str, np.ndarray]
_Reader = Callable[[io.BytesIO], Iterator[tuple[str, np.ndarray]]]


def read_variables(path: str | Path) -> Variables | None:
    """Return a file's arrays by name, or None if it is no array file. Nothing is unpickled."""
    data = read_bytes(path)
    reader = _reader(data, Path(path).suffix.lower())
    if reader is None:
        return None
    fix = "Save the gains as CSV, or as a numeric array in a .npy, .npz or .mat file."
    if reader is _npz and b".npy" not in data:
        raise InputError(f"{path} is a workbook, or an archive without NumPy arrays. {fix}")
    try:
        return dict(reader(io.BytesIO(data)))
    except ImportError:
        raise
    except Exception:  # a damaged file raises whatever its parser meets
        raise InputError(f"{path} is damaged, or holds pickled objects. {fix}") from None


def _reader(data: bytes, suffix: str) -> _Reader | None:
    if data.startswith(b"PK\x03\x04"):
        return _npz
    if data.startswith(b"\x93NUMPY") or suffix == ".npy":
        return _npy
    if data.startswith(b"MATLAB 7.3 MAT-file"):
        return _hdf5_mat
    if data.startswith(b"MATLAB 5.0 MAT-file") or (suffix == ".mat" and b"\0\0" in data):
        return _mat  # version 4 has no signature, and `save -ascii` writes a table
    return None


def _npy(file: Any) -> Iterator[tuple[str, np.ndarray]]:
    yield "", np.lib.format.read_array(file, allow_pickle=False)


def _npz(file: io.BytesIO) -> Iterator[tuple[str, np.ndarray]]:
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            yield name.removesuffix(".npy"), next(_npy(archive.open(name)))[1]


def _mat(file: io.BytesIO) -> Iterator[tuple[str, np.ndarray]]:
    from scipy.io import loadmat

    def fields(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:  # a struct
            for field in value.dtype.names:
                yield from fields(f"{name}.{field}", value[field].item())
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            yield name, value

    for name, value in loadmat(file).items():
        yield from fields(name, value)


def _hdf5_mat(file: io.BytesIO) -> Iterator[tuple[str, np.ndarray]]:
    import h5py

    with h5py.File(file) as root:
        names: list[str] = []
        root.visit(names.append)
        for name in names:
            item = root[name]
            kind = np.bytes_(item.attrs.get("MATLAB_class", "double"))
            hidden = name.startswith("#") or "MATLAB_sparse" in item.parent.attrs
            marks = {"MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs)
            if hidden or marks or not isinstance(item, h5py.Dataset):
                continue
            array = np.asarray(item).T  # MATLAB stores its axes in the opposite order
            if array.dtype.names:
                array = array["real"] + 1j * array["imag"]
            if kind == b"char":
                array = np.array("".join(map(chr, array.ravel())))
            yield name.replace("/", "."), array
