"""The mean gain at the server, which `eavesdropper-db` is measured from."""

import numpy as np


class Level:
    """Each device's mean power gain at the server, against which the eavesdropper's is stated.

    It is that of the channel which really acts, over the rounds in which the device is in reach.
    A channel that adapts, or has a surface, is known only up to the present round. Its level is the
    mean so far, raised where need be so that the levels of all rounds so far add up to at least the
    real power gains. However late a channel grows louder, the eavesdropper's then does too.

    Attributes
    ----------
    totals
        What it remembers of an adapting channel, for a checkpoint: (..., devices) each.
    """

    def __init__(self, fixed: np.ndarray, adapts: bool) -> None:
        """Take the RMS gain of the channel as it was drawn: (..., devices)."""
        self._fixed = fixed
        names = ("rounds_in_reach", "adapted_power", "stated_power") if adapts else ()
        self.totals = {name: np.zeros(fixed.shape) for name in names}

    def at(self, gains: np.ndarray, trial: tuple[int, ...] = ()) -> np.ndarray:
        """Return the coming round's level as an RMS gain, were these its RMS `gains`."""
        if not self.totals:
            return self._fixed[trial]
        rounds, adapted, stated = (total[trial] for total in self.totals.values())
        rounds, adapted = rounds + (gains > 0), adapted + gains**2
        return np.sqrt((gains > 0) * np.maximum(adapted / np.maximum(rounds, 1), adapted - stated))

    def record(self, gains: np.ndarray) -> None:
        """Count a round whose channel is settled."""
        if self.totals:
            terms = gains > 0, gains**2, self.at(gains) ** 2
            for total, term in zip(self.totals.values(), terms, strict=True):
                total += term
