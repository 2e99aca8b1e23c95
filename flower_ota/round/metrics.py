"""The figures that a run reports. They come from public values and the received signal only."""

from typing import Any

import numpy as np

from flower_ota.round.control import Outcome
from flower_ota.round.edge import EdgeServer

_LISTED_DEVICES = 100


def round_metrics(edge: EdgeServer, outcome: Outcome) -> dict[str, Any]:
    """Describe a round in the plain numbers and lists that Flower's records take."""
    plan, ledger = outcome.plan, edge.ledger
    gains = edge.control.channel.true[plan.index]
    used = outcome.power / edge.link.power
    heard = plan.alignment[plan.alignment > 0]
    metrics: dict[str, Any] = {
        "alignment": float(heard.mean()) if heard.size else 0.0,
        "power": float(outcome.power.max()),
        "power_fraction": float(used.max()),
        "energy": float(outcome.power.sum()),
        "noise_std": float(outcome.noise_std),
        "spend": float(plan.charged.max()),
        "spent": float(ledger.spent.max()),
        "epsilon_spent": ledger.epsilon_spent,
        "gain_min": float(gains.min()),
        "gain_mean": float(gains.mean()),
        "gain_max": float(gains.max()),
        "devices_heard": int(np.count_nonzero(plan.weights)),
    }
    if len(gains) <= _LISTED_DEVICES:
        metrics |= {
            "gains": gains.tolist(),
            "power_fractions": used.tolist(),
            "spends": plan.charged.tolist(),
        }
    return metrics


def run_totals(edge: EdgeServer) -> dict[str, Any]:
    """Sum up the privacy and the energy of a run."""
    ledger, totals = edge.ledger, edge.totals
    exposed = ledger.most_exposed
    ideal = edge.radio.method.power == "ideal"
    return {
        "budget": float(ledger.budget[exposed]),
        "spent": float(ledger.spent[exposed]),
        "epsilon_spent": ledger.epsilon_spent,
        "realised_spent": float(totals["realised"].max()),
        "privacy_was_free": bool(edge.privacy_was_free),
        "energy": None if ideal else float(totals["energy"].sum()),
        "devices": [
            {
                "device": name,
                "epsilon": float(ledger.epsilon[k]),
                "epsilon_spent": ledger.epsilon_of(k),
                "budget": float(ledger.budget[k]),
                "spent": float(ledger.spent[k]),
                "realised_spent": float(totals["realised"][k]),
                "energy": None if ideal else float(totals["energy"][k]),
            }
            for k, name in enumerate(ledger.devices)
        ],
    }


def swamping(edge: EdgeServer, members: np.ndarray) -> tuple[float, bool]:
    """Compare the planned noise, averaged over the run, with the largest possible mean signal.

    Returns the ratio of their norms, and whether the budget, not the power limit, causes it.
    """
    control, link, method = edge.control, edge.link, edge.radio.method
    if not link.noise_power:
        return 0.0, False
    sizes, chance = control.sizes[members], control.participation
    allowed = link.alignment(edge.ledger.remaining / max(control.rounds * chance, 1))[members]
    gains = np.sqrt(np.mean(control.channel.known**2, axis=0))
    reach = link.reach(gains, np.maximum(control.sizes, 1) * link.clip)[members]
    usable = np.minimum(allowed, reach)
    if not usable.any():
        return 0.0, False
    variance = link.noise_power / link.group_min(usable[usable > 0]) ** 2
    variance = max(
        variance.sum() * (1 if link.shared else chance), method.sigma**2 * len(sizes) * chance
    )
    ratio = np.sqrt(link.dimension * variance / control.rounds) / (chance * sizes.sum() * link.clip)
    return float(ratio), bool(allowed.min() < reach.min())
