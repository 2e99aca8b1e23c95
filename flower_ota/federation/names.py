"""Tell which of a model's arrays is meant: by a pattern, by its position, or by its role."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from fnmatch import fnmatchcase

import numpy as np

from flower_ota.errors import InputError, some

Patterns = Iterable[str | int] | str


class Misfit(ValueError):
    """What a node or a subclass handed over cannot be used. The message says why."""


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
                f"({some(names)}). Correct or remove it."
            )
        picked.update(found)
    return picked


def renamed(
    arrays: Mapping[str, np.ndarray], names: list[str], transmitted: list[str]
) -> Mapping[str, np.ndarray]:
    """Give the model's `names` to the arrays of a list, or of the model inside a wrapper."""
    if not arrays or arrays.keys() == set(names):
        return arrays
    if _is_list(arrays):
        for order in (names, transmitted):
            if len(order) == len(arrays):
                return {name: arrays[str(i)] for i, name in enumerate(order)}
        raise Misfit(f"the list has {len(arrays)} arrays, but the model has {len(names)}")
    if len(arrays) == len(names) and arrays.keys().isdisjoint(names):
        pairs = zip(arrays, names, strict=True)
        if _is_list(names) or all(a.endswith(b) or b.endswith(a) for a, b in pairs):
            return dict(zip(names, arrays.values(), strict=True))
    return arrays


def _is_list(names: Collection[str]) -> bool:
    return set(names) == set(map(str, range(len(names))))


def batch_norm_variances(arrays: Mapping[str, np.ndarray]) -> set[str]:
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
