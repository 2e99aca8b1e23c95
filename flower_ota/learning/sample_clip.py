"""`clip = auto` for samples: follow their gradients' norms, from the votes that answer a `Poll`.

A Kalman filter tracks the logarithm of the clip at which the votes cancel. While it is unsure, the
poll asks about a wide range and clips at its low end, where every gradient fills its share of the
signal. All of this uses public values and received signals only.
"""

import numpy as np

from flower_ota.privacy.statistic import Poll

_SPAN, _TAIL = 1.0, 12.0
"""The narrowest poll spans _SPAN + _TAIL·centre. Its long side lets a classifier's few mistakes
hold the clip up, when most gradients vanish."""
_LEAST_CENTRE, _MOST_CENTRE = 0.005, 0.38
"""The range of its centre: the votes cancel when about 1% to 60% of the samples are clipped."""
_CLIPPED = 2.5
"""At the centre c, the share of the samples within the span is taken to be 1 − exp(−_CLIPPED·c)."""
_FIRST_DEVIATION, _DRIFT = 6.0, 0.4
"""The standard deviations of ln(clip) at the start, and of its change in a round."""
_WIDTH = 2.5
"""How many of those a poll covers on each side."""
_LEAST_WEIGHT, _MOST_WEIGHT, _PRECISION = 0.1, 0.5, 0.02
"""The range of β, and the share of a full vote that its noise should be."""
_DEEPEST = np.log(1e4)
"""How far the clip may fall below its highest value. Gradients below that are mostly rounding."""
_RANGE = np.log(1e12)


class SampleClip:
    """The filter. Its arrays have the shape (..., 1).

    Attributes
    ----------
    state
        `level` and `doubt` are the mean and the variance of ln(clip), `peak` is the highest
        ln(clip) so far, `vote_weight` is β, and `centre` is that of the narrowest poll.
    """

    def __init__(self, first: float, shape: tuple[int, ...]) -> None:
        self._first, ones = first, np.ones((*shape, 1))
        self.state = {
            "level": np.log(first) * ones,
            "doubt": _FIRST_DEVIATION**2 * ones,
            "peak": -_RANGE * ones,
            "vote_weight": _MOST_WEIGHT * ones,
            "centre": _MOST_CENTRE * ones,
        }

    @property
    def poll(self) -> Poll:
        """The question for the next round."""
        margin = _WIDTH * np.maximum(np.sqrt(self.state["doubt"]) - _DRIFT, 0)
        margin = np.minimum(margin, self.state["level"] - self.state["peak"] + _DEEPEST)
        clip = np.exp(self.state["level"] - margin)
        weight = self.state["vote_weight"]
        odds = np.expm1(_CLIPPED * self.state["centre"]) * np.exp(_CLIPPED * margin)
        centre = np.log1p(odds) / _CLIPPED
        span = _SPAN + _TAIL * self.state["centre"] + 2 * margin
        return Poll(self._first, clip, weight, span=span, centre=centre)

    def update(
        self, vote: np.ndarray, noise: np.ndarray, most: np.ndarray, swamping: np.ndarray
    ) -> None:
        """Take in the mean `vote`, and the standard deviation of its `noise`.

        The transmitters shorten a mean signal that is longer than `most`, and with it the vote.
        `swamping` is the run's noise over the error that the finite data set has anyway. The larger
        it is, the more the bias of a low clip is worth.
        """
        old, poll = self.state, self.poll
        unanimous = np.minimum(poll.gain * poll.weight * poll.clip, most)
        excess = np.clip(vote / unanimous * poll.reach, -poll.centre, poll.span - poll.centre)
        slope = -np.expm1(-_CLIPPED * poll.centre)
        variance = (noise / unanimous * poll.reach / slope) ** 2
        kalman_gain = old["doubt"] / (old["doubt"] + variance)
        move = kalman_gain * np.clip(excess / slope, -poll.reach, poll.reach)
        # If nearly all samples lie at one end of the poll, the right clip may lie far beyond it.
        saturation = np.maximum(-excess / poll.centre, excess / (poll.span - poll.centre))
        level_variance = (1 - kalman_gain) * old["doubt"] + _DRIFT**2 + (move * saturation**2) ** 2
        peak = np.maximum(old["peak"], np.log(poll.clip))
        self.state = {
            "level": np.clip(old["level"] + move, np.maximum(peak - _DEEPEST, -_RANGE), _RANGE),
            "doubt": np.minimum(level_variance, _FIRST_DEVIATION**2),
            "peak": peak,
            "vote_weight": np.clip(noise / self._first / _PRECISION, _LEAST_WEIGHT, _MOST_WEIGHT),
            "centre": np.clip(swamping / 2, _LEAST_CENTRE, _MOST_CENTRE),
        }
