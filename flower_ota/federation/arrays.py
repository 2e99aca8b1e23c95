"""A model's named arrays, and the flat vector of those that go over the air."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from flower_ota.device import npy
from flower_ota.errors import InputError, some
from flower_ota.federation.names import Misfit, Patterns, batch_norm_variances, matching, renamed
from flower_ota.privacy.statistic import VOTES
from flower_ota.radio.parameters import squared_norm

Arrays = Mapping[str, np.ndarray]
Serialised = Mapping[str, bytes]


def decoded(arrays: Serialised) -> Arrays:
    """Read serialised arrays without copying them."""
    found = {}
    for name, data in arrays.items():
        try:
            found[name] = npy.values_of(data)
        except Exception:  # NumPy's parser has many ways to say this
            raise Misfit(f"array '{name}' is not a serialised NumPy array") from None
    return found


class Layout:
    """Which arrays are transmitted, and where each lies in the vector.

    The others keep the server's values, so no client data reaches them: integer buffers, `frozen`
    arrays, and what `sources` (see `protocol.Hello`) marks as not trained. The vector ends with so
    many `votes`, which belong to no array.
    """

    def __init__(
        self,
        arrays: Arrays,
        frozen: Patterns = (),
        variances: Patterns = (),
        sources: Sequence[int] | None = None,
        votes: int = 0,
    ) -> None:
        names = list(arrays)
        sources = range(len(names)) if sources is None else sources
        still = matching(names, frozen, "frozen")
        self._source = {name: names[j] for name, j in zip(names, sources, strict=True) if j >= 0}
        still |= {self._source[name] for name in still & self._source.keys()}
        self._variances = matching(names, variances, "variances") | batch_norm_variances(arrays)
        self.places: dict[str, slice] = {}
        self._shapes = {name: array.shape for name, array in arrays.items()}
        self.dimension = 0
        for name, array in arrays.items():
            if array.dtype.kind == "c":
                raise InputError(f"array '{name}' is complex. Split it into two real arrays.")
            if array.dtype.kind == "f" and name not in still and self._source.get(name) == name:
                self.places[name] = slice(self.dimension, self.dimension + array.size)
                self.dimension += array.size
        if not self.dimension:
            raise InputError("the model has no floating-point array to train. Check `frozen`.")
        if broken := [name for name in self.places if not is_finite(arrays[name])]:
            raise InputError(
                f"array '{broken[0]}' of the initial model holds NaN or infinity. Initialise it "
                "again."
            )
        self.votes = votes
        self.dimension += votes

    def sent(self, arrays: Arrays) -> Arrays:
        """Return the transmitted arrays in a reply, which may be only some. Raises `Misfit`."""
        if not self.votes:
            return self._known(arrays, self.places)
        rest = dict(arrays)
        votes = rest.pop(VOTES if VOTES in rest else str(len(rest) - 1), None)  # a list's last
        if votes is None or votes.shape != (self.votes,) or votes.dtype.kind != "f":
            raise Misfit("the array of the samples' votes is missing. Pass the reply on as it came")
        return {**self._known(rest, self.places), VOTES: votes}

    def structure(self, first_layer: Collection[int]) -> tuple[list[tuple[int, ...]], list[bool]]:
        """Return the transmitted arrays' shapes, and which are at the positions `first_layer`."""
        first = {name for position, name in enumerate(self._shapes) if position in first_layer}
        shapes = [self._shapes[name] for name in self.places]
        return shapes, [name in first for name in self.places]

    def missing(self, replies: Collection[Arrays]) -> list[str]:
        """List the transmitted arrays that none of the replies holds."""
        return [name for name in self.places if not any(name in reply for reply in replies)]

    def flatten(self, arrays: Arrays) -> np.ndarray:
        """Return the transmitted arrays as one float64 vector."""
        parts = [arrays[name].reshape(-1) for name in self.places]
        return np.concatenate([*parts, np.zeros(self.votes)], dtype=float)

    def signal(self, sent: Arrays, start: np.ndarray | None, out: np.ndarray) -> np.ndarray:
        """Return what a device puts on the air: its gradient sum, or its step back to `start`.

        An array that it left out adds zero. A signal that is not finite is zero throughout, which
        lies within every clip, so nothing tells of the data that caused it.
        """
        finite = all(map(is_finite, sent.values()))
        if self.votes:
            out[-self.votes :] = sent.get(VOTES, 0) if finite else 0
        with np.errstate(all="ignore"):
            for name, place in self.places.items():
                if not finite or name not in sent:
                    out[place] = 0
                    continue
                out[place] = sent[name].reshape(-1)
                if start is not None:
                    np.subtract(start[place], out[place], out=out[place])
        return out

    def replaced(self, model: Arrays, arrays: Arrays) -> dict[str, np.ndarray]:
        """Return `model` with the values of `arrays`, in its own dtypes. Raises `Misfit`."""
        result = dict(model)
        for name, array in self._known(arrays, self._shapes).items():
            if name in self.places and array.dtype.kind != "f":
                raise Misfit(f"array '{name}' holds {array.dtype}, not floating-point numbers")
            with np.errstate(all="ignore"):
                result[name] = array.astype(model[name].dtype)
            if name in self.places and not is_finite(result[name]):
                raise Misfit(f"array '{name}' holds NaN or infinity")
        return result

    def updated(
        self, arrays: Arrays, vector: np.ndarray, still: Collection[str] = ()
    ) -> dict[str, np.ndarray]:
        """Return `arrays` with new values from `vector`, in their own order, shapes and dtypes.

        Those that are named in `still` stay as they are.
        """
        places = {name: self.places[name] for name in self.places.keys() - still}
        result = dict(arrays)
        for name, old in arrays.items():
            if place := places.get(self._source.get(name, "")):
                largest = np.finfo(old.dtype).max
                with np.errstate(over="ignore"):
                    new = vector[place].reshape(old.shape).astype(old.dtype)
                np.clip(new, -largest, largest, out=new)
                # Noise can push a variance to or below zero. Its last value is the best guess.
                result[name] = np.where(new > 0, new, old) if name in self._variances else new
        return result

    def _known(self, arrays: Arrays, wanted: Collection[str]) -> Arrays:
        """Pick the `wanted` arrays, and check their form. Their values play no part."""
        named = renamed(arrays, list(self._shapes), list(self.places))
        found = {name: named[name] for name in wanted if name in named}
        if not found:
            raise Misfit(f"the arrays {some(wanted)} are missing: there is {some(arrays)}")
        for name, array in found.items():
            if array.shape != self._shapes[name]:
                raise Misfit(f"array '{name}' has shape {array.shape}, not {self._shapes[name]}")
            if array.dtype.kind not in "fiu" and name in self.places:
                raise Misfit(f"array '{name}' holds {array.dtype}, not real numbers")
        return found


def is_finite(array: np.ndarray) -> bool:
    """Test all entries. A finite sum of squares is quicker, and settles it unless it overflows."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(squared_norm(array.reshape(-1))) or np.isfinite(array).all())
