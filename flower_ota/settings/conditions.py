"""The conditions under which a setting has an effect. Each declaration names those that it needs.

A condition is known by its words, which complete the sentence "This setting needs …" in the manual
and in the warning about a setting that has no effect.
"""

from collections.abc import Callable
from typing import Any

CELLS = ("umi", "uma")
"""The fading models that bring their own path loss."""

HOLDS: dict[str, Callable[[Any], object]] = {}
"""For each condition, the test of whether it holds for some settings."""


def _condition(words: str, holds: Callable[[Any], object]) -> str:
    HOLDS[words] = holds
    return words


def _is_rician(s: Any) -> bool:
    return s.fading in ("rician", "rayleigh") and not s.trace


def _is_planned(s: Any) -> bool:
    """Whether the policy weighs later rounds. Under pld, a fixed schedule replaces it."""
    return (s.power == "adaptive" or ":" in s.power) and s.accountant != "pld"


def _is_overheard(s: Any) -> bool:
    return bool(s.eavesdropper_antennas or (s.antennas > 1 and s.observer == "antennas"))


RADIO = _condition("a power other than ideal", lambda s: s.power != "ideal")
ANALOG = _condition("access = noma or oma", lambda s: s.access != "digital")
NOMA = _condition("access = noma", lambda s: s.access == "noma")
ANTENNAS = _condition("antennas above 1", lambda s: s.antennas > 1)
SUBCARRIERS = _condition("subcarriers above 1", lambda s: s.subcarriers > 1)
EAVESDROPPER = _condition("eavesdropper-antennas", lambda s: s.eavesdropper_antennas)
SURFACE = _condition("surface-elements", lambda s: s.surface_elements)
OVERHEARD = _condition("an eavesdropper, or several antennas that the server reads", _is_overheard)
SECRETS = _condition(
    "masks, a scheme, or artificial noise under noma",
    lambda s: s.masked or s.shares_noise or s.scheme,
)

TRACE = _condition("a trace", lambda s: s.trace)
NO_TRACE = _condition("a run without a trace", lambda s: not s.trace or ":" in s.fading)
NOT_OWN_FADING = _condition(
    "a run without a fading model of your own", lambda s: ":" not in s.fading
)
SIGHT = _condition(
    "fading = rician without a trace", lambda s: _is_rician(s) and s.fading == "rician"
)
RICIAN = _condition("fading = rician or rayleigh without a trace", _is_rician)
MOVABLE_FADING = _condition(
    "Rician, Rayleigh or 3GPP's fading without a trace", lambda s: _is_rician(s) or s.uses_sionna
)
AT_REST = _condition("a run without speed-kmh", lambda s: s.speed_kmh is None)
STANDARD = _condition("one of 3GPP's fading models", lambda s: s.uses_sionna)
DELAY_LINE = _condition("a tdl or cdl fading model", lambda s: s.fading[:4] in ("tdl-", "cdl-"))
NO_CELL = _condition("a fading other than umi and uma", lambda s: s.fading not in CELLS)
CARRIER = _condition(
    "fading = umi or uma, or speed-kmh with built-in fading",
    lambda s: s.fading in CELLS or (s.speed_kmh is not None and HOLDS[MOVABLE_FADING](s)),
)
PLACED = _condition(
    "distances, cell-radius, or fading = umi or uma",
    lambda s: s.distances is not None or s.cell_radius is not None or s.fading in CELLS,
)

PLANNED = _condition("power = adaptive or your own policy, without accountant = pld", _is_planned)
SAMPLED = _condition("fraction-train below 1", lambda s: s.fraction_train < 1)
AUTO_CLIP = _condition("clip = auto", lambda s: s.clip == "auto")
PENALTY = _condition("regularization above 0", lambda s: s.regularization)
WHOLE_DEVICES = _condition("unit = device", lambda s: s.unit == "device")

IMAGES = _condition("an image task", lambda s: s.task != "ridge" and ":" not in s.task)
DIRICHLET = _condition("partition = dirichlet", lambda s: s.partition == "dirichlet")
OTHER_PROCESSES = _condition(
    "an engine other than in-process", lambda s: getattr(s, "engine", None) != "in-process"
)
