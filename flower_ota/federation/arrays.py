"""A model's named arrays, and the flat vector of those that go over the air."""

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np

from flower_ota.errors import InputError
from flower_ota.radio.air import squared_norm

Arrays = Mapping[str, np.ndarray]
Patterns = Iterable[str | int] | str


def view(data: bytes) -> np.ndarray:
    """Read a serialised NumPy array without copying it. Raises ValueError if it is none."""
    stream = io.BytesIO(data)
    if np.lib.format.read_magic(stream) != (1, 0):
        return np.load(io.BytesIO(data), allow_pickle=False)
    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    values = np.frombuffer(data, dtype, count=math.prod(shape), offset=stream.tell())
    return values.reshape(shape, order="F" if fortran else "C")


def matching(names: Sequence[str], patterns: Patterns, setting: str) -> set[str]:
    """Return the names picked by shell-style patterns, or by positions."""
    picked = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if isinstance(pattern, str):
            found = [name for name in names if name == pattern or fnmatchcase(name, pattern)]
        else:
            found = [names[pattern]] if -len(names) <= pattern < len(names) else []
        if not found:
            raise InputError(
                f"{setting}: {pattern!r} matches none of the model's {len(names)} arrays "
                f"({', '.join(names[:6])}{', …' if len(names) > 6 else ''}). Correct or remove it."
            )
        picked.update(found)
    return picked


class Layout:
    """Which arrays are transmitted, and where each lies in the vector.

    The others keep the server's values, so no client data reaches them: integer buffers, `frozen`
    arrays, and what `sources` (see `protocol.Hello`) marks as not trained.
    """

    def __init__(
        self,
        arrays: Arrays,
        frozen: Patterns = (),
        variances: Patterns = (),
        sources: Sequence[int] | None = None,
    ) -> None:
        names = list(arrays)
        sources = range(len(names)) if sources is None else sources
        still = matching(names, frozen, "frozen")
        self._source = {name: names[j] for name, j in zip(names, sources, strict=True) if j >= 0}
        still |= {self._source[name] for name in still & self._source.keys()}
        self._variances = matching(names, variances, "variances") | _variances(arrays)
        self._places: dict[str, slice] = {}
        self._shapes = {name: array.shape for name, array in arrays.items()}
        self.dimension = 0
        for name, array in arrays.items():
            if array.dtype.kind == "c":
                raise InputError(f"array '{name}' is complex. Split it into two real arrays.")
            if array.dtype.kind == "f" and name not in still and self._source.get(name) == name:
                self._places[name] = slice(self.dimension, self.dimension + array.size)
                self.dimension += array.size
        if not self.dimension:
            raise InputError("the model has no floating-point array to train. Check `frozen`.")
        if not self.fits(arrays):
            raise InputError("the initial model holds NaN or infinity. Initialise it again.")

    def fits(self, arrays: Arrays) -> bool:
        """Tell whether `arrays` holds finite real values of the right shape for every place."""
        return all(
            (array := arrays.get(name)) is not None
            and array.shape == self._shapes[name]
            and array.dtype.kind in "fiu"
            and is_finite(array)
            for name in self._places
        )

    def flatten(self, arrays: Arrays, out: np.ndarray | None = None) -> np.ndarray:
        """Return the transmitted arrays as one float64 vector."""
        vector = np.empty(self.dimension) if out is None else out
        for name, place in self._places.items():
            vector[place] = arrays[name].reshape(-1)
        return vector

    def updated(self, arrays: Arrays, vector: np.ndarray) -> dict[str, np.ndarray]:
        """Return `arrays` with new values from `vector`, in their own order, shapes and dtypes."""
        result = dict(arrays)
        for name, old in arrays.items():
            if place := self._places.get(self._source.get(name, "")):
                largest = np.finfo(old.dtype).max
                with np.errstate(over="ignore"):
                    new = vector[place].reshape(old.shape).astype(old.dtype)
                np.clip(new, -largest, largest, out=new)
                # Noise can push a variance to or below zero. Its last value is the best guess.
                result[name] = np.where(new > 0, new, old) if name in self._variances else new
        return result


def is_finite(array: np.ndarray) -> bool:
    """Test all entries. A finite sum of squares is quicker, and settles it unless it overflows."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(squared_norm(array.reshape(-1))) or np.isfinite(array).all())


def _variances(arrays: Arrays) -> set[str]:
    """Recognise BatchNorm's running variances.

    They go by name, or, as the legacy API has no names, by place: PyTorch stores the mean, the
    variance and an integer count; Keras starts a layer as ones, zeros, zeros, ones.
    """
    names, values = list(arrays), list(arrays.values())
    found = {name for name in names if name.endswith(("running_var", "moving_variance"))}
    for i, array in enumerate(values):
        if not i or array.ndim != 1 or values[i - 1].shape != array.shape or (array < 0).any():
            continue
        counted = any(a.dtype.kind in "iu" and a.shape in ((), (1,)) for a in values[i + 1 : i + 2])
        keras = i >= 3 and all(
            a.shape == array.shape and (a == start).all()
            for a, start in zip(values[i - 3 : i + 1], (1, 0, 0, 1), strict=True)
        )
        if names[i].isdigit() and (keras or (counted and (array > 0).all())):
            found.add(names[i])
    return found
