"""A training run among real nodes, which come, fail and go. Both Flower adapters drive this."""

import logging
from collections.abc import Callable, Collection, Generator, Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flower_ota.errors import InputError, RunError
from flower_ota.federation import checkpoint_v1, forecast, notices
from flower_ota.federation.admission import Admission, Connected, Greet
from flower_ota.federation.arrays import Arrays, Layout, is_finite
from flower_ota.federation.exchange import Answers, request_for
from flower_ota.federation.options import Options
from flower_ota.federation.record import Record
from flower_ota.federation.replies import Replies
from flower_ota.federation.reply_counts import ReplyCounts
from flower_ota.learning.auto_step import Structure
from flower_ota.power.plan import Outcome
from flower_ota.privacy.ledger import Ledger
from flower_ota.privacy.statistic import Statistic
from flower_ota.protocol import Request
from flower_ota.randomness import Randomness, Stream
from flower_ota.round import metrics as figures
from flower_ota.round.rounds import Chunk, Round, Rounds
from flower_ota.settings.limits import MAX_BLOCKS, MAX_DEVICES, MAX_GAINS
from flower_ota.storage.folder import versions

log = logging.getLogger("flwr")


@dataclass
class _PaidRound:
    """A round that is paid for: the nodes to send, and how many failed the greeting."""

    rounds: Rounds
    round: Round
    senders: list[Any]
    unanswered: int


@dataclass(frozen=True)
class Work:
    """What a round asks of devices in this process, and how their signals are laid out.

    A device that fails is entered in `failed`, with the reason. By then the others may have sent,
    so it cannot be planned away: it sends zeros.
    """

    request: Request
    arrays: Arrays
    layout: Layout
    failed: dict[int, str] = field(default_factory=dict)


