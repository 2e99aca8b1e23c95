"""Tell a scheme about a round, one trial at a time, and keep the server's copies of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flower_ota.channels.state import State
from flower_ota.errors import InputError
from flower_ota.radio.encoders import Trial, copy_of
from flower_ota.radio.scheme import RoundInfo, Transceiver

_PREFIX = "scheme/"
DESIGN, ENCODE, DECODE = range(3)


class ServerSchemes:
    """The server's scheme and its `state`, for each trial. A single run uses the given object."""

    def __init__(self, scheme: Any, trials: tuple[int, ...]) -> None:
        self.objects = {trial: copy_of(scheme) if trial else scheme for trial in np.ndindex(trials)}
        self.states: dict[Trial, dict[str, np.ndarray]] = {trial: {} for trial in self.objects}

    def check_state(self, trial: Trial, method: str) -> None:
        """Make arrays of all that `method` has left in the state, for a checkpoint to hold."""
        state = self.states[trial]
        for name, value in list(state.items()):
            try:
                array = np.asarray(value)
            except (TypeError, ValueError, RuntimeError):
                array = np.array(None)
            if type(name) is not str or array.dtype.kind not in "biufc":
                raise InputError(
                    f"scheme: {method} has stored {value!r:.40} under {name!r} in info.state. That "
                    "takes arrays of numbers under text names."
                )
            state[name] = array

    @property
    def state(self) -> dict[str, np.ndarray]:
        """A single run's state, under its names in a checkpoint."""
        return {_PREFIX + name: value for name, value in self.states.get((), {}).items()}

    def restore(self, stored: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Take the scheme's arrays out of an earlier state, and return the rest of it."""
        own = {name for name in stored if name.startswith(_PREFIX)}
        for state in self.states.values():
            state |= {name.removeprefix(_PREFIX): stored[name].copy() for name in sorted(own)}
        return {name: value for name, value in stored.items() if name not in own}


@dataclass(frozen=True)
class Briefing:
    """The facts of a `RoundInfo`, with a leading axis for each of the trials'.

    Attributes
    ----------
    price
        Returns the cost of a transceiver in one trial.
    entropy
        Each trial's seed for this round: (..., 2).
    """

    round: int
    rounds: int
    sizes: np.ndarray
    dimension: int
    clip: np.ndarray
    bound: np.ndarray
    noise_power: float
    channel: State
    max_gain: np.ndarray
    allowance: np.ndarray
    remaining: np.ndarray
    price: Callable[[Trial, Transceiver], np.ndarray]
    entropy: np.ndarray

    def info(
        self,
        method: int,
        trial: Trial,
        state: dict[str, np.ndarray],
        transceiver: Transceiver | None = None,
        device: int | None = None,
    ) -> RoundInfo:
        """Return what one call of a method gets. It shares no array with us, but for `state`."""
        surface = self.channel.surface
        h = (surface.direct if surface else self.channel).coefficients[trial]
        return RoundInfo(
            round=self.round,
            rounds=self.rounds,
            sizes=self.sizes.copy(),
            dimension=self.dimension,
            clip=float(self.clip[trial]),
            bound=float(self.bound[trial]),
            noise_power=self.noise_power,
            h=h.copy(),
            surface=surface.paths[trial].copy() if surface else np.zeros((*h.shape, 0), complex),
            max_gain=self.max_gain[trial].copy(),
            allowance=self.allowance[trial].copy(),
            remaining=self.remaining[trial].copy(),
            price=lambda design: self.price(trial, design),  # a new object for each call
            state=state,
            device=device,
            transceiver=transceiver,
            entropy=(*self.entropy[trial].tolist(), method, device or 0),
        )
