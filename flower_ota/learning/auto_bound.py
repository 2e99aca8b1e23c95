"""`gradient-bound = auto`: choose G for the best model, and not as a bound on the gradients.

At full power, the noise of the mean gradient has the norm ν·G, where ν depends on the radio alone.
A G below the gradients' norm only shortens them, and each device then sends its direction as loudly
as it can. So G should lie above the norms where ν is small, and sets the length of the step where
ν is large. All of this uses public values and received signals only.

Each of S slices is shrunk to G/√S on its own. One G suits them all because their `Entries` are
mixed. Otherwise a gradient in a few slices would be shrunk there while the norm channels read
low, and G would fall from round to round.
"""

import numpy as np

from flower_ota.radio.parameters import TransmitParameters, ratio
from flower_ota.radio.receiver import Estimate
from flower_ota.settings import Method

LEAST = 1e-5
"""The smallest G, in clips."""
_MOST_NOISE = {"sgd": 0.2, "adam": 0.1}
"""The largest ν·G, in clips. The noise-aware step would take back what a larger G adds."""
_CAUTION, _QUIET = 10.0, 0.03
"""G starts at the clip over 1 + _CAUTION·√ν, or nearer the clip where ν is below _QUIET."""
_MEMORY = 0.7
"""The weight of earlier rounds in the running geometric mean of ν."""
_ROOM, _MOST_MARGIN = 0.05, 4.0
"""G aims at 1 + _ROOM/√ν times the norm, and at most at _MOST_MARGIN times."""
_TRUSTED_READING = 0.5
"""The error of the norm readings, as a fraction of G, at which they count half."""
_DOMINANT_NOISE = 0.2
"""The ν from which noise matters more than shortened gradients do."""
_STEERING_RATE = 0.8
"""The change in ln G when two successive gradients point the same way."""
_VETO = 2.0
"""Where noise dominates, an agreement of 1/_VETO keeps the norm readings from lowering G."""


class AutoBound:
    """One G for all devices. Arrays have the shape (..., 1).

    Attributes
    ----------
    state
        `bound` is G before its ceiling, `noisiness` is the usual ν or 0 before the first plan, and
        `previous` holds the last received value of each entry of the gradient.
    """

    def __init__(self, method: Method, rounds: int, shape: tuple[int, ...]) -> None:
        self._clip, self._rounds = method.first_clip, rounds
        self._most_noise = _MOST_NOISE[method.optimizer]
        zeros = np.zeros((*shape, 1))
        self.state = {"bound": zeros + self._clip, "noisiness": zeros, "previous": zeros}

    @property
    def bound(self) -> np.ndarray:
        """G for the next round."""
        return np.clip(self.state["bound"], LEAST * self._clip, self.ceiling)

    @property
    def ceiling(self) -> np.ndarray:
        """The largest G: the clip, or less where a round's noise would then be too large."""
        shortened = 1 / np.hypot(1, self.state["noisiness"] / self._most_noise)
        return self._clip * np.maximum(shortened, LEAST)

    @property
    def dominance(self) -> np.ndarray:
        """How far noise dominates, from 0 to 1. Towards 1, G sets the step and bounds nothing."""
        squared = self.state["noisiness"] ** 2
        return squared / (squared + _DOMINANT_NOISE**2)

    def note(self, noisiness: np.ndarray) -> None:
        """Take in a round's ν, which is 0 if nobody could send. The first sets the first G."""
        usual, bound = self.state["noisiness"], self.state["bound"]
        is_first = (usual == 0) & (noisiness > 0)
        smoothed = np.where(is_first, noisiness, usual**_MEMORY * noisiness ** (1 - _MEMORY))
        first = self._clip / (1 + _CAUTION * noisiness**1.5 / (noisiness + _QUIET))
        self.state = self.state | {
            "noisiness": np.where(noisiness > 0, smoothed, usual),
            "bound": np.where(is_first, first, bound),
        }

    def update(self, index: int, found: Estimate, tx: TransmitParameters) -> None:
        """Move G after step `index`, from 0.

        Successive gradients agree if the steps are too short, and oppose each other if they are
        too long. No later round averages the last rounds' noise out, so there G falls regardless.
        """
        gradient, was_sent = found.mean, found.mean != 0
        before = self.state["previous"] * was_sent
        latest = np.where(was_sent, gradient, self.state["previous"])
        squared_norm = dot(gradient, gradient)
        agreement = ratio(dot(before, gradient), np.sqrt(dot(before, before) * squared_norm))
        rounds_left = max(self._rounds - 1 - index, 1)
        steering = np.exp(_STEERING_RATE * self.dominance * (agreement - 1 / rounds_left))

        # Readings are noisy, and read low where some signals are shrunk and others are short. So
        # they do not lower G while the steps are too short already.
        following = self._towards_the_norm(found, tx)
        credit = np.clip(1 - _VETO * self.dominance * agreement, 0, 1)
        following = np.where(following < 1, following**credit, following)

        # Where entries take turns, a turn counts by its share of the gradient's energy.
        seen = ratio(squared_norm, dot(latest, latest))
        factor = (following * steering) ** seen
        heard = tx.samples.sum(axis=(-2, -1))[..., None] > 0
        bound = np.where(heard, self.bound * factor, self.state["bound"])
        self.state = self.state | {"bound": bound, "previous": latest}

    def _towards_the_norm(self, found: Estimate, tx: TransmitParameters) -> np.ndarray:
        """Return the factor that moves G towards the measured norm, as far as that is certain."""
        bound, blocks = self.bound, (-2, -1)
        # What a block's norm channel reads if its devices' mean gradients have the norm 1.
        response = tx.norm_weight * tx.samples / np.sqrt(tx.entries.slices)
        weights = ratio(response, tx.variance)
        precision = np.sum(weights * response, axis=blocks)[..., None]
        norm = ratio(np.sum(weights * found.norm_readings, axis=blocks)[..., None], precision)

        margin = np.minimum(1 + ratio(_ROOM, np.sqrt(self.state["noisiness"])), _MOST_MARGIN)
        wanted = margin * norm / bound
        squared_error = ratio(margin**2, precision * bound**2)
        kalman_gain = 1 / (1 + squared_error / _TRUSTED_READING**2)
        return np.clip(1 + kalman_gain * (wanted - 1), 0.2, 2 * margin)


def dot(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Multiply along the last axis without BLAS, whose threads would compete with torch's."""
    return np.einsum("...i,...i->...", one, other)[..., None]
