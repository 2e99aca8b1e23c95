"""Which axis of a trace holds the blocks, the devices, the antennas and the subcarriers."""

import math
import re
from typing import NamedTuple

import numpy as np

from flower_ota.channels.traces.selection import items
from flower_ota.errors import InputError

_NAMES = ("blocks", "devices", "antennas", "subcarriers", "complex")
_SAY_AXES = (
    f"In trace-axes, name each axis as {', '.join(_NAMES)} or [0], which keeps one entry. A name "
    "may pick entries too, as in devices[0:8],[0],antennas,subcarriers[0,4]."
)


class Order(NamedTuple):
    """For each axis of a file, its name, or "" if it is dropped, and the entries that count."""

    names: list[str]
    picks: list[np.ndarray]

    @classmethod
    def of(
        cls, where: str, shape: tuple[int, ...], axes: str | None, antennas: int, subcarriers: int
    ) -> "Order":
        """Return the order that `axes` states, or else the usual one. `where` is for errors."""
        if axes:
            order = _stated(shape, axes)
        else:
            names = _usual(shape, antennas, subcarriers)
            order = cls(names, [np.arange(length) for length in shape]) if names else None
        if order is None or 0 in order.sizes or order.sizes[2:4] != [antennas, subcarriers]:
            stated = f"trace-axes = {axes}, " if axes else ""
            raise InputError(
                f"{where} has shape {shape}, which does not fit {stated}antennas = {antennas} and "
                f"subcarriers = {subcarriers} in just one way. Change those settings. {_SAY_AXES}"
            )
        if "complex" in order.names and order.sizes[4] != 2:
            raise InputError(
                f"{where} has shape {shape}, but complex in trace-axes needs length 2."
            )
        return order

    @property
    def sizes(self) -> list[int]:
        """The numbers of blocks, devices, antennas, subcarriers and parts of a complex value."""
        axes = list(zip(self.names, self.picks, strict=True))
        return [math.prod(len(pick) for name, pick in axes if name == ours) for ours in _NAMES]

    def arrange(self, picked: np.ndarray) -> np.ndarray:
        """Return the picked entries with the axes (blocks, devices, antennas, subcarriers)."""
        places = [("", *_NAMES).index(name) for name in self.names]
        parts = picked.transpose(np.argsort(places, kind="stable")).reshape(self.sizes)
        return parts[..., 0] + 1j * parts[..., 1] if "complex" in self.names else parts[..., 0]


def _stated(shape: tuple[int, ...], axes: str) -> Order | None:
    """Read `trace-axes`, which names all axes or just those that are longer than 1."""
    stated = items(axes.lower())
    if len(stated) == sum(length != 1 for length in shape):
        remaining = iter(stated)
        stated = ["[0]" if length == 1 else next(remaining) for length in shape]
    if len(stated) != len(shape):
        return None
    order = Order([], [])
    for item, length in zip(stated, shape, strict=True):
        name, _, index = (text.strip() for text in item.removesuffix("]").partition("["))
        pick = _entries(index or ":", length)
        if not len(pick) or not (name in _NAMES or (not name and len(pick) == 1)):
            raise InputError(f"trace-axes: {item!r} does not fit an axis of {length}. {_SAY_AXES}")
        order.names.append(name)
        order.picks.append(pick)
    return order


def _entries(index: str, length: int) -> np.ndarray:
    """Return the positions in a list of numbers and slices, or none if one is not on the axis."""
    positions: list[int] = []
    for part in index.replace(" ", "").split(","):
        if not re.fullmatch(r"\d+|\d*:\d*(:[1-9]\d*)?", part):
            return np.arange(0)
        start, stop, step, *_ = [*part.split(":"), "", ""]
        end = int(stop or length) if ":" in part else int(start) + 1
        if end > length:
            return np.arange(0)
        positions += range(int(start or 0), end, int(step or 1))
    return np.array(positions, int)


def _usual(shape: tuple[int, ...], antennas: int, subcarriers: int) -> list[str] | None:
    """Name the axes in Sionna's order or else in ours, unless that could exchange two of them."""
    links = _sionnas_links(shape, antennas) if len(shape) in (6, 7) else []
    ends_well = shape[-1:] == (subcarriers,)
    # Six axes are the ray tracer's, or what is left of the seven when the examples still lead.
    is_ray_traced = links and ends_well and not (shape[0] > 1 and shape[-2] == 1)
    is_sionnas = bool(links or ends_well) if len(shape) == 7 else is_ray_traced
    if is_sionnas:
        # Time steps may be no blocks beside examples, and may be paths without subcarriers.
        steps_in_doubt = shape[-2] > 1 and (subcarriers == 1 or math.prod(shape[:-6]) > 1)
        if len(links) != 1 or steps_in_doubt:
            return None
        return ["blocks", *links[0], "blocks", "subcarriers"][-len(shape) :]

    lengths = {"antennas": antennas, "subcarriers": subcarriers}
    ours = ["blocks", "devices", *(name for name, length in lengths.items() if length > 1)]
    kept = list(range(len(shape)))
    for axis in reversed(range(len(shape))):
        if shape[axis] == 1 and len(kept) > len(ours):
            kept.remove(axis)
    if len(kept) > len(ours) or (antennas != subcarriers and shape[2:] == (subcarriers, antennas)):
        return None
    if len(kept) > 1 and shape[kept[1]] == antennas > 1:
        long = [axis for axis, length in enumerate(shape) if length > 1]
        ends_in_one_subcarrier = subcarriers == 1 and len(shape) > 4
        if 1 in shape[long[0] : -1 if ends_in_one_subcarrier else long[-1]]:
            return None  # a spare axis between the others is a sign of another program's order
    return [ours[kept.index(axis)] if axis in kept else "" for axis in range(len(shape))]


def _sionnas_links(shape: tuple[int, ...], antennas: int) -> list[list[str]]:
    """Return each way to name Sionna's receivers, their antennas, transmitters and their antennas.

    The server's side has `antennas` antennas in all. Where several stations face a single one,
    they are the devices.
    """
    receivers, receive_antennas, senders, send_antennas = shape[-6:-2]
    if min(receivers, receive_antennas) > 1 or min(senders, send_antennas) > 1:
        return []
    uplink, links = ["antennas", "antennas", "devices", "devices"], []
    if receivers * receive_antennas == antennas and not receivers > senders == 1:
        links.append(uplink)
    if senders * send_antennas == antennas and not senders > receivers == 1:
        links.append(uplink[::-1])
    return links if antennas > 1 else links[:1]
