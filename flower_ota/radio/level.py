"""The mean gain at the server, which `eavesdropper-db` is measured from."""

import numpy as np


class Level:
    """Each device's mean power gain at the server, against which the eavesdropper's is stated.

    It is that of the channel which really acts, over the rounds in which the device is in reach.
    A channel that adapts is known only up to the present round. Its level is the mean so far,
    raised where need be so that the levels of all rounds so far add up to at least the real power
    gains. However late a channel grows louder, the eavesdropper's then does too.

    Attributes
    ----------
    totals
        What it remembers of an adapting channel, for a checkpoint: (..., devices) each.
    """

    def __init__(self, drawn: np.ndarray, known: np.ndarray | None, adapts: bool) -> None:
        """Take the RMS gains of all rounds as `drawn`, and their RMS where it is `known`."""
        in_reach = np.maximum(np.count_nonzero(drawn, axis=-2), 1)
        self._fixed = np.sqrt(np.sum(drawn**2, axis=-2) / in_reach) if known is None else known
        names = ("rounds_in_reach", "adapted_power", "stated_power") if adapts else ()
        self.totals = {name: np.zeros(in_reach.shape) for name in names}

    def next(self, gains: np.ndarray) -> np.ndarray:
        """Return the level of the coming round as an RMS gain, given that round's RMS `gains`."""
        if not self.totals:
            return self._fixed
        rounds, adapted, stated = self.totals.values()
        rounds += gains > 0
        adapted += gains**2
        level = (gains > 0) * np.maximum(adapted / np.maximum(rounds, 1), adapted - stated)
        stated += level
        return np.sqrt(level)
