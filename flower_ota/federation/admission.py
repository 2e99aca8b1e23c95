"""Which nodes may take part, and which of their replies can be used."""

import logging
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

from flower_ota.errors import InputError, RunError
from flower_ota.federation import wording
from flower_ota.federation.arrays import Arrays, Layout
from flower_ota.federation.options import Options, Reply
from flower_ota.federation.roster import Roster
from flower_ota.privacy.ledger import Ledger
from flower_ota.protocol import GradientSum, Hello

log = logging.getLogger("flwr")

Connected = Callable[[], Sequence[Any]]
"""Lists the nodes that are connected now."""
Greet = Callable[[Sequence[Any]], Mapping[Any, Reply]]
"""Asks nodes for their `Hello`, and returns the replies that came."""


class Admission:
    """Waits for nodes, greets and seats them, and screens what they send.

    Before the first round, a node that does not fit is an error. Later it is only left out, since
    the run has a model to lose.

    Attributes
    ----------
    layout
        The transmitted arrays. Under the per-sample unit, the first clients narrow it to those
        that they train.
    """

    def __init__(self, options: Options, ledger: Ledger, model: Arrays) -> None:
        self._options, self._method, self._model = options, options.radio.method, model
        self.layout = Layout(model, options.frozen, options.variances)
        self.roster = Roster(ledger, closed=options.devices is not None)
        self._sources: list[int] | None = None
        self._last_failure = ""

    def wait(self, connected: Connected, *, first: bool) -> Sequence[Any]:
        """Return the connected nodes once there are enough, or the time is up."""
        needed, limit = self._options.min_nodes if first else 1, self._method.wait_timeout
        deadline = time.monotonic() + limit
        if len(nodes := connected()) < needed:
            log.info("Waiting up to %g s for nodes: %s of %s.", limit, len(nodes), needed)
        while len(nodes) < needed and time.monotonic() < deadline:
            time.sleep(0.1)
            nodes = connected()
        if len(nodes) < needed and first:
            raise RunError(
                f"only {len(nodes)} of the {needed} nodes needed connected within {limit:g} s. "
                "Start more (in a simulation, raise num-supernodes), ask for fewer, or raise "
                "wait_timeout."
            )
        return nodes

    def admit(self, nodes: Sequence[Any], greet: Greet, *, first: bool) -> int:
        """Seat the nodes that are new, and return how many of them failed the greeting."""
        strangers = self.roster.strangers(nodes)
        if not strangers:
            return 0
        if self._options.greets:
            replies = greet(strangers)
            answers = {node: self._hello(node, replies.get(node), first) for node in strangers}
            hellos = {node: hello for node, hello in answers.items() if hello}
        else:
            hellos = dict.fromkeys(strangers, Hello(None, 1, []))
            if first and self._options.devices:
                log.warning(wording.UNNAMED)
        if first and not hellos:
            who = f"no node answered as one (the last: {self._last_failure})"
            raise InputError(wording.NOT_THIS_PROTOCOL.format(who=who))
        self.roster.admit(hellos, strict=first)
        return len(strangers) - len(hellos)

    def usable(self, node: Hashable, reply: Reply | None) -> bool:
        """Tell whether a round's reply can go over the air."""
        method = self._method
        expected = GradientSum(method.clip) if method.unit == "sample" else None
        if reply is None or reply.error:
            self._leave_out(node, reply.error if reply else "no reply in time")
        elif GradientSum.decode(reply.note) != expected:
            self._leave_out(node, f"its reply is not meant for unit='{method.unit}'")
        elif not self.layout.fits(reply.arrays):
            self._leave_out(node, "its arrays are missing, misshapen or not finite")
        else:
            return True
        return False

    def _hello(self, node: Hashable, reply: Reply | None, first: bool) -> Hello | None:
        if reply is None or reply.error:
            self._leave_out(node, reply.error if reply else "no reply in time")
            return None
        hello, options = Hello.decode(reply.note), self._options
        problem = wording.NOT_THIS_PROTOCOL.format(who=f"node {node} sent something else")
        if hello and hello.size > 0 and len(hello.sources) == len(self._model):
            if self._sources is None:
                self._sources = hello.sources
                self.layout = Layout(self._model, options.frozen, options.variances, hello.sources)
            if hello.sources == self._sources:
                return hello
            problem = "the clients train different parameters. Give them all the same model."
        if first:
            raise InputError(problem)
        self._leave_out(node, problem)
        return None

    def _leave_out(self, node: Hashable, reason: str) -> None:
        self._last_failure = reason.strip()[-600:]
        log.warning("Node %s is left out of this round: %s", node, self._last_failure)
