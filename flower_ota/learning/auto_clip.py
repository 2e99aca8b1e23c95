"""`clip = auto`: follow the median norm of the updates, from votes that come over the air.

Each device sends one more entry: whether its update is longer or shorter than a public threshold.
The mean vote is noisy, so the server keeps a belief about the median and does not just chase it.
"""

import numpy as np

from flower_ota.radio.parameters import TransmitParameters, ratio
from flower_ota.radio.receiver import Estimate

_STEP = 0.05
_LOG_NORMS = np.arange(-14, 14 + _STEP / 2, _STEP)  # around the initial clip
_SPREAD = 0.4
"""How far the devices' norms are taken to lie apart, in the logarithm."""
_DRIFT = 0.1
"""How far their median is taken to move in a round."""
_MISFIT = 0.3
"""The error of the vote that is put down to those two guesses."""
_SLACK = 1.5
"""By how much a clip may turn out too large before its round's step is shortened."""


class AutoClip:
    """The clip and the voting threshold, both of shape (..., 1, 1), and the belief behind them."""

    def __init__(self, start: float, rounds: int, shape: tuple[int, ...]) -> None:
        self._start, self._rounds = start, rounds
        first = np.full((*shape, 1, 1), start)
        prior = 1 / (1 + (_LOG_NORMS / 3) ** 2)
        self.state = {"clip": first, "threshold": first, "belief": np.ones_like(first) * prior}

    def update(self, found: Estimate, tx: TransmitParameters, noise: np.ndarray) -> np.ndarray:
        """Count the votes, and return the share of this round's step to take: (..., 1).

        `noise` is the norm of the round's noise, in clips. Where it is large, the best clip lies
        below the median, since the noise grows with the clip and stays in the model. For the same
        reason a round whose threshold may have been too high takes a shorter step.
        """
        from scipy.ndimage import gaussian_filter1d  # slow to import

        old, both = self.state, (-2, -1)
        unanimous = tx.norm_weight * old["clip"] * tx.samples.sum(axis=both, keepdims=True)
        unanimous /= np.sqrt(tx.entries.slices)
        vote = np.clip(ratio(found.norm_readings.sum(axis=both, keepdims=True), unanimous), -9, 9)
        variance = ratio(tx.variance.sum(axis=both, keepdims=True), unanimous**2) + _MISFIT**2
        expected = np.tanh((_LOG_NORMS - np.log(old["threshold"] / self._start)) / _SPREAD)
        posterior = old["belief"] * np.exp(-((vote - expected) ** 2) / (2 * variance)) + 1e-300
        posterior /= posterior.sum(axis=-1, keepdims=True)
        threshold, cautious = self._quantile(posterior, 0.5), self._quantile(posterior, 0.2)
        new = {
            "clip": threshold / (1 + noise[..., None] / np.sqrt(self._rounds)),
            "threshold": threshold,
            "belief": gaussian_filter1d(posterior, _DRIFT / _STEP) + 1e-4 / len(_LOG_NORMS),
        }
        self.state = {key: np.where(unanimous > 0, new[key], old[key]) for key in new}
        tolerable = _SLACK * new["clip"] * cautious / threshold
        return np.minimum(tolerable / old["clip"], 1)[..., 0]

    def _quantile(self, posterior: np.ndarray, level: float) -> np.ndarray:
        place = (posterior.cumsum(axis=-1) < level).sum(axis=-1, keepdims=True)
        return self._start * np.exp(_LOG_NORMS[place])
