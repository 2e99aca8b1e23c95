"""What a run's rounds add up to, beside the ledger."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flower_ota.power.exposure import Exposure
from flower_ota.privacy.ledger import Ledger
from flower_ota.round.control import PowerControl
from flower_ota.round.plan import Outcome, Plan


class Books:
    """Sums over the rounds.

    Attributes
    ----------
    totals
        For each device: `energy` (planned), `realised` (the cost at the true gains), `full_spend`
        and `held` (see `Plan`). For the run: `channel_uses`, with a last axis of length 1.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, shape = ledger, ledger.spent.shape
        self.totals = {key: np.zeros(shape) for key in ("energy", "realised", "full_spend", "held")}
        self.totals["channel_uses"] = np.zeros((*shape[:-1], 1))

    def restore(self, state: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Take the totals out of an earlier state, and return the rest of it."""
        for key in state.keys() & self.totals.keys():
            self.totals[key][..., : state[key].shape[-1]] = state[key]
        return {key: value for key, value in state.items() if key not in self.totals}

    @property
    def privacy_was_free(self) -> np.ndarray:
        """Whether the devices have sent, always at full power, and yet within a finite budget."""
        spend, budget = self.totals["full_spend"], self._ledger.budget
        within = (spend < budget) & np.isfinite(budget) & (self.totals["held"] == 0)
        return within.all(axis=-1) & self.totals["realised"].any(axis=-1)

    def add_plan(self, plan: Plan) -> None:
        """Count a round that has been charged."""
        self.totals["full_spend"] += plan.full_spend
        self.totals["held"] += plan.held

    def add_outcome(self, outcome: Outcome, gains: np.ndarray, control: PowerControl) -> None:
        """Count a round that has been sent over the true `gains`."""
        self.totals["energy"] += outcome.power
        self.totals["channel_uses"] += outcome.channel_uses[..., None]
        self.totals["realised"] += _realised(outcome, gains, control)


def _realised(outcome: Outcome, gains: np.ndarray, control: PowerControl) -> np.ndarray:
    """Return each device's cost, from the transmit scales and the true gains alone."""
    plan, orders = outcome.plan, outcome.orders
    if control.radio.ideal:
        return plan.charged
    arrivals = orders.scale[..., None] * gains
    if orders.combiner is not None and control.radio.method.observer == "combiner":
        arrivals = np.vecdot(orders.combiner, arrivals)[..., None]
    link = replace(plan.link, csi_error=0.0, noise_power=1e-100 if orders.rates else 1.0)
    spend = Exposure.of(link, arrivals, orders.sigma).spend(np.ones(1))
    return control.price.cost(spend[..., 0, :])
