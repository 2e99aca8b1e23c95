"""A training run among real nodes, which come, fail and go. Both Flower adapters drive this."""

import logging
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from flower_ota.errors import InputError, RunError
from flower_ota.privacy.ledger import Ledger
from flower_ota.protocol import GradientSum, Hello, Request
from flower_ota.randomness import Randomness, Stream
from flower_ota.server import metrics as figures
from flower_ota.server import wording
from flower_ota.server.arrays import Arrays, Layout
from flower_ota.server.control import Plan
from flower_ota.server.edge import EdgeServer
from flower_ota.server.options import Options, Reply
from flower_ota.server.record import Record
from flower_ota.server.roster import Roster
from flower_ota.settings.declaration import MAX_BLOCKS, MAX_DEVICES, MAX_GAINS
from flower_ota.storage.folder import versions

log = logging.getLogger("flwr")

Ask = Callable[[Sequence[Any], Request], Mapping[Any, Reply]]
"""Sends the model and a request to nodes, and returns the replies that came, by node."""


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
        self._layout = Layout(model, frozen=options.frozen, variances=options.variances)
        self._sources: list[int] | None = None
        self._roster = Roster(ledger, closed=options.devices is not None)
        self._edge: EdgeServer | None = None
        self._state: Arrays = {}
        self._open: tuple[Plan, list[Hashable], int] | None = None
        self._quality: dict[str, Any] = {}
        self._counts = {"received": 0, "failures": 0}
        self._stopped: str | None = None
        self._warning: str | None = None
        self._last_failure = ""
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
            if (self.rounds, _shapes(self.model)) != (facts["rounds"], _shapes(checkpoint.model)):
                raise InputError(
                    f"the run in {self._method.out} has another model, or another number of rounds "
                    f"({facts['rounds']}). Resume it with the ones that it started with."
                )
            self.model, self._state, self.round = checkpoint.model, checkpoint.state, facts["round"]
            self._quality, self._counts = facts["metrics"], facts["counts"]
            public_seed = facts["public_seed"]
        elif self._options.devices and ledger.exhausted.all():
            raise InputError(
                f"the budget in the ledger {self._method.ledger or 'of this strategy'} is used up. "
                "To share one among runs, give each a budget-share below 1."
            )
        self._randomness = Randomness(self._method.seed, public_seed)
        self._record.begin()
        self._save()

    @property
    def done(self) -> bool:
        """Whether no further round will be opened."""
        return self.round >= self.rounds or self._stopped is not None

    def open_round(self, connected: Callable[[], Sequence[Any]], ask: Ask) -> list[Any]:
        """Seat new nodes, plan the round and charge for it. Return the nodes that are to send."""
        self._open = None
        if self.done:
            return []
        first = self._edge is None
        nodes = self._wait(connected, self._options.min_nodes if first else 1, fatal=first)
        unanswered = self._admit(nodes, ask, first)
        available = self._roster.mask(self._roster.seats)
        edge = self._server()
        if not nodes or (self._ledger.exhausted[available].all() and not unanswered):
            self._stopped = "the budget is used up" if nodes else "no node is connected any more"
            log.warning("Stopping after round %s: %s.", self.round, self._stopped)
            return []
        if first:
            ratio, by_privacy = figures.swamping(edge, available & ~self._ledger.exhausted)
            if ratio > 1:
                self._warning = wording.swamped(
                    self._method, ratio, edge.link.dimension, by_privacy
                )
                log.warning(self._warning)
        plan = edge.plan(self.round, available)
        senders = [node for node, seat in self._roster.seats.items() if plan.weights[seat]]
        self._open = plan, senders, unanswered
        return senders

    def request(self, number: int | None = None) -> Request:
        """Return what the nodes are asked in a round, by default the open one."""
        method, number = self._method, self.round + 1 if number is None else number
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
        layout, seats = self._layout, self._roster.seats
        heard = [node for node in senders if self._usable(node, replies.get(node))]
        sent = {seats[node]: replies[node].arrays for node in heard}
        vector, buffer = layout.flatten(self.model), np.empty(layout.dimension)

        def signal(seat: int) -> np.ndarray:
            own = layout.flatten(sent[seat], out=buffer)
            return np.subtract(vector, own, out=own) if self._method.unit == "device" else own

        moved, outcome = self._edge.receive(plan, vector, signal, self._roster.mask(heard))
        if heard:
            self.model = layout.updated(self.model, moved)
        self.round += 1
        failed = len(senders) - len(heard) + unanswered
        self._counts["received"] += len(heard)
        self._counts["failures"] += failed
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
            "caveats": wording.caveats(method, self._options.client_metrics),
            "versions": versions(),
        }
        self._record.finish(self.model, summary)
        return summary

    def close(self) -> None:
        """Release the folder and the ledger file."""
        self._record.close()

    def _save(self) -> None:
        facts = {
            "round": self.round,
            "rounds": self.rounds,
            "public_seed": self._randomness.public_seed,
            "metrics": self._quality,
            "counts": self._counts,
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
                dimension=self._layout.dimension,
                rounds=self.rounds,
                state=self._edge.state if self._edge else self._state,
            )
        self._edge.control.sizes = sizes
        return self._edge

    def _wait(
        self, connected: Callable[[], Sequence[Any]], needed: int, *, fatal: bool
    ) -> Sequence[Any]:
        limit = self._method.wait_timeout
        deadline, announced = time.monotonic() + limit, False
        while len(nodes := connected()) < needed and time.monotonic() < deadline:
            if not announced:
                log.info("Waiting up to %g s for nodes: %s of %s.", limit, len(nodes), needed)
                announced = True
            time.sleep(0.1)
        if len(nodes) < needed and fatal:
            raise RunError(
                f"only {len(nodes)} of the {needed} nodes needed connected within {limit:g} s. "
                "Start more (in a simulation, raise num-supernodes), ask for fewer, or raise "
                "wait_timeout."
            )
        return nodes

    def _admit(self, nodes: Sequence[Any], ask: Ask, first: bool) -> int:
        """Seat the nodes that are new, and return how many of them did not answer."""
        strangers = self._roster.strangers(nodes)
        if not strangers:
            return 0
        if not self._options.greets:
            self._roster.admit(dict.fromkeys(strangers, Hello(None, 1, [])), strict=first)
            return 0
        replies, hellos = ask(strangers, self.request(0)), {}
        for node in strangers:
            reply = replies.get(node)
            hello = Hello.decode(reply.note) if reply else None
            if hello and hello.size > 0 and len(hello.sources) == len(self.model):
                if self._sources is None and self._method.unit == "sample":
                    self._sources, options = hello.sources, self._options
                    self._layout = Layout(self.model, frozen=options.frozen, sources=hello.sources)
                if self._sources in (None, hello.sources):
                    hellos[node] = hello
                elif first:
                    raise InputError("the clients train different parameters. Give all one model.")
                else:
                    self._fail(node, "it trains other parameters than the rest")
            elif reply and not reply.error:
                message = wording.NOT_THIS_PROTOCOL.format(who=f"node {node} sent something else")
                if first:
                    raise InputError(message)
                self._fail(node, message)
            else:
                self._fail(node, reply.error if reply else "no reply in time")
        if first and not hellos:
            who = f"no node answered as one (the last: {self._last_failure})"
            raise InputError(wording.NOT_THIS_PROTOCOL.format(who=who))
        self._roster.admit(hellos, strict=first)
        return len(strangers) - len(hellos)

    def _usable(self, node: Hashable, reply: Reply | None) -> bool:
        method = self._method
        expected = GradientSum(method.clip) if method.unit == "sample" else None
        if reply is None or reply.error:
            self._fail(node, reply.error if reply else "no reply in time")
        elif GradientSum.decode(reply.note) != expected:
            self._fail(node, f"its reply is not meant for unit='{method.unit}'")
        elif not self._layout.fits(reply.arrays):
            self._fail(node, "its arrays are missing, misshapen or not finite")
        else:
            return True
        return False

    def _fail(self, node: Hashable, reason: str) -> None:
        self._last_failure = reason.strip()[-600:]
        log.warning("Node %s is left out of round %s: %s", node, self.round + 1, self._last_failure)


def _shapes(arrays: Arrays) -> list[tuple[str, tuple[int, ...], np.dtype]]:
    return [(name, array.shape, array.dtype) for name, array in arrays.items()]
