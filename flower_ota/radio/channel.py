"""The channel of a whole run: fading, path loss, and what the radios know of them."""

import hashlib
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.errors import InputError
from flower_ota.radio.estimates import mean_gain
from flower_ota.radio.fading import Fading
from flower_ota.radio.level import Level
from flower_ota.randomness import Randomness, Stream


class LargeScale(Protocol):
    """The part of the gain that is fixed for a run."""

    def draw(self, randomness: Randomness, devices: int) -> np.ndarray:
        """Return the amplitude factors, broadcastable to (..., devices)."""


@dataclass(frozen=True)
class PathLoss:
    """Large-scale loss: the power gain is (distance/reference)^−exponent, times shadowing.

    Devices stand at `distances`, or uniformly in a disc of `cell_radius` and at least 1 m from its
    centre, or else at the reference distance. Shadowing is log-normal and fixed for a run.
    """

    distances: ArrayLike | None = None
    cell_radius: float | None = None
    reference: float = 100.0
    exponent: float = 3.0
    shadowing_db: float = 0.0

    def place(self, randomness: Randomness, devices: int) -> np.ndarray:
        """Return the distances in metres, broadcastable to (..., devices)."""
        if self.cell_radius is None:
            return np.asarray(self.reference if self.distances is None else self.distances)
        area = randomness.uniform(Stream.PLACEMENT, size=devices)
        return np.maximum(self.cell_radius * np.sqrt(area), 1.0)

    def draw(self, randomness: Randomness, devices: int) -> np.ndarray:
        distances = self.place(randomness, devices)
        factor = (distances / self.reference) ** (-self.exponent / 2) * np.ones(devices)
        if self.shadowing_db:
            shadow = self.shadowing_db * randomness.normal(Stream.SHADOWING, size=devices)
            factor = factor * 10 ** (shadow / 20)
        return factor


@dataclass(frozen=True)
class Public:
    """What a fading model's `adapt` may go by. Arrays have the shape (..., devices).

    Attributes
    ----------
    round, rounds
        This round, from 1, and the number of rounds in the run.
    sizes, remaining
        Each device's number of samples, and what is left of its budget.
    path_gains
        The amplitude factors of path loss and shadowing, which multiply what `adapt` returns.
    randomness
        As in `draw`.
    """

    round: int
    rounds: int
    sizes: np.ndarray
    remaining: np.ndarray
    path_gains: np.ndarray
    randomness: Randomness


@dataclass(frozen=True)
class Adversities:
    """What makes a radio less than perfect, and who else listens to it.

    Attributes
    ----------
    estimate_variance
        E|ĥ − h|² at each antenna on each slice, for all devices or for each. None is a known h.
    phase_error
        φ in radians. Each round, a device's phase is off by an angle that is uniform within ±φ.
    eavesdropper, eavesdropper_gain
        Its antennas, and its RMS gain over each device's `Level` at the server. Its fading is
        Rayleigh, and independent between rounds, slices and antennas.
    """

    estimate_variance: np.ndarray | None = None
    phase_error: float = 0.0
    eavesdropper: int = 0
    eavesdropper_gain: float = 1.0


@dataclass(frozen=True)
class State:
    """The channel in one round, as the radios know it.

    Attributes
    ----------
    coefficients
        h, of shape (..., slices, devices, antennas). With one antenna the devices undo the phase,
        so it is real, unless there are `Adversities`.
    gains
        The RMS of |h| over the antennas: (..., slices, devices).
    overheard
        h at an eavesdropper's antennas, if there is one.
    true
        What acts on the signals in place of `heard`, if the estimates or the phases are off.
    shrinkage
        The mean factor with which a signal arrives after inverting an estimate: (..., 1, devices).
    """

    index: int
    coefficients: np.ndarray
    gains: np.ndarray
    overheard: np.ndarray | None = None
    true: np.ndarray | None = None
    shrinkage: np.ndarray | None = None

    @property
    def heard(self) -> np.ndarray:
        """h at the server's antennas, and then at the eavesdropper's."""
        if self.overheard is None:
            return self.coefficients
        return np.concatenate([self.coefficients, self.overheard], axis=-1)


