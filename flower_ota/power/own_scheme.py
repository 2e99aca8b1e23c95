"""A user's scheme as a run takes it: what it offers, and checks of all that it returns."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np

from flower_ota.errors import InputError
from flower_ota.radio.encoders import RULES
from flower_ota.radio.scheme import Transceiver
from flower_ota.settings import Method
from flower_ota.settings.declaration import FIELDS
from flower_ota.settings.idle import idle_warning
from flower_ota.settings.limits import MAX_RECEIVED

_METHODS = {"design": "info", "encode": "signal, info", "decode": "received, info", "length": "d"}


@dataclass(frozen=True)
class OwnScheme:
    """A scheme, with what it has said of itself. That is read once, so it cannot change later.

    Attributes
    ----------
    noise_at
        The rule by which its encoder is priced, or None if it has none.
    """

    given: Any
    designs: bool
    decodes: bool
    noise_at: str | None

    @classmethod
    def of(cls, given: Any, method: Method) -> Self:
        """Check a scheme's form, and refuse the settings beside which it cannot be priced."""
        if inspect.isroutine(given) or inspect.ismodule(given):
            raise InputError(
                f"scheme: {method.scheme} has to be a class or an object with any of the methods "
                "design, encode and decode."
            )
        has = {name: _has_method(given, name) for name in _METHODS}
        noise_at = getattr(given, "noise_at", "device") if has["encode"] else None
        if has["encode"] and not (type(noise_at) is str and noise_at in RULES):
            raise InputError(f'scheme: noise_at has to be "device" or "channel", not {noise_at!r}.')
        scheme = cls(given, has["design"], has["decode"], noise_at)
        if reason := next(scheme._conflicts(method), None):
            raise InputError(f"scheme: {reason}.")
        return scheme

    def _conflicts(self, method: Method) -> Iterator[str]:
        own = "design" if self.designs else "encode" if self.noise_at else None
        if own and method.masked:
            yield (
                f"masks cancel only if the built-in power control aligns the sums themselves, and "
                f"this scheme has {own}. Leave out masks"
            )
        if own and method.power == "artificial-noise":
            yield (
                f"power = artificial-noise designs the transceiver itself, and this scheme has "
                f"{own}. Use power = static, and give your Transceiver a sigma"
            )
        if method.clip == "auto" and (self.noise_at or (self.decodes and method.votes)):
            yield (
                "the votes of clip = auto travel in the signal, which this scheme encodes or "
                "decodes in its own way. Give a number as the clip"
            )
        if self.decodes and method.observer == "combiner" and method.antennas > 1:
            yield (
                "decode reads every antenna, so the combiner cannot be trusted. Leave out observer"
            )
        if self.noise_at and method.keep_fraction < 1:
            yield "its encoder chooses what to send. Leave out keep-fraction, and give it length(d)"
        if self.noise_at == "channel" and method.accountant == "pld":
            yield (
                'under noise_at = "channel", mini-batches amplify nothing, so they fit no slot of '
                "accountant = pld. Set accountant = renyi"
            )

    def warnings(self, method: Method) -> list[str]:
        """Warn of the settings that this scheme leaves idle, and of a scheme that does nothing."""
        needs = dict.fromkeys(("inversion", "truncation", "beamformer") * self.designs, "design")
        needs |= {"gradient_bound": "encode"} if self.noise_at and method.unit == "sample" else {}
        found = [
            idle_warning(name, f"a scheme without {own}")
            for name, own in needs.items()
            if getattr(method, name) != FIELDS[name].default and not method.preset
        ]
        if not (self.designs or self.decodes or self.noise_at):
            found.append(idle_warning("scheme", "a method named design, encode or decode"))
        return found

    def length(self, dimension: int) -> int:
        """Return how many real entries a device sends, for a signal of `dimension` entries."""
        if not (self.noise_at and _has_method(self.given, "length")):
            return dimension
        with blamed("length"):
            length = self.given.length(dimension)
        if not (isinstance(length, Integral) and 1 <= int(length) <= MAX_RECEIVED):
            raise InputError(
                f"scheme: length({dimension}) has to return a whole number from 1 to "
                f"{MAX_RECEIVED:,}, not {length!r:.60}."
            )
        if length != dimension and not self.decodes:
            raise InputError(
                f"scheme: encode sends {length} entries, and the model has {dimension}. Add a "
                f"decode that returns an array of shape ({dimension},)."
            )
        return int(length)


