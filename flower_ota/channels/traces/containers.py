"""The named arrays and texts in NumPy's, MATLAB's and HDF5 files."""

import io
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.channels.traces.selection import paired
from flower_ota.channels.traces.units import joined
from flower_ota.errors import InputError
from flower_ota.settings.text import read_bytes

Variables = dict[str, np.ndarray]
_Named = Iterator[tuple[str, np.ndarray]]


def read_variables(path: str | Path) -> Variables | None:
    """Return a file's arrays by name, or None if it is no array file. Nothing is unpickled."""
    data = read_bytes(path)
    reader = _reader(data, Path(path).suffix.lower())
    if data.startswith(b"# Created by Octave") and (
        data.count(b"# name:") > 1 or b"# ndims" in data
    ):
        raise InputError(f"{path} is a workspace in Octave's text format. Save it with -v7.")
    if reader is None:
        return None
    fix = "Save the gains as CSV, or as a numeric array in a .npy, .npz, .mat or HDF5 file."
    if reader is _npz and b".npy" not in data:
        raise InputError(f"{path} is a workbook, or an archive without NumPy arrays. {fix}")
    try:
        return dict(reader(io.BytesIO(data)))
    except ImportError:
        raise
    except Exception:  # a damaged file raises whatever its parser meets
        raise InputError(f"{path} is damaged, or holds pickled objects. {fix}") from None


def _reader(data: bytes, suffix: str) -> Callable[[io.BytesIO], _Named] | None:
    if data.startswith(b"PK\x03\x04"):
        return _npz
    if data.startswith(b"\x93NUMPY") or suffix == ".npy":
        return _npy
    if _is_hdf5(data) or data.startswith(b"MATLAB 7.3 MAT-file") or suffix in (".h5", ".hdf5"):
        return _hdf5
    if data.startswith(b"MATLAB 5.0 MAT-file") or (suffix == ".mat" and b"\0\0" in data):
        return _mat  # version 4 has no signature, and `save -ascii` writes a table
    return None


def _is_hdf5(data: bytes) -> bool:
    """The signature comes first, or after a user block of 512, 1,024, 2,048, … bytes."""
    places = (0, *(2**power for power in range(9, len(data).bit_length())))
    return any(data.startswith(b"\x89HDF\r\n\x1a\n", place) for place in places)


def _npy(file: Any) -> _Named:
    yield "", np.lib.format.read_array(file, allow_pickle=False)


def _npz(file: io.BytesIO) -> _Named:
    with zipfile.ZipFile(file) as archive:
        for name in archive.namelist():
            yield name.removesuffix(".npy"), next(_npy(archive.open(name)))[1]


def _mat(file: io.BytesIO) -> _Named:
    from scipy.io import loadmat

    def walk(name: str, value: Any) -> _Named:
        if not isinstance(value, np.ndarray | np.void) or name.startswith("__"):
            return
        if value.dtype.names and value.size == 1:  # a struct
            for field in value.dtype.names:
                yield from walk(f"{name}.{field}", np.asarray(value)[field].item())
        elif value.dtype.hasobject:  # a cell array, or an array of structs
            for place, cell in enumerate(value.ravel("F"), 1):
                yield from walk(f"{name}{{{place}}}", cell)
        else:
            yield name, np.asarray(value)

    for name, value in loadmat(file).items():
        yield from walk(name, value)


def _hdf5(file: io.BytesIO) -> _Named:
    """MATLAB and Octave store their axes in the opposite order, and texts as numbers."""
    import h5py

    def walk(name: str, item: Any, kind: bytes) -> _Named:
        kind = np.bytes_(item.attrs.get("MATLAB_class", kind))
        marks = {"MATLAB_sparse", "MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs)
        if marks or name.startswith("#") or b"sparse" in kind:
            return
        for key in item.attrs:
            if key.lower() in ("unit", "units"):
                yield f"{key} {np.array(item.attrs[key]).astype(str)}", np.array("")
        if isinstance(item, h5py.Group) and set(item) == {"type", "value"}:  # Octave's variable
            yield from walk(name, item["value"], np.bytes_(item["type"][()]))
        elif isinstance(item, h5py.Group):
            for key in item:
                if isinstance(item.get(key, getlink=True), h5py.HardLink):
                    yield from walk(f"{name}.{key}".lstrip("."), item[key], kind and b"double")
        elif isinstance(item, h5py.Dataset) and h5py.check_ref_dtype(item.dtype):
            for place, cell in enumerate(item[...].flat, 1):
                yield from walk(f"{name}{{{place}}}", item.file[cell], kind) if cell else ()
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            array = (
                item.asstr(errors="replace")[...].astype(str) if is_text(item.dtype) else item[...]
            )
            if len(fields := array.dtype.names or ()) == 2 and (parts := paired(fields, [0, 1]))[1]:
                array = joined(*(array[fields[part]] for (part,) in parts))
            if kind in (b"char", b"string", b"sq_string") and array.dtype.kind in "iu":
                array = np.array("".join(chr(abs(code)) for code in array.ravel().tolist()))
            yield name, array.T if kind else array

    is_text = h5py.check_string_dtype
    with h5py.File(file) as root:
        yield from walk("", root, b"struct" if file.getvalue().startswith(b"MATLAB") else b"")