class Channel:
    """One draw of the channel for every round, each of which spans `span` blocks for a device.

    Attributes
    ----------
    true, known
        The RMS gains over antennas and slices that act on the signal, and the estimates that power
        control uses, both of shape (..., rounds, devices).
    error
        true/known, uniform within 1 ± `csi_error`, and the same on all antennas and slices.
    blocks
        The number, from 0, of each block in which a device sends: (rounds × span, devices).
    typical
        The RMS gain over the fading, for the planners: (..., devices). It is that of the path loss
        if the model has `unit_power`, E[h²] = 1, or if they are to `assume_unit_power`. Else it is
        measured over the run.
    level
        What the eavesdropper's gain is stated against, if there is one.
    """

    def __init__(
        self,
        fading: Fading,
        path_loss: LargeScale,
        randomness: Randomness,
        *,
        rounds: int,
        devices: int,
        shared: bool,
        csi_error: float = 0.0,
        oracle: bool = False,
        antennas: int = 1,
        subcarriers: int = 1,
        span: int = 1,
        unit_power: bool = True,
        assume_unit_power: bool = False,
        adversities: Adversities | None = None,
    ) -> None:
        self._fading, self._oracle, self._randomness = fading, oracle, randomness
        self._adversities, self._estimated = adversities, dict[int, np.ndarray]()
        self._shrinkage: np.ndarray | None = None
        self._stride = span * (1 if shared else devices)
        rows = (self._stride * np.arange(rounds)[:, None] + np.arange(span)).reshape(-1, 1)
        blocks = rows + (np.zeros(devices, int) if shared else span * np.arange(devices))
        self.blocks = blocks
        self._axes = () if antennas == subcarriers == 1 else (antennas, subcarriers)
        keywords = dict(zip(("antennas", "subcarriers"), self._axes, strict=False))
        drawn = self._checked(fading.draw(randomness, blocks, **keywords), blocks.shape, "draw")
        self._small = drawn.reshape(*randomness.shape, rounds, span, devices, antennas, subcarriers)
        self._path_gains = path_loss.draw(randomness, devices)
        self._large = self._path_gains[..., None, :]
        self.true = self._large * _rms(self._small)
        self.typical = self._path_gains
        if not (unit_power or assume_unit_power):
            self.typical = np.sqrt(np.mean(self.true**2, axis=-2))
        self.level: Level | None = None
        if adversities and adversities.eavesdropper:
            known = self._path_gains if unit_power else None
            self.level = Level(self.true, known, adapts=bool(getattr(fading, "adapt", None)))
        self.error = np.broadcast_to(1.0, self.true.shape)
        if csi_error:
            draws = [randomness.uniform(Stream.CSI_ERROR, t, size=devices) for t in range(rounds)]
            self.error = 1 + csi_error * (2 * np.stack(draws, axis=-2) - 1)
        self.known = self.true / self.error

    @property
    def digest(self) -> str:
        """Names the fading and the path loss as they were drawn. Single precision is compared."""
        found = hashlib.sha256()
        for values in (self._small, self._path_gains):
            with np.errstate(over="ignore"):
                found.update(np.ascontiguousarray(values, np.complex64).data)
        return found.hexdigest()[:32]

    def state(
        self, index: int, slices: int, sizes: np.ndarray, remaining: np.ndarray, serial: int = 1
    ) -> State:
        """Return the first `slices` slices of round `index`, after the model has adapted them.

        The error of an estimate is drawn by the `serial` number that the round's charge will have.
        """
        small = self._small[..., index, :, :, :, :]
        if adapt := getattr(self._fading, "adapt", None):
            rounds, shape = self.true.shape[-2], small.shape
            public = Public(
                index + 1,
                rounds,
                sizes.copy(),
                remaining,
                self._path_gains.copy(),
                self._randomness,
            )
            adapted = adapt(small.reshape(*shape[:-2], *self._axes).copy(), public)
            small = self._checked(adapted, shape[-4:-2], "adapt").reshape(shape)
            self.true[..., index, :] = self._path_gains * _rms(small)
            self.known[..., index, :] = self.true[..., index, :] / self.error[..., index, :]
        if self._adversities:
            return self._adverse_state(self._adversities, index, slices, small, serial)
        if small.shape[-4] == 1 and not self._axes:
            gains = self.known[..., index, None, :]
            return State(index, gains[..., None], gains)
        state = self._sliced(index, slices, small)
        if small.shape[-2] == 1:
            return replace(state, coefficients=state.gains[..., None])
        return state

    def _sliced(self, index: int, slices: int, small: np.ndarray) -> State:
        small = np.moveaxis(small, -1, -3)  # (..., blocks, subcarriers, devices, antennas)
        small = small.reshape(*small.shape[:-4], -1, *small.shape[-2:])[..., :slices, :, :]
        known = small * (self._large / self.error[..., index, None, :])[..., None]
        return State(index, known + 0j, np.sqrt(np.mean(np.abs(known) ** 2, axis=-1)))

    def _adverse_state(
        self, adverse: Adversities, index: int, slices: int, small: np.ndarray, serial: int
    ) -> State:
        """Add the eavesdropper, and then part what is known from what is true."""
        state, devices = self._sliced(index, slices, small), small.shape[-3]
        if self.level:
            shape = (state.gains.shape[-2], devices, adverse.eavesdropper)
            level = self.level.next(self.true[..., index, :])
            gain = adverse.eavesdropper_gain * level[..., None, :, None]
            state = replace(state, overheard=gain * self._normal(Stream.EAVESDROPPER, index, shape))
        if adverse.phase_error:
            uniform = self._randomness.uniform(Stream.PHASE_ERROR, index, size=devices)
            turns = np.exp(1j * adverse.phase_error * (2 * uniform - 1))
            state = replace(state, true=state.heard * turns[..., None, :, None])
        if adverse.estimate_variance is None:
            return state
        deviation = (np.sqrt(adverse.estimate_variance) / self._large)[..., None, None]
        in_reach = small.any(axis=-2, keepdims=True)  # in a trace's gap, no training is heard
        errors = (
            in_reach * deviation * self._normal(Stream.ESTIMATE_ERROR, serial, small.shape[-4:])
        )
        self._estimated = {index: small + errors}
        self.known[..., index, :] = self._path_gains * _rms(small + errors)
        true = state.heard if state.true is None else state.true
        estimated = self._sliced(index, slices, small + errors)
        if self._shrinkage is None or hasattr(self._fading, "adapt"):
            drawn = small[..., None, :, :, :, :] if hasattr(self._fading, "adapt") else self._small
            blocks = np.moveaxis(drawn, -1, -4).reshape(*small.shape[:-4], -1, *small.shape[-3:-1])
            self._shrinkage = mean_gain(blocks, deviation[..., 0, :, 0, 0] ** 2)[..., None, :]
        return replace(estimated, overheard=state.overheard, true=true, shrinkage=self._shrinkage)

    def _normal(self, stream: Stream, index: int, shape: tuple[int, ...]) -> np.ndarray:
        """Draw CN(0, 1), of shape (..., *shape)."""
        parts = self._randomness.normal(stream, index, size=2 * int(np.prod(shape)))
        return parts.view(complex).reshape(*self._randomness.shape, *shape) / np.sqrt(2)

    def forecast(self, index: int) -> np.ndarray:
        """Predict the RMS gains after round `index`: broadcastable to (..., n, devices).

        The last of the n rows holds for all rounds after it.
        """
        later = self.known[..., index + 1 :, :]
        if self._oracle or not later.shape[-2]:
            return later
        changing = getattr(self._fading, "memory", np.inf) / self._stride + 1
        lags = self._stride * np.arange(1, int(min(later.shape[-2], changing)) + 1)
        small = self._estimated.get(index, self._small[..., index, :, :, :, :])
        now = small[..., 0, :, 0, 0] if small.shape[-4] == 1 and not self._axes else _rms(small)
        return self._large * np.sqrt(self._fading.predict(now / self.error[..., index, :], lags))

    def _checked(self, found: ArrayLike, rows: tuple[int, ...], method: str) -> np.ndarray:
        values, shape = np.asarray(found), (*self._randomness.shape, *rows, *self._axes)
        if (
            values.shape != shape
            or values.dtype.kind not in "biufc"
            or not np.isfinite(values).all()
        ):
            raise InputError(f"fading: {method}() has to return finite values of shape {shape}.")
        return values


def _rms(small: np.ndarray) -> np.ndarray:
    """Reduce (..., blocks, devices, antennas, subcarriers) to (..., devices)."""
    if small.shape[-4] == small.shape[-2] == small.shape[-1] == 1:
        return np.abs(small[..., 0, :, 0, 0])
    return np.sqrt(np.mean(np.abs(small) ** 2, axis=(-4, -2, -1)))
