"""`power-limit = run`: each device spreads the energy of all its blocks over the run."""

import numpy as np

from flower_ota.radio.parameters import ratio

_DEEPEST = 3.0
"""Fades are inverted down to a power gain of 1/(_DEEPEST·√T) of the mean, in a run of T rounds."""


class EnergyBudget:
    """Gives each block the energy that keeps a device's arrival equally strong in all rounds.

    A slice's *demand* is the energy that this takes, relative to a slice at the device's mean gain.
    What later rounds will demand is learned from all devices' past ones, so truncation, sampling
    and beams need no model. A block counts at the most that it may send, which is public: a
    balance that followed the true ‖x‖² would carry private data from round to round.

    Parameters
    ----------
    energy
        Each device's energy for the whole run, in units of N0.
    training, participation
        What a device's training symbols take of it in a round, and the chance that it has a turn.
        That much is set aside for each round to come.

    Attributes
    ----------
    totals
        For each device, the `energy_counted` so far and the summed `energy_demand`.
    """

    def __init__(
        self,
        energy: np.ndarray,
        rounds: int,
        shape: tuple[int, ...],
        training: np.ndarray | float = 0.0,
        participation: float = 1.0,
    ) -> None:
        self._energy, self._rounds = energy, rounds
        self._training, self._participation = training, participation
        self.totals = {key: np.zeros(shape) for key in ("energy_counted", "energy_demand")}

    def even_share(self, step: int) -> np.ndarray:
        """Return what is left for each round from `step` on, counted from 0: (..., 1, devices)."""
        return self._left(self._rounds - step) / (self._rounds - step)

    def demand(self, fading: np.ndarray, dominance: np.ndarray | None = None) -> np.ndarray:
        """Return the demand of gains that are `fading` times the typical ones: 1/fading².

        The deepest fades would use up too much, and count as shallower. As far as noise has
        `dominance`, of shape (..., 1), only a signal's direction arrives anyway. Energy then does
        more in a good block than in a fade, and the demand goes over to `fading` itself.
        """
        floor = 1 / (_DEEPEST * np.sqrt(self._rounds))
        exponent = -1.0 if dominance is None else 1.5 * dominance[..., None] - 1
        return np.maximum(fading**2, floor) ** exponent

    def allow(self, step: int, demand: np.ndarray) -> np.ndarray:
        """Return the limit on ‖x‖² for each slice, given its `demand`: (..., slices, devices)."""
        now = demand.sum(axis=-2, keepdims=True)
        self.totals["energy_demand"] += now[..., 0, :]
        usual = self.totals["energy_demand"].mean(axis=-1)[..., None, None] / (step + 1)
        later = self._rounds - step - 1
        return self._left(later) * ratio(demand, now + later * usual)

    def count(self, limits: np.ndarray) -> None:
        """Take a round's limits on ‖x‖², of shape (..., slices, devices), off the balance."""
        self.totals["energy_counted"] += limits.sum(axis=-2)

    @property
    def can_train(self) -> np.ndarray:
        """Whether each device has the energy for one more round's training symbols."""
        return self._left(0)[..., 0, :] >= self._training

    def _left(self, trainings: int) -> np.ndarray:
        """Return the balance, less the training of so many rounds: (..., 1, devices)."""
        set_aside = trainings * self._participation * self._training
        return np.maximum(self._energy - self.totals["energy_counted"] - set_aside, 0)[..., None, :]
