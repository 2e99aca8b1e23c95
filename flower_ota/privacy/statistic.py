"""The private statistics that a round can release, each with its bound."""

from dataclasses import dataclass
from typing import Any

import numpy as np

VOTES = "flower-ota-votes"
"""The name of the votes among a device's sums. They are the last entries of its signal."""
TURN = 32.0
"""The survey of the inputs maps so long a range of ln(size) onto one turn of a circle."""


@dataclass(frozen=True)
class Poll:
    """A round's public question. Each field is a number, or an array with one for each trial.

    A sample with the gradient g adds `gain` · (g · min(1, clip/‖g‖), vote) to its device's sum. For
    any positive fields, the vote is at most β · clip in size, so the whole has a norm of at most γ.
    The radio and the ledger therefore see a fixed clip γ, however `clip` moves.

    Attributes
    ----------
    length, clip, weight
        γ, this round's clip, and β.
    span, centre
        The vote is in proportion to ln(‖g‖/clip), held between 0 and `span`, less `centre`.
    input_scale
        The gradient of the first layer's weights is divided by this, before all else.

    Examples
    --------
    >>> poll = Poll(length=1, clip=4, weight=0.75, span=2, centre=1)
    >>> (poll.gain * (poll.votes(np.array([1, np.exp(-1), 1e-9])) - poll.offset)).round(9)
    array([-0.6,  0. ,  0.6])
    """

    length: Any
    clip: Any
    weight: Any
    span: Any
    centre: Any
    input_scale: Any = 1.0

    @property
    def fields(self) -> dict[str, float]:
        """What a request has to hold of one trial's poll, beside γ."""
        return {name: np.asarray(x).item() for name, x in vars(self).items() if name != "length"}

    @property
    def gain(self) -> Any:
        """The factor that turns a clipped gradient and its vote into a norm of at most γ."""
        return self.length / (self.clip * np.hypot(1, self.weight))

    @property
    def reach(self) -> Any:
        """The largest distance from `centre` to a point between 0 and `span`."""
        return np.maximum(self.centre, self.span - self.centre)

    @property
    def offset(self) -> Any:
        """What every sample takes off its vote, so that the votes cancel when the clip is right."""
        return self.weight * self.clip * self.centre / self.reach

    def votes(self, shrinks: np.ndarray) -> np.ndarray:
        """Return the votes, before their `offset`, given each sample's min(1, clip/‖g‖).

        A factor of 0 stands for a sample that adds nothing.
        """
        excess = -np.log(np.where(shrinks > 0, shrinks, 1))
        return self.weight * self.clip * np.clip(excess, 0, self.span) / self.reach


@dataclass(frozen=True)
class Statistic:
    """What a round asks of each sample, and what one sample can therefore give away.

    Gradients, the votes on the clip, the survey of the inputs' size and the inputs' mean are all
    sums of one bounded vector for each sample. The devices' request and the gate's price are made
    from the same object, so they cannot disagree.

    Attributes
    ----------
    bound, rate
        The largest norm of one sample's vector, and the chance that a sample takes part.
    extra
        How many entries follow those of the gradient. They hold the votes that answer the `poll`.
        Without a poll they hold the survey, and the gradient's entries are 0.
    is_mean
        Whether the vector is the sample's input at length 1, in place of all that.
    """

    bound: float
    rate: float = 1.0
    extra: int = 0
    poll: Poll | None = None
    is_mean: bool = False
