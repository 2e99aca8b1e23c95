"""The channel of a whole run: fading, path loss, and what the radios know of them."""

import hashlib
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from flower_ota.channels.estimates import mean_gain
from flower_ota.channels.level import Level
from flower_ota.channels.state import Impairments, State, Surface, rms
from flower_ota.errors import InputError
from flower_ota.randomness import Randomness, Stream

if TYPE_CHECKING:  # the guarantee holds on any channel, whatever model has drawn it
    from flower_ota.channels.fading import Fading
    from flower_ota.channels.path_loss import LargeScale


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


class Channel:
    """One draw of the channel for every round, each of which spans `span` blocks for a device.

    Parameters
    ----------
    elements, element_gain
        Those of a reflecting surface, and the RMS gain by way of one, over the direct path's. From
        a device to each element the fading is Rayleigh, new in each round and slice. From there to
        each antenna it is a line of sight with a fixed, random phase.
    keeps_phases
        Whether h stays complex with one antenna too, for a scheme to see.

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
        fading: "Fading",
        path_loss: "LargeScale",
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
        impairments: Impairments | None = None,
        elements: int = 0,
        element_gain: float = 0.0,
        keeps_phases: bool = False,
    ) -> None:
        self._fading, self._oracle, self._randomness = fading, oracle, randomness
        self._impairments, self._estimated = impairments, dict[int, np.ndarray]()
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
        in_reach = np.maximum(np.count_nonzero(self.true, axis=-2), 1)
        direct = np.sqrt(np.sum(self.true**2, axis=-2) / in_reach)
        direct = np.broadcast_to(self._path_gains, direct.shape) if unit_power else direct
        self.level: Level | None = None
        if impairments and impairments.eavesdropper:
            self.level = Level(direct, adapts=bool(elements or getattr(fading, "adapt", None)))
        self._elements, self._element_gains = elements, element_gain * direct
        self._is_complex = keeps_phases or antennas > 1 or bool(impairments or elements)
        self._csi_error = csi_error
        if elements:  # until a round's phases are set, the planners expect those of 0
            self.true = self._with_surface(self.true)
            self.typical = self._with_surface(self.typical[..., None, :])[..., 0, :]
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

        A surface has the phases 0 until `settle`. The error of an estimate is drawn by the `serial`
        number that the round's charge will have.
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
        if small.shape[-4] == 1 and not (self._axes or self._is_complex):
            gains = self.known[..., index, None, :]
            state = State(index, gains[..., None], gains)
        else:
            state = self._sliced(index, slices, small)
            state = (
                state if self._is_complex else replace(state, coefficients=state.gains[..., None])
            )
        distortion = self._distortion(index)
        if self.level and self._impairments:
            level = (
                1.0
                if self._elements
                else self.level.at(self.true[..., index, :])[..., None, :, None]
            )
            shape = (*state.gains.shape[-2:], self._impairments.eavesdropper)
            gain = self._impairments.eavesdropper_gain * level
            state = replace(state, overheard=gain * self._normal(Stream.EAVESDROPPER, index, shape))
        if distortion is not None:
            state = replace(state, true=state.heard * distortion)
        if self._impairments and (variance := self._impairments.estimate_variance) is not None:
            state = self._estimate(state, small, variance, serial)
        if not self._elements:
            return state
        ones = np.ones_like(self.error[..., index, None, :, None])
        paths = self._paths(index, state.coefficients.shape[-3:])
        surface = Surface(state, paths, ones if distortion is None else distortion, self.level)
        return surface.reflect(np.zeros(self._elements))

    def settle(self, state: State, phases: np.ndarray | None) -> State:
        """Fix a round's channel, with the `phases` that were chosen for any surface."""
        index, antennas = state.index, state.coefficients.shape[-1]
        if state.surface:
            state = state if phases is None else state.surface.reflect(phases)
            true = state.coefficients if state.true is None else state.true[..., :antennas]
            self.true[..., index, :], self.known[..., index, :] = rms(true), rms(state.coefficients)
        if self.level:
            self.level.record(self.true[..., index, :])
        return state

    def _distortion(self, index: int) -> np.ndarray | None:
        """Return each device's error of gain and phase, if it has any: (..., 1, devices, 1)."""
        factors = self.error[..., index, :]
        if phase_error := self._impairments and self._impairments.phase_error:
            uniform = self._randomness.uniform(Stream.PHASE_ERROR, index, size=factors.shape[-1])
            factors = factors * np.exp(1j * phase_error * (2 * uniform - 1))
        return factors[..., None, :, None] if phase_error or self._csi_error else None

    def _paths(self, index: int, shape: tuple[int, ...]) -> np.ndarray:
        """Draw the known path through each element: (..., slices, devices, antennas, elements)."""
        (slices, devices, antennas), randomness = shape, self._randomness
        incoming = self._normal(Stream.SURFACE, index, (slices, devices, 1, self._elements))
        angles = 2 * np.pi * randomness.uniform(Stream.SURFACE, size=antennas * self._elements)
        outgoing = np.exp(1j * angles).reshape(*randomness.shape, 1, 1, antennas, self._elements)
        gains = self._element_gains / self.error[..., index, :]
        return gains[..., None, :, None, None] * incoming * outgoing

    def _with_surface(self, gains: np.ndarray) -> np.ndarray:
        """Add the mean power of a surface at the phases 0 to RMS gains: (..., rounds, devices)."""
        if not self._elements:
            return gains
        return np.hypot(gains, np.sqrt(self._elements) * self._element_gains[..., None, :])

    def _sliced(self, index: int, slices: int, small: np.ndarray) -> State:
        small = np.moveaxis(small, -1, -3)  # (..., blocks, subcarriers, devices, antennas)
        small = small.reshape(*small.shape[:-4], -1, *small.shape[-2:])[..., :slices, :, :]
        known = small * (self._large / self.error[..., index, None, :])[..., None]
        return State(index, known + 0j, np.sqrt(np.mean(np.abs(known) ** 2, axis=-1)))

    def _estimate(
        self, state: State, small: np.ndarray, variance: np.ndarray, serial: int
    ) -> State:
        """Put an estimate in the place of the server's known channel."""
        index, slices = state.index, state.gains.shape[-2]
        deviation = (np.sqrt(variance) / self._large)[..., None, None]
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
        powers = self._fading.predict(now / self.error[..., index, :], lags)
        return self._with_surface(self._large * np.sqrt(powers))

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
