"""What nodes answer, and which of their answers may go over the air."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Self

from flower_ota.errors import LISTED, InputError, some
from flower_ota.federation.arrays import Arrays, Layout, Serialised, decoded
from flower_ota.federation.names import Misfit
from flower_ota.federation.roster import Roster
from flower_ota.protocol import GradientSum, Hello, Request

AGGREGATED = (
    "{by}, as in secure aggregation, and FedOTA cannot keep its guarantee that way. It has to clip "
    "each device's own update: in an average that nobody clipped, one device can weigh as much as "
    "all, and the true ε is many times the stated one. Pass each reply on as it came, as Flower's "
    "default fit workflow does, and leave SecAgg's mod out of the clients."
)

log = logging.getLogger("flwr")


@dataclass(frozen=True)
class Reply:
    """A node's answer in either API: its arrays and its protocol text, or why there are none.

    `origin` identifies the object that held the arrays. Replies that crossed a network share none.
    A device in this process may give its `Hello` itself as the `note`.
    """

    arrays: Serialised = field(default_factory=dict)
    note: Any = None
    error: str = ""
    origin: int | None = None

    @classmethod
    def failed(cls, error: BaseException) -> Self:
        """Stand for an exception."""
        return cls(error=str(error) or type(error).__name__)


Replies = Mapping[Any, Reply]
"""By node. Flower does not always say whose an error is: such a one has any other key."""


class Screen:
    """Decides by their form which replies are used, and logs why the others are not.

    Parameters
    ----------
    check
        Raises `Misfit` for a node's `Hello`. A client that was not greeted adds one to its reply.

    Attributes
    ----------
    failure
        The most common reason why nodes were last left out, with their names.
    hopeless
        Whether every seated node has just answered, and with something that can never be used.
    """

    def __init__(self, roster: Roster, private: bool, check: Callable[[Any, Hello], None]) -> None:
        self._roster, self._private, self._check = roster, private, check
        self._has_used_any = False
        self.failure, self.hopeless = "", False

    def usable(
        self, senders: Sequence[Any], replies: Replies, request: Request, layout: Layout
    ) -> dict[Any, Arrays]:
        """Return the arrays of those replies of the `senders` that can go over the air.

        No value in an array plays a part, finite or not. Under the per-sample unit, a reply is used
        only if it echoes the clip and the sampling rate of the `request`, which were paid for.
        """
        answers, reasons = answers_of(senders, replies)
        origins = [reply.origin for reply in answers.values() if reply.origin is not None]
        if self._private and len(set(origins)) < len(origins):
            raise InputError(AGGREGATED.format(by="several replies share their arrays"))
        everyone, problem = len(answers) == len(self._roster.seats), ""
        if everyone and not self._has_used_any:  # clients that were not greeted can say it only now
            problem = shared_problem([Hello.decode(reply.note) for reply in answers.values()])
        expected = None
        if request.unit == "sample":
            expected = GradientSum(request.clip, request.fraction, request.centring, request.votes)

        usable, decode = {}, cache(GradientSum.decode)
        for node, reply in answers.items():
            echo = decode(reply.note) if isinstance(reply.note, str | bytes) else None
            if problem or echo != expected:
                reasons[node] = problem or _unasked(echo, expected, request.unit)
                continue
            try:
                if expected is None and (hello := Hello.decode(reply.note)):
                    self._check(node, hello)
                usable[node] = layout.sent(decoded(reply.arrays))
            except Misfit as misfit:
                reasons[node] = str(misfit)
        self.hopeless = everyone and not usable
        self._has_used_any |= bool(usable)
        self.leave_out(reasons)
        return usable

    def leave_out(self, reasons: Mapping[Any, str]) -> None:
        """Log why these nodes take no part in the round."""
        causes = self.explain(reasons)
        self.failure = causes[0] if causes else self.failure
        for cause in causes[:LISTED]:
            log.warning("%s, left out of this round.", cause)

    def explain(self, reasons: Mapping[Any, str]) -> list[str]:
        """Give each reason once, with the devices that it holds for, the most common first."""
        groups = defaultdict(list)
        for node, reason in reasons.items():
            groups[reason.strip()[-1000:].rstrip(".")].append(self._roster.label(node))
        order = sorted(groups, key=lambda reason: -len(groups[reason]))
        return [f"{reason} ({some(groups[reason])})" for reason in order]


def _unasked(found: GradientSum | None, expected: GradientSum | None, unit: str) -> str:
    if found is None or expected is None:
        return f"the reply is not meant for unit='{unit}'"
    return (
        f"the reply is a {found}, but the round was charged for a {expected}. Run this version of "
        "flower-ota on the clients, and pass them the request as it came"
    )


def shared_problem(hellos: Sequence[Hello | None]) -> str:
    """Say why the model works on no device, if so. One device's problem alone is private."""
    return min((hello.problem if hello else "" for hello in hellos), default="")


def answers_of(asked: Sequence[Any], replies: Replies) -> tuple[dict[Any, Reply], dict[Any, str]]:
    """Split the nodes into those that answered, and those that did not, with the reason."""
    strays = {replies[key].error for key in replies.keys() - asked} - {""}
    missing = Reply(error="; ".join(sorted(strays)[:LISTED]) or "no reply in time")
    found = {node: replies.get(node, missing) for node in asked}
    errors = {node: reply.error for node, reply in found.items() if reply.error}
    return {node: reply for node, reply in found.items() if not reply.error}, errors