class Session:
    """One run. Each round is `open_round`, `close_round` or `stream_round`, and `commit`.

    Attributes
    ----------
    round
        How many rounds are done.
    model
        The current arrays. They differ from the initial ones at once if the run was resumed.
    metrics
        The figures of the round that awaits its `commit`, or None.
    caveats
        What this run's guarantee assumes, and what lies outside it.
    """

    def __init__(self, options: Options, ledger: Ledger, model: Arrays, rounds: int) -> None:
        if not (isinstance(rounds, int | np.integer) and 1 <= rounds <= MAX_BLOCKS):
            raise InputError(f"num_rounds must be from 1 to {MAX_BLOCKS:,}, not {rounds!r}.")
        self._options, self._ledger, self._method = options, ledger, options.radio.method
        if self._method.centring and rounds < 2:
            raise InputError(
                "centring takes the first round, which leaves none to train in. Ask for at least "
                "2 rounds, or leave centring at 0."
            )
        self.model, self.rounds, self.round = dict(model), int(rounds), 0
        self.nodes = Admission(options, ledger, model)
        self._roster = self.nodes.roster
        self._rounds: Rounds | None = None
        self._state: Arrays = {}
        self._open: _PaidRound | None = None
        self._quality: dict[str, Any] = {}
        self._untrained: dict[str, Any] = {}
        self._counts = ReplyCounts()
        self._record = Record(self._method, ledger, resume=options.resume)
        try:
            self._begin()
        except BaseException:
            self.close()
            raise
        self._lost_encoders = self.round > bool(self._method.centring)
        self.metrics: dict[str, Any] | None = None if self.round else {}

    def _begin(self) -> None:
        ledger, checkpoint, public_seed = self._ledger, self._record.checkpoint, None
        if checkpoint:
            self._record.check_same_run(self.model, self.rounds, self._options.frozen)
            facts = checkpoint.facts
            self.model, self._state, self.round = checkpoint.model, checkpoint.state, facts["round"]
            self._quality, self._counts = facts["metrics"], ReplyCounts.resumed(facts)
            public_seed = facts["public_seed"]
        elif self._method.ledger and ledger.devices and ledger.exhausted.all():
            raise InputError(
                f"the budget in the ledger {self._method.ledger} is used up. "
                "To share one among runs, give each a budget-share below 1."
            )
        self._randomness = Randomness(self._method.seed, public_seed)
        earlier = checkpoint.facts.get("caveats", []) if checkpoint else []
        self.caveats = notices.caveats(
            self._method, self._options.client_metrics, self._options.radio.noise_at
        )
        self.caveats = notices.reworded(self.caveats + earlier)
        ledger.caveats = notices.reworded(ledger.caveats + self.caveats)
        self._record.begin()
        if self._record.history:
            self._untrained = self._record.history[0]["metrics"]
        self._counts.warn(*notices.of_settings(self._method, self._options.read_by_task))
        if self._method.private and notices.UPLINK in ledger.caveats:
            self._counts.warn(notices.VOID_LEDGER)
        self._save()

    @property
    def done(self) -> bool:
        """Whether no further round will be opened."""
        return self.round >= self.rounds or self._counts.stopped is not None

    @property
    def is_open(self) -> bool:
        """Whether a round has been charged and not yet closed."""
        return self._open is not None

    @property
    def _centring(self) -> bool:
        return bool(self._method.centring) and not self.round

    @property
    def _layout(self) -> Layout:
        """The arrays that the coming round is about."""
        return self.nodes.mean if self._centring and self.nodes.mean else self.nodes.layout

    def open_round(
        self, connected: Connected, greet: Greet, among: Collection[Any] | None = None
    ) -> list[Any]:
        """Seat new nodes, plan the round and charge for it. Return the nodes that are to send.

        They are chosen `among` the given nodes, or among all. No node is named before its charge is
        on the ledger.
        """
        self._open = None
        roster, first = self._roster, self._rounds is None
        if self.done:
            log.warning("FedOTA is done after %s rounds; this one is idle.", self.round)
            return []
        try:
            nodes = self.nodes.wait(connected, first=first)
            unanswered = self.nodes.admit(nodes, greet, first=first)
            rounds = self._current_rounds()
        except InputError:
            self._record.discard_if_unused()
            raise
        if self.nodes.by_labels:
            self.add_caveat(notices.BY_LABELS)
        available = roster.occupied
        if not nodes or (self._ledger.exhausted[available].all() and not unanswered):
            self._stop(notices.USED_UP if nodes else notices.NO_NODES)
            return []
        self._counts.warn(*self.nodes.warnings)
        members = available & ~self._ledger.exhausted
        if among is not None:
            available = roster.mask(roster.seats.keys() & among)
        try:
            paid = rounds.open(self.round, available)
        except InputError:  # a part of the user's own is at fault
            self._record.discard_if_unused()
            raise
        if self._lost_encoders and rounds.coding and rounds.coding.keeps_state:
            self._counts.warn(notices.ENCODERS_AFRESH)
        if not (self._counts.trained or self._counts.is_swamped):
            excess = float(forecast.excess_spend(paid.plan))
            self._counts.warn(*forecast.swamped(rounds, members, excess))
        if first:
            self._counts.warn(*forecast.of_radio(rounds, members))
        sending = paid.plan.senders.tolist()
        senders = [node for node, seat in roster.seats.items() if sending[seat]]
        self._open = _PaidRound(rounds, paid, senders, unanswered)
        return senders

    def request(self, *, greeting: bool = False) -> Request:
        """Return what the nodes are asked in the open round, or in the greeting before it."""
        method, number = self._method, 0 if greeting else self.round + 1
        seed = None
        if method.seed is not None:
            seed = int(self._randomness.generator(Stream.MODEL, number).integers(2**31))
        if self._open and not greeting:
            return request_for(self._open.round.release.statistic, number, method, seed)
        to_come = Statistic(
            method.first_clip, method.batch_fraction, method.votes, None, bool(method.centring)
        )
        return request_for(to_come, number, method, seed)

    def expect(self, asked: Collection[Any]) -> None:
        """Say which senders were really asked. The rest stay charged, but have not failed."""
        if self._open:
            self._open.senders = [node for node in self._open.senders if node in asked]

    def close_round(self, replies: Replies) -> tuple[dict[str, Any], Collection[Any]]:
        """Pass the replies through the uplink. Return the metrics and the nodes heard."""
        request, paid, model = self.request(), self._take_open(), self._vector()
        screen, layout = self.nodes.screen, self._layout
        answers = Answers(replies, paid.senders, request, screen, self._roster, layout, model)
        if answers.nodes and not self._centring:
            self._counts.note_unsent(answers.missing)
        moved, outcome = paid.round.finish(model, answers.signals, answers.present)
        return self._conclude(paid, len(answers.nodes), moved, outcome), answers.nodes

    def stream_round(
        self, signals: Callable[[Work, np.ndarray], Generator[Chunk, None, None]]
    ) -> None:
        """Close the round with signals that are computed while the uplink takes them in.

        The nodes must be the numbers of their seats.
        """
        work, paid = Work(self.request(), self.model, self._layout), self._take_open()
        with ExitStack() as streams:
            moved, outcome = paid.round.finish(
                self._vector(),
                lambda seats: streams.enter_context(closing(signals(work, seats))),
                paid.round.plan.senders,
            )
        self.nodes.screen.leave_out(work.failed)
        self._conclude(paid, len(paid.senders) - len(work.failed), moved, outcome)

    def _take_open(self) -> _PaidRound:
        """Return the open round, once: every aggregation needs a charge of its own."""
        if self._open is None:
            raise RunError(notices.NOT_OPEN)
        paid, self._open = self._open, None
        return paid

    def _vector(self) -> np.ndarray:
        layout = self._layout
        return np.zeros(layout.dimension) if self._centring else layout.flatten(self.model)

    def _conclude(
        self, paid: _PaidRound, heard: int, moved: np.ndarray, outcome: Outcome
    ) -> dict[str, Any]:
        """Move the model, count the round, and return its metrics."""
        counts, layout = self._counts, self._layout
        failed = len(paid.senders) - heard + paid.unanswered
        if counts.unsent:
            self.add_caveat(notices.SUBSET)
        if failed and self._method.unit == "device":
            self.add_caveat(notices.FAILURES)
        counts.count(heard, failed, self.nodes.screen.failure, centring=self._centring)
        self.round += 1
        if heard and not is_finite(moved):
            self._stop(notices.DIVERGED)
        elif heard:
            self.model = layout.updated(self.model, moved, still=counts.unsent)
        fruitless = bool(paid.senders) and not heard and not counts.trained
        if fruitless and (counts.out_of_patience(self.rounds) or self.nodes.screen.hopeless):
            self._stop(notices.ALL_FAILED)
        self.metrics = figures.round_metrics(paid.rounds, outcome) | {"devices_failed": failed}
        log.info(
            "Round %s/%s: heard %s devices, %s failed, ε spent %.4g",
            self.round,
            self.rounds,
            heard,
            failed,
            self.metrics["epsilon_spent"],
        )
        return dict(self.metrics)

    def evaluators(self, fraction: float, at_least: int) -> list[Any]:
        """Sample the nodes for a federated evaluation: none, without `client_metrics`."""
        if not (self._options.client_metrics and fraction):
            return []
        nodes = sorted(self._roster.seats, key=self._roster.seats.__getitem__)
        order = self._randomness.generator(Stream.SAMPLING, self.round, 1).permutation(len(nodes))
        return [nodes[i] for i in order[: max(int(len(nodes) * fraction), at_least)]]

    def add_caveat(self, text: str) -> None:
        """Record something that lies outside the guarantee, for the summary and the ledger."""
        if text not in self.caveats:
            self.caveats.append(text)
        if text not in self._ledger.caveats:
            self._ledger.caveats.append(text)
            self._ledger.save(self._ledger)

    def commit(self, more: Mapping[str, Any], quality: Mapping[str, Any]) -> None:
        """Store the round that has closed, or round 0, with `more` metrics and the evaluation."""
        if self.metrics is None:
            return
        line = {"round": self.round, **self.metrics}
        line |= {name: value for name, value in more.items() if name not in line}
        self._quality = line["metrics"] = dict(quality)
        self.metrics = None
        if not self.round:
            self._untrained = self._quality
        self._counts.warn(*self._options.task_warnings)
        self._record.add_metrics(line)
        self._save()
        try:
            self._options.on_round(line)
        except StopIteration:
            self.stop_on_request()

    def stop_on_request(self) -> None:
        """Open no further round. What is left of the budget stays on the ledger."""
        if not self.done:
            self._counts.stopped = "on_round asked for it"

    def finish(self) -> dict[str, Any]:
        """Store the result, and return the summary."""
        method, counts = self._method, self._counts
        if not self.done:
            counts.stopped = "the strategy's own loop ended"
        if self.round:
            counts.conclude(self.round, self.rounds)
        totals = figures.run_totals(self._current_rounds(), self.round)
        counts.warn(*self._options.task_warnings)
        counts.warn(*notices.worse_than_untrained(self._untrained, self._quality))
        summary = {
            "rounds": self.round,
            "planned_rounds": self.rounds,
            "stopped": counts.stopped,
            "warning": counts.warning,
            **notices.promise(method),
            "accountant": self._ledger.terms.accountant,
            **totals,
            **counts.totals,
            "metrics": self._quality,
            "caveats": [
                text if text in self.caveats else f"From an earlier use of this ledger: {text}"
                for text in self._ledger.caveats
            ],
            "versions": versions(),
        }
        self._record.finish(self.model, summary)
        return summary

    def close(self) -> None:
        """Release the folder and the ledger file."""
        self._record.close()

    def _stop(self, reason: str) -> None:
        self._counts.stopped = reason
        log.warning("Stopping after round %s: %s.", self.round, reason)

    def _save(self) -> None:
        facts = {
            "round": self.round,
            "rounds": self.rounds,
            "public_seed": self._randomness.public_seed,
            "metrics": self._quality,
            "frozen": list(self._options.frozen),
            "caveats": self.caveats,
            **self._counts.facts,
        }
        self._record.save(facts, self.model, self._rounds.state if self._rounds else self._state)

    def _current_rounds(self) -> Rounds:
        """Return the rounds, built anew when the ledger has gained accounts."""
        count, sizes = len(self._ledger.devices), self._roster.sizes
        if self._rounds is None or len(self._rounds.sizes) != count:
            if count > MAX_DEVICES or count * self.rounds > MAX_GAINS:
                raise InputError(
                    f"a run takes at most {MAX_DEVICES:,} devices, and {MAX_GAINS:,} rounds × "
                    "devices. Use fewer."
                )
            state = self._rounds.state if self._rounds else self._state
            coding = self._rounds.coding if self._rounds else None
            self._rounds = Rounds(
                self._options.radio,
                self._ledger,
                self._randomness,
                sizes=sizes,
                dimension=self.nodes.layout.dimension,
                rounds=self.rounds,
                inputs=(self.nodes.mean or self.nodes.layout).dimension,
                structure=Structure(*self.nodes.layout.structure(self.nodes.first_layer)),
                state=state,
                encoders=coding.encoders if coding else None,
            )
            if not self._record.adopt_channel(self._rounds.channel):
                self._counts.warn(notices.OTHER_CHANNEL)
            if "channel_uses" not in state:
                uses = checkpoint_v1.channel_uses(self._record.history, self._rounds)
                self._rounds.totals["channel_uses"][...] = uses
        self._rounds.sizes = sizes
        return self._rounds
