"""What a run's rounds add up to, beside the ledger."""

from collections.abc import Mapping

import numpy as np

from flower_ota.power.plan import Outcome, Plan
from flower_ota.privacy.ledger import Ledger


class Totals(dict[str, np.ndarray]):
    """Sums over the rounds, of shape (..., devices).

    They are `energy` (as planned), `realised` (the cost at the true gains), `full_spend` and `held`
    (see `Plan`), and `channel_uses`, which is one number for all devices. A `metered` run also has
    `sent_energy`. That follows the private data, so only a seeded run is metered.
    """

    def __init__(self, ledger: Ledger, metered: bool) -> None:
        self._ledger, self.metered, shape = ledger, metered, ledger.spent.shape
        super().__init__(
            {key: np.zeros(shape) for key in ("energy", "realised", "full_spend", "held")}
        )
        self["channel_uses"] = np.zeros((*shape[:-1], 1))
        if metered:
            self["sent_energy"] = np.zeros(shape)

    def restore(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Take the totals out of an earlier state, and return the rest of it."""
        for key in state.keys() & self.keys():
            self[key][..., : state[key].shape[-1]] = state[key]
        if self.metered and "sent_energy" not in state:  # its earlier rounds were not metered
            self["sent_energy"][self["energy"] > 0] = np.nan
        return {key: value for key, value in state.items() if key not in self}

    @property
    def never_held(self) -> np.ndarray:
        """Whether every round was planned at full power, and yet within a finite budget."""
        budget = self._ledger.share * self._ledger.budget
        within = (self["full_spend"] < budget) & np.isfinite(budget) & (self["held"] == 0)
        return within.all(axis=-1)

    @property
    def privacy_was_free(self) -> np.ndarray:
        """Whether the devices have sent, and privacy has never held them back."""
        return self.never_held & self["realised"].any(axis=-1)

    def add_plan(self, plan: Plan) -> None:
        """Count a round that has been charged."""
        self["full_spend"] += plan.full_spend
        self["held"] += plan.held

    def add_outcome(self, outcome: Outcome, realised: np.ndarray) -> None:
        """Count a round that has been sent, and what it cost each device at the true gains."""
        self["energy"] += outcome.power + outcome.training_energy
        self["channel_uses"] += outcome.channel_uses[..., None]
        self["realised"] += realised
        if self.metered and outcome.tx.rates:  # bits go at full power, whatever they say
            self["sent_energy"] += outcome.power
        elif self.metered:
            self["sent_energy"] += outcome.training_energy
