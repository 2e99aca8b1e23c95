"""The figures that a run reports. They come from public values and the received signal only."""

from typing import Any

import numpy as np

from flower_ota.channels.fading import Trace
from flower_ota.power.plan import Outcome
from flower_ota.privacy.accountants import ACCOUNTANTS, epsilon_of
from flower_ota.radio.encoders import ENCODER
from flower_ota.round.rounds import Rounds

_LISTED_DEVICES = 100
_TUNED = (
    *("clip", "optimizer", "learning_rate", "momentum", "schedule", "averaging"),
    *("batch_fraction", "centring"),
)


def round_metrics(rounds: Rounds, outcome: Outcome) -> dict[str, Any]:
    """Describe a round in the plain numbers and lists that Flower's records take."""
    plan, ledger, power, used = outcome.plan, rounds.ledger, outcome.power, outcome.power_fraction
    gains = rounds.channel.true[plan.index]
    heard = plan.amplitudes[plan.amplitudes > 0]
    metrics: dict[str, Any] = {
        "alignment": float(heard.mean()) if heard.size else 0.0,
        "power": float(power.max()),
        "power_fraction": float(used.max()),
        "energy": float(np.sum(power + outcome.training_energy)),
        "channel_uses": int(outcome.channel_uses),
        "noise_std": float(outcome.tx.noise_std),
        "spend": float(plan.charged.max()),
        "spent": float(ledger.spent.max()),
        "epsilon_spent": ledger.epsilon_spent,
        "gain_min": float(gains.min()),
        "gain_mean": float(gains.mean()),
        "gain_max": float(gains.max()),
        "devices_heard": int(np.count_nonzero(plan.senders)),
    }
    metrics |= rounds.server.chosen
    if outcome.tx.threshold is not None:
        metrics["clip"] = float(np.max(plan.link.clip))
    if len(gains) <= _LISTED_DEVICES:
        metrics |= {
            "gains": gains.tolist(),
            "power_fractions": used.tolist(),
            "spends": plan.charged.tolist(),
        }
    return metrics


def run_totals(rounds: Rounds, done: int) -> dict[str, Any]:
    """Sum up the privacy, the energy and the channel uses of the rounds that are `done`."""
    ledger, totals, ideal = rounds.ledger, rounds.totals, rounds.radio.ideal
    exposed = ledger.most_exposed
    columns = {
        "device": ledger.devices,
        "epsilon": ledger.epsilon.tolist(),
        "epsilon_spent": [ledger.epsilon_of(k) for k in range(len(ledger.devices))],
        "budget": ledger.budget.tolist(),
        "spent": ledger.spent.tolist(),
        "realised_spent": totals["realised"].tolist(),
        "energy": [None] * len(ledger.devices) if ideal else totals["energy"].tolist(),
    }
    sent = float(np.sum(totals.get("sent_energy", np.nan)))
    return {
        "budget": float(ledger.budget[exposed]),
        "spent": float(ledger.spent[exposed]),
        "epsilon_spent": ledger.epsilon_spent,
        **epsilon_by_neighbours(rounds),
        "realised_spent": float(totals["realised"].max()),
        "privacy_was_free": bool(rounds.totals.privacy_was_free),
        "energy": None if ideal else float(totals["energy"].sum()),
        **({} if np.isnan(sent) else {"sent_energy": sent}),
        "channel_uses": int(totals["channel_uses"].sum()),
        **_trace_totals(rounds, done),
        **_tuning(rounds),
        "devices": [
            dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
        ],
    }


def _tuning(rounds: Rounds) -> dict[str, dict[str, Any]]:
    """Say how a run trained if it had a say in that, with its last clip and rate."""
    method, chosen = rounds.radio.method, rounds.server.chosen
    if not (chosen or method.preset == "accurate"):
        return {}
    settings = {name: getattr(method, name) for name in _TUNED}
    last = {f"last_{name}" if name == "clip" else name: value for name, value in chosen.items()}
    return {"tuning": settings | {"accountant": rounds.ledger.terms.accountant} | last}


def _trace_totals(rounds: Rounds, done: int) -> dict[str, int]:
    """Count a trace's blocks, and its gaps in the blocks of the rounds that are done."""
    trace = rounds.radio.fading
    if not isinstance(trace, Trace) or rounds.radio.ideal:
        return {}
    blocks = rounds.channel.blocks[: done * rounds.radio.method.model_blocks]
    return {"trace_blocks": len(trace.gains), "trace_gaps": trace.gaps(blocks)}


def epsilon_by_neighbours(rounds: Rounds) -> dict[str, float | None]:
    """Return the promised ε under both definitions, or None where there is no promise.

    Replacing moves a signal twice as far as adding or removing, so the same noise spends four
    times as much. Mini-batches are priced for adding and removing only.
    """
    ledger, method, terms = rounds.ledger, rounds.radio.method, rounds.ledger.terms
    found: dict[str, float | None] = {"replace": None, "add-remove": None}
    if method.private:
        other, factor = ("add-remove", 0.25) if terms.neighbours == "replace" else ("replace", 4.0)
        found[terms.neighbours] = float(ledger.epsilon.max())
        shifted = (
            method.unit == "device" and method.regularizer_at == "device" and method.regularization
        )
        if ENCODER in ledger.caveats or rounds.radio.noise_at == "channel":
            factor = max(factor, 1.0)  # any change to its data may turn an encoder's output round
        if terms.accountant in ACCOUNTANTS and not shifted:
            found[other] = epsilon_of(
                factor * ledger.budget.max(), terms.noise_delta, terms.accountant
            )
    return {f"epsilon_{name.replace('-', '_')}": value for name, value in found.items()}
