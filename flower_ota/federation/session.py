"""A training run among real nodes, which come, fail and go. Both Flower adapters drive this."""

import logging
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from flower_ota.errors import InputError, RunError
from flower_ota.federation import wording
from flower_ota.federation.admission import Admission, Connected, Greet
from flower_ota.federation.arrays import Arrays, is_finite
from flower_ota.federation.options import Options, Reply
from flower_ota.federation.record import Record
from flower_ota.privacy.ledger import Ledger
from flower_ota.protocol import Request
from flower_ota.randomness import Randomness, Stream
from flower_ota.round import metrics as figures
from flower_ota.round.control import Plan
from flower_ota.round.edge import EdgeServer
from flower_ota.settings.declaration import MAX_BLOCKS, MAX_DEVICES, MAX_GAINS
from flower_ota.storage.folder import versions

log = logging.getLogger("flwr")

_PATIENCE = 3
"""After this many paid rounds without one usable reply, the rest of the budget is saved."""


class Session:
    """One run. Each round is `open_round`, `close_round` and `commit`, and then comes `finish`.

    Attributes
    ----------
    round
        How many rounds are done.
    model
        The current arrays. They differ from the initial ones at once if the run was resumed.
    history
        The stored metrics of the rounds before a resume.
    """

    def __init__(self, options: Options, ledger: Ledger, model: Arrays, rounds: int) -> None:
        if not (isinstance(rounds, int | np.integer) and 1 <= rounds <= MAX_BLOCKS):
            raise InputError(f"num_rounds must be from 1 to {MAX_BLOCKS:,}, not {rounds!r}.")
        self._options, self._ledger, self._method = options, ledger, options.radio.method
        self.model, self.rounds, self.round = dict(model), int(rounds), 0
        self._nodes = Admission(options, ledger, model)
        self._roster = self._nodes.roster
        self._edge: EdgeServer | None = None
        self._state: Arrays = {}
        self._open: tuple[Plan, list[Hashable], int] | None = None
        self._quality: dict[str, Any] = {}
        self._counts = {"received": 0, "failures": 0}
        self._stopped: str | None = None
        self._warning: str | None = None
        self._fruitless = 0
        self._record = Record(self._method, ledger, resume=options.resume)
        try:
            self._begin()
        except BaseException:
            self.close()
            raise
        self.history = self._record.history
        log.info("Guarantee: %s", wording.guarantee(self._method))
        if self._method.seed is not None:
            options.caution(wording.SEEDED)
        if options.client_metrics:
            log.warning(wording.METRICS_ON)
        else:
            log.info(wording.METRICS_OFF)

    def _begin(self) -> None:
        ledger, checkpoint, public_seed = self._ledger, self._record.checkpoint, None
        if checkpoint:
            facts = checkpoint.facts
            before = facts["rounds"], facts["frozen"], _shapes(checkpoint.model)
            if (self.rounds, list(self._options.frozen), _shapes(self.model)) != before:
                raise InputError(
                    f"the run in {self._method.out} has another model, other frozen arrays or "
                    f"another number of rounds ({facts['rounds']}). Resume it as it started."
                )
            self.model, self._state, self.round = checkpoint.model, checkpoint.state, facts["round"]
            self._quality, self._counts = facts["metrics"], facts["counts"]
            public_seed, self._warning = facts["public_seed"], facts["warning"]
        elif self._method.ledger and ledger.devices and ledger.exhausted.all():
            raise InputError(
                f"the budget in the ledger {self._method.ledger} is used up. "
                "To share one among runs, give each a budget-share below 1."
            )
        self._randomness = Randomness(self._method.seed, public_seed)
        self._caveats = wording.caveats(self._method, self._options.client_metrics)
        self._caveats += self._options.caveats
        ledger.caveats += [text for text in self._caveats if text not in ledger.caveats]
        self._record.begin()
        self._save()

    @property
    def done(self) -> bool:
        """Whether no further round will be opened."""
        return self.round >= self.rounds or self._stopped is not None

    def open_round(self, connected: Connected, greet: Greet) -> list[Any]:
        """Seat new nodes, plan the round and charge for it. Return the nodes that are to send."""
        self._open = None
        if self.done:
            return []
        first = self._edge is None
        nodes = self._nodes.wait(connected, first=first)
        unanswered = self._nodes.admit(nodes, greet, first=first)
        available = self._roster.mask(self._roster.seats)
        edge = self._server()
        if not nodes or (self._ledger.exhausted[available].all() and not unanswered):
            self._stop("the budget is used up" if nodes else "no node is connected any more")
            return []
        if first and not self.round:
            ratio, by_privacy = figures.swamping(edge, available & ~self._ledger.exhausted)
            if ratio > 1:
                self._warn(wording.swamped(self._method, ratio, edge.link.dimension, by_privacy))
        plan = edge.plan(self.round, available)
        senders = [node for node, seat in self._roster.seats.items() if plan.weights[seat]]
        self._open = plan, senders, unanswered
        return senders

    def request(self, *, greeting: bool = False) -> Request:
        """Return what the nodes are asked in the open round, or in the greeting before it."""
        method, number = self._method, 0 if greeting else self.round + 1
        seed = None
        if method.seed is not None:
            seed = int(self._randomness.generator(Stream.MODEL, number).integers(2**31))
        return Request(number, method.unit, method.clip, seed)

    @property
    def is_open(self) -> bool:
        """Whether a round has been charged and not yet closed."""
        return self._open is not None

    def close_round(self, replies: Mapping[Any, Reply]) -> tuple[dict[str, Any], list[Any]]:
        """Pass the replies through the uplink. Return the metrics and the nodes heard."""
        if self._open is None or self._edge is None:
            raise RunError("no round is open. Every aggregation needs a charge of its own.")
        (plan, senders, unanswered), self._open = self._open, None
        layout, seats = self._nodes.layout, self._roster.seats
        heard = [node for node in senders if self._nodes.usable(node, replies.get(node))]
        sent = {seats[node]: replies[node].arrays for node in heard}
        vector, buffer = layout.flatten(self.model), np.empty(layout.dimension)

        def signal(seat: int) -> np.ndarray:
            own = layout.flatten(sent[seat], out=buffer)
            return np.subtract(vector, own, out=own) if self._method.unit == "device" else own

        moved, outcome = self._edge.receive(plan, vector, signal, self._roster.mask(heard))
        self.round += 1
        if heard and not is_finite(moved):
            self._stop("the model diverged")
        elif heard:
            self.model = layout.updated(self.model, moved)
        failed = len(senders) - len(heard) + unanswered
        self._counts["received"] += len(heard)
        self._counts["failures"] += failed
        self._fruitless += bool(senders and not self._counts["received"])
        if self._fruitless == _PATIENCE and not self.done:
            self._stop("every device has failed in every round")
        metrics = figures.round_metrics(self._edge, outcome) | {"devices_failed": failed}
        log.info(
            "Round %s/%s: heard %s devices, %s failed, ε spent %.4g",
            *(self.round, self.rounds, len(heard), failed, metrics["epsilon_spent"]),
        )
        return metrics, heard

    def evaluators(self, fraction: float, at_least: int) -> list[Any]:
        """Sample the nodes for a federated evaluation, from those that are there."""
        nodes = sorted(self._roster.seats, key=self._roster.seats.__getitem__)
        order = self._randomness.generator(Stream.SAMPLING, self.round, 1).permutation(len(nodes))
        return [nodes[i] for i in order[: max(int(len(nodes) * fraction), at_least)]]

    def commit(self, metrics: Mapping[str, Any], quality: Mapping[str, Any] | None) -> None:
        """Store the round that has just closed, or round 0, with the model's evaluation."""
        self._quality = dict(quality or {})
        line = {"round": self.round, **metrics, "metrics": self._quality}
        if self.round or not self.history:
            self._record.add_metrics(line)
        self._save()
        self._options.on_round(line)

    def finish(self) -> dict[str, Any]:
        """Store the result, and return the summary."""
        method = self._method
        if self.round and not any(self._counts.values()):
            self._warn(wording.SILENT)
        summary = {
            "rounds": self.round,
            "planned_rounds": self.rounds,
            "stopped": self._stopped,
            "warning": self._warning,
            "private": method.private,
            "guarantee": wording.guarantee(method),
            "unit": method.unit,
            "epsilon": method.epsilon if method.private else None,
            "delta": method.delta,
            "accountant": method.accountant,
            **figures.run_totals(self._server()),
            **self._counts,
            "metrics": self._quality,
            "caveats": [
                text if text in self._caveats else f"From an earlier use of this ledger: {text}"
                for text in self._ledger.caveats
            ],
            "versions": versions(),
        }
        self._record.finish(self.model, summary)
        return summary

    def close(self) -> None:
        """Release the folder and the ledger file."""
        self._record.close()

    def _warn(self, text: str) -> None:
        self._warning = text
        log.warning(text)

    def _stop(self, reason: str) -> None:
        self._stopped = reason
        log.warning("Stopping after round %s: %s.", self.round, reason)

    def _save(self) -> None:
        facts = {
            "round": self.round,
            "rounds": self.rounds,
            "public_seed": self._randomness.public_seed,
            "metrics": self._quality,
            "counts": self._counts,
            "frozen": list(self._options.frozen),
            "warning": self._warning,
        }
        self._record.save(facts, self.model, self._edge.state if self._edge else self._state)

    def _server(self) -> EdgeServer:
        """Return the edge server, built anew when the ledger has gained accounts."""
        count = len(self._ledger.devices)
        sizes = np.array([self._roster.sizes.get(seat, 0) for seat in range(count)], float)
        if self._edge is None or len(self._edge.control.sizes) != count:
            if count > MAX_DEVICES or count * self.rounds > MAX_GAINS:
                raise InputError(
                    f"a run takes at most {MAX_DEVICES:,} devices, and {MAX_GAINS:,} rounds × "
                    "devices. Use fewer."
                )
            self._edge = EdgeServer(
                self._options.radio,
                self._ledger,
                self._randomness,
                sizes=sizes,
                dimension=self._nodes.layout.dimension,
                rounds=self.rounds,
                state=self._edge.state if self._edge else self._state,
            )
        self._edge.control.sizes = sizes
        return self._edge


def _shapes(arrays: Arrays) -> list[tuple[str, tuple[int, ...], np.dtype]]:
    return [(name, array.shape, array.dtype) for name, array in arrays.items()]
