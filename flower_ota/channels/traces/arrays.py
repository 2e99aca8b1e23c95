"""The channel among a file's arrays."""

import re

import numpy as np

from flower_ota.channels.traces import names
from flower_ota.channels.traces.containers import Variables
from flower_ota.channels.traces.selection import Parts, paired, selected
from flower_ota.channels.traces.units import Numbers, joined, refuse_index
from flower_ota.errors import InputError


def read_array(
    path: str, variables: Variables, select: str | None, unit: str | None, axes: str | None
) -> Numbers:
    """Return the array that holds the channel. Several are stacked along a new first axis."""
    labels = [name for name, array in variables.items() if array.dtype.kind in "iufc"]
    labels.sort(key=lambda name: re.sub(r"\d+", lambda digits: digits[0].zfill(9), name))
    arrays = [variables[name] for name in labels]
    found = f"{path} holds {_listing(labels, arrays)}"
    real, imaginary = selected(found, select, labels) if select else _only(found, labels, arrays)
    if len({arrays[i].shape for i in real + imaginary}) > 1 or (len(real) > 1 and not axes):
        raise InputError(
            f"{found}, and trace-select = {select} matches several. Name one. Arrays of one shape "
            "can also be stacked: then begin trace-axes with their axis, as in devices,blocks."
        )

    def stacked(chosen: list[int]) -> np.ndarray:
        return np.stack([arrays[i] for i in chosen]) if len(chosen) > 1 else arrays[chosen[0]]

    values = joined(stacked(real), stacked(imaginary)) if imaginary else stacked(real)
    where = f"{path}, array {labels[real[0]]!r}" if labels[real[0]] else path
    said = [re.sub("^arr_.*", "", labels[i]) for i in real]  # numpy.savez numbers unnamed arrays
    is_complex = np.iscomplexobj(values)
    has_phases = bool(imaginary) or (is_complex and values.imag.any())  # unlike a loss or a power
    if not has_phases and not (select and unit):
        texts = {k: v for k, v in variables.items() if v.dtype.kind == "U" and "{" not in k}
        titles = [f"{name} {' '.join(text.flat)}" for name, text in texts.items()]
        names.check(path, said, {f"the text {t[:60]!r}": t for t in titles}, values, unit)
    decibels = not has_phases and np.array([names.is_decibels(name) for name in said])
    if unit or not np.any(decibels):
        refuse_index(f"{where}: column 0", np.squeeze(values), axes, clocks=False)
    decibels = np.reshape(decibels, (-1, *[1] * (values.ndim - 1)))
    return Numbers(where, values, decibels, is_complex, lambda *at: f"entry {[*at]}: {values[at]}")


def _only(found: str, labels: list[str], arrays: list[np.ndarray]) -> Parts:
    """Return the only array that can be the channel, or else the only one that is named so."""
    outside_cells = [i for i, name in enumerate(labels) if "{" not in name]
    tables = [i for i in outside_cells if arrays[i].size > 1 and not names.is_index(labels[i])]
    channels = [i for i in tables if names.is_channel(labels[i])]
    for candidates in (list(range(len(labels))), tables, channels):
        if len((parts := paired(labels, candidates))[0]) == 1:
            return parts
    fix = "Name the channel with trace-select." if labels else "Save the channel as numbers."
    raise InputError(f"{found}. {fix}")


def _listing(labels: list[str], arrays: list[np.ndarray]) -> str:
    """List all but the scalars. The entries of a cell array are shown once, as `name{*}`."""
    shown = dict.fromkeys(
        f"{re.sub(r'[{][0-9]+[}]', '{*}', name) or 'an array without a name'} {array.shape}"
        for name, array in zip(labels, arrays, strict=True)
        if array.size > 1
    )
    return ", ".join(shown or labels) or "no numeric array"