def _has_method(scheme: Any, name: str) -> bool:
    """Tell whether a scheme has a method, and refuse one that cannot take its arguments."""
    if (found := getattr(scheme, name, None)) is None:
        return False
    try:
        inspect.signature(found).bind(*_METHODS[name].split(", "))
    except TypeError:
        raise InputError(f"scheme: {name} has to be a method {name}({_METHODS[name]}).") from None
    except ValueError:  # it is written in C
        pass
    return True


@contextmanager
def blamed(method: str) -> Iterator[None]:
    """Turn an error in a method of the server's scheme into one that names the method."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"scheme: {method} raised {type(error).__name__}: {error}") from error


@dataclass(frozen=True)
class Design:
    """A `Transceiver` whose arrays are finite, have their full shapes, and are ours alone.

    Attributes
    ----------
    b, sigma
        Of shape (..., slices, devices). They are 0 where a device does not send.
    f, phases
        Of shape (..., slices, antennas) and (..., elements).
    """

    b: np.ndarray
    f: np.ndarray
    sigma: np.ndarray
    phases: np.ndarray

    @classmethod
    def of(
        cls, given: Any, can_send: np.ndarray, antennas: int, elements: int, sigma: float
    ) -> Self:
        """Check what `design` has returned. Entries that play no part may hold anything."""
        if not isinstance(given, Transceiver):
            raise InputError(
                f"scheme: design has to return a flower_ota.Transceiver, not {given!r:.60}."
            )
        b = _part("b", given.b, "slices, devices", can_send, complex)
        sends = b != 0
        is_used = np.repeat(sends.any(axis=-1, keepdims=True), antennas, axis=-1)
        f = _part("f", given.f, "slices, antennas", is_used, complex)
        noise = _part(
            "sigma", sigma if given.sigma is None else given.sigma, "slices, devices", sends
        )
        if (noise < 0).any():
            raise InputError("scheme: design has returned a negative sigma. Make it 0 or more.")
        phases = 0.0 if given.phases is None else given.phases
        return cls(b, f, noise, _part("phases", phases, "elements,", np.ones(elements, bool)))

    @classmethod
    def stacked(cls, designs: list[Self], trials: tuple[int, ...]) -> Self:
        """Join the designs of all trials."""
        columns = zip(*(vars(design).values() for design in designs), strict=True)
        return cls(*(np.reshape(column, (*trials, *column[0].shape)) for column in columns))


def _part(name: str, values: Any, axes: str, matters: np.ndarray, kind: type = float) -> np.ndarray:
    """Return a copy of one array of a transceiver in its full shape, and 0 where it is not used."""

    def expected() -> str:
        return (
            f"scheme: design has to return {name} as finite {'real ' * (kind is float)}numbers "
            f"that broadcast to the shape ({axes}), here {matters.shape}"
        )

    try:
        given = np.asarray(values)
        array = np.where(matters, given.astype(kind, casting="same_kind"), 0)
    except (TypeError, ValueError, RuntimeError):
        array = np.zeros(())
    if array.shape != matters.shape:
        shape = getattr(values, "shape", None)
        found = f"{values!r:.60}" if shape is None else f"{values.dtype} of shape {tuple(shape)}"
        raise InputError(f"{expected()}, not {found}.")
    if not np.isfinite(array).all():
        raise InputError(f"{expected()}, but it holds NaN or infinity.")
    return array
