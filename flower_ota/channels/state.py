"""The channel of one round, as the radios know it and as it acts."""

from dataclasses import dataclass, replace

import numpy as np

from flower_ota.channels.level import Level


@dataclass(frozen=True)
class Impairments:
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
        so it is real, unless there are `Impairments`, a surface or a scheme.
    gains
        The RMS of |h| over the antennas: (..., slices, devices).
    overheard
        h at an eavesdropper's antennas, if there is one.
    true
        What acts on the signals in place of `heard`, if the gains, the estimates or the phases
        are off.
    shrinkage
        The mean factor with which a signal arrives after inverting an estimate: (..., 1, devices).
    surface
        The reflecting surface, if there is one. The other attributes include its reflections.
    """

    index: int
    coefficients: np.ndarray
    gains: np.ndarray
    overheard: np.ndarray | None = None
    true: np.ndarray | None = None
    shrinkage: np.ndarray | None = None
    surface: "Surface | None" = None

    @property
    def heard(self) -> np.ndarray:
        """h at the server's antennas, and then at the eavesdropper's."""
        if self.overheard is None:
            return self.coefficients
        return np.concatenate([self.coefficients, self.overheard], axis=-1)

    def at(self, trial: tuple[int, ...]) -> "State":
        """Return the channel of one trial."""
        arrays = {name: x[trial] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays)


@dataclass(frozen=True)
class Surface:
    """A reflecting surface in one round, before its phases are set.

    Attributes
    ----------
    direct
        The channel without the surface. The eavesdropper's part of it is at a `level` of 1.
    paths
        What each element adds to the known h at a phase of 0: (..., slices, devices, antennas,
        elements).
    distortion
        The factor by which a device's true paths differ from the known ones: (..., 1, devices, 1).
    """

    direct: State
    paths: np.ndarray
    distortion: np.ndarray
    level: Level | None

    def reflect(self, phases: np.ndarray, trial: tuple[int, ...] = ()) -> State:
        """Return the whole channel at these phases (..., elements), for all trials or for one."""
        direct, antennas = self.direct.at(trial), self.paths.shape[-2]
        reflected = (self.paths[trial] @ np.exp(1j * phases)[..., None, None, :, None])[..., 0]
        known, overheard = direct.coefficients + reflected, direct.overheard
        true = (direct.heard if direct.true is None else direct.true).copy()
        true[..., :antennas] += reflected * self.distortion[trial]
        if self.level and overheard is not None:  # it is stated against the channel that acts
            level = self.level.at(rms(true[..., :antennas]), trial)[..., None, :, None]
            overheard = overheard * level
            true[..., antennas:] *= level
        return replace(
            direct,
            coefficients=known,
            gains=np.sqrt(np.mean(np.abs(known) ** 2, axis=-1)),
            overheard=overheard,
            true=None if direct.true is None else true,
            surface=self,
        )


def rms(channel: np.ndarray) -> np.ndarray:
    """Reduce (..., slices, devices, antennas) to each device's RMS gain."""
    return np.sqrt(np.mean(np.abs(channel) ** 2, axis=(-3, -1)))
