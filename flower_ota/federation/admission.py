"""Which nodes may take part."""

import logging
import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any

from flower_ota.device.spread import FEW, spread
from flower_ota.errors import InputError, RunError, some
from flower_ota.federation import notices
from flower_ota.federation.arrays import Arrays, Layout
from flower_ota.federation.columns import Columns
from flower_ota.federation.names import Misfit
from flower_ota.federation.options import Options
from flower_ota.federation.replies import Replies, Reply, Screen, answers_of, shared_problem
from flower_ota.federation.roster import Roster
from flower_ota.privacy.ledger import Ledger
from flower_ota.protocol import OTHER_VERSION, WHATEVER_THE_VALUES, Hello

log = logging.getLogger("flwr")

_FIRST_WARNING_SECONDS, _WARNING_SECONDS = 3, 30
_TOO_OLD = (
    "clip = auto needs the samples' votes, and some clients are too old to give them. Install "
    "this version of flower-ota there, or give a number as the clip"
)
_COMPARES = (
    "The loss, or the model, seems to compare the samples of a batch, or to normalise over them. "
    "Under unit = sample it gets one sample at a time, so such terms teach nothing, and the "
    "reported losses lack them. Use "
    "unit = device, or put all that is compared into each sample, such as a pair or a triplet."
)
_UNSENT = (
    "The clients train parameters that the server does not hold, such as '{name}'. These never "
    "learn, but take a share of the clip. Give them to the server, or set requires_grad=False on "
    "the clients. Frozen or not, they must not have been fitted to private data."
)
_FROZEN = (
    "The clients still compute gradients for arrays that are frozen on the server ({names}). These "
    "take a share of the clip, so the others learn less. Set requires_grad=False for them in the "
    "clients' model."
)
_UNANSWERED = (
    "Some nodes failed the greeting, and took no part for as long as they did. The server's log "
    "has the reasons."
)


Connected = Callable[[], Sequence[Any]]
"""Lists the nodes that are connected now."""
Greet = Callable[[Sequence[Any]], Replies]
"""Asks nodes for their `Hello`, and returns the replies that came."""


class Admission:
    """Waits for nodes, greets them and seats them.

    Before the first round, a node that does not fit is an error. Later it is only left out, since
    the run has a model to lose.

    Attributes
    ----------
    layout
        The transmitted arrays. Under the per-sample unit, the first clients narrow it to those
        that they train.
    first_layer
        The positions of the arrays that multiply the inputs, if the clients were asked.
    mean
        The array that the centring round fills, once a client has named it.
    by_labels
        Whether a device has said that its samples were dealt out by their labels.
    warnings
        What spoils the result, as far as the nodes' public facts show it. The list grows as nodes
        come, and holds each text once.
    """

    def __init__(self, options: Options, ledger: Ledger, model: Arrays) -> None:
        self._options, self._method, self._model = options, options.radio.method, model
        self.layout = self._layout_of(None)
        self.first_layer: list[int] = []
        self.warnings: list[str] = []
        self.roster = Roster(ledger, self._warn, closed=options.devices is not None)
        self._columns, self._left_out_a_table = Columns(self._warn), False
        self._sources: list[int] | None = None
        self._mean_position = -1
        self.mean: Layout | None = None
        self.screen = Screen(self.roster, self._method.budgeted, self._check_columns)
        self.by_labels = False

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def _layout_of(self, sources: list[int] | None) -> Layout:
        options = self._options
        return Layout(self._model, options.frozen, options.variances, sources, self._method.votes)

    def wait(self, connected: Connected, *, first: bool) -> Sequence[Any]:
        """Return the connected nodes once there are enough, or the time is up."""
        needed, limit = self._options.min_nodes if first else 1, self._method.wait_timeout
        more_nodes = (
            f"Start more (in a simulation: --federation-config num-supernodes={needed}), or lower "
            "min_available_nodes."
        )
        began = time.monotonic()
        if len(nodes := connected()) < needed:
            log.info("Waiting up to %g s for nodes: %s of %s.", limit, len(nodes), needed)
        next_warning = _FIRST_WARNING_SECONDS
        while len(nodes) < needed and (waited := time.monotonic() - began) < limit:
            if waited > next_warning:
                log.warning("Only %s of %s nodes are connected. %s", len(nodes), needed, more_nodes)
                next_warning += _WARNING_SECONDS
            time.sleep(0.1)
            nodes = connected()
        if len(nodes) < needed and first:
            raise RunError(
                f"only {len(nodes)} of the {needed} nodes needed connected within {limit:g} s. "
                f"{more_nodes} wait_timeout sets how long to wait."
            )
        return nodes

    def admit(self, nodes: Sequence[Any], greet: Greet, *, first: bool) -> int:
        """Seat the nodes that are new, and return how many of them failed the greeting."""
        strangers = self.roster.strangers(nodes)
        if not strangers:
            return 0
        if self._options.greets:
            replies = _greet_a_few_first(strangers, greet) if first else greet(strangers)
            hellos = self._hellos(strangers, replies, first)
        else:
            hellos = dict.fromkeys(strangers, Hello(None, 1, []))
            if first and self._options.devices:
                self._warn(notices.UNNAMED)
        self.roster.admit(hellos, strict=first)
        self.by_labels |= any(hello.by_labels for hello in hellos.values())
        if name := max((hello.unsent_trainable for hello in hellos.values()), default=""):
            self._warn(_UNSENT.format(name=name))
        return len(strangers) - len(hellos)

    def _hellos(self, nodes: Sequence[Any], replies: Replies, first: bool) -> dict[Any, Hello]:
        answers, reasons = answers_of(nodes, replies)
        outdated = {node: _TOO_OLD for node, text in reasons.items() if OTHER_VERSION in text}
        if first and outdated and self._method.votes:
            raise InputError(f"{self.screen.explain(outdated)[0]}. Nothing was charged.")
        if first and not answers:
            causes = self.screen.explain(reasons)
            raise InputError(f"{causes[0]}. No node answered the greeting, so nothing was charged.")
        hellos = {}
        for node, reply in answers.items():
            try:
                hellos[node] = self._hello(node, reply)
            except Misfit as misfit:
                if first:
                    raise InputError(str(misfit)) from None
                reasons[node] = str(misfit)
        holders = [hello for hello in hellos.values() if hello.size]
        if first and (problem := shared_problem(holders)):
            raise InputError(problem)
        if first and 2 * sum(bool(hello.compares) for hello in holders) > len(holders):
            self._warn(_COMPARES)
        if reasons:  # which stay out of the summary, since a device's error may quote its data
            self._warn(_UNANSWERED)
        self.screen.leave_out(reasons)
        return hellos

    def _hello(self, node: Hashable, reply: Reply) -> Hello:
        hello = _hello_in(reply)
        if not hello or hello.size < 0 or (hello.size and len(hello.sources) != len(self._model)):
            raise Misfit(notices.NOT_THIS_PROTOCOL.format(node=node))
        if hello.size and hello.votes != self._method.votes:
            raise Misfit(f"{_TOO_OLD}.")
        if hello.size and self._sources is None:
            self._sources = hello.sources
            self.layout, self.first_layer = self._layout_of(hello.sources), hello.first_layer or []
            self._check_frozen(hello.sources)
        if hello.size and hello.sources != self._sources:
            pairs = zip(self._model, hello.sources, self._sources or (), strict=True)
            name = next(name for name, own, others in pairs if own != others)
            raise Misfit(
                f"array '{name}' is frozen or tied on some clients only, and device "
                f"{hello.device or node} differs from the first. Give them all the same model."
            )
        is_known_mean = self.mean and hello.mean == self._mean_position
        if hello.size and self._method.centring and not is_known_mean:
            self._check_mean(hello)
        if hello.size:
            self._check_columns(node, hello)
        return hello

    def _check_frozen(self, sources: list[int]) -> None:
        """Warn of arrays that count in a sample's norm and are then dropped.

        A whole device's update is clipped after they are dropped, so there they cost nothing.
        """
        trained = (name for place, name in enumerate(self._model) if sources[place] == place)
        wasted = [name for name in trained if name not in self.layout.places]
        if wasted and self._method.unit == "sample":
            self._warn(_FROZEN.format(names=some(wasted)))

    def _check_columns(self, node: Hashable, hello: Hello) -> None:
        owner = f"node {node}" if hello.device is None else f"device {hello.device}"
        try:
            self._columns.check(owner, hello.columns)
        except Misfit as misfit:
            if not self._left_out_a_table:
                self._warn(f"A device was left out, because {misfit}")
            self._left_out_a_table = True
            raise

    def _check_mean(self, hello: Hello) -> None:
        places, arrays = range(len(self._model)), list(self._model.values())
        place = hello.mean
        if place not in places or hello.sources[place] >= 0 or arrays[place].dtype.kind != "f":
            raise Misfit(
                "centring needs a place for the inputs' mean. Begin the model with "
                "flower_ota.Centre, on the server and on the clients, or leave centring at 0."
            )
        if self.mean is None:
            only = [place if other == place else -1 for other in places]
            self._mean_position, self.mean = place, Layout(self._model, sources=only)
        if place != self._mean_position:
            raise Misfit("the clients keep the mean in different arrays. Give them the same model.")


def _hello_in(reply: Reply) -> Hello | None:
    return reply.note if isinstance(reply.note, Hello) else Hello.decode(reply.note)


def _greet_a_few_first(nodes: Sequence[Any], greet: Greet) -> Replies:
    """Greet the nodes, but spare most of a large federation a mistake that is in their code."""
    if len(nodes) <= 2 * FEW:
        return greet(nodes)
    few = [nodes[position] for position in spread(len(nodes))]
    replies = greet(few)
    holders = [hello for hello in map(_hello_in, replies.values()) if hello and hello.size]
    is_general = all(hello.problem.endswith(WHATEVER_THE_VALUES) for hello in holders)
    if is_general and len(holders) > FEW // 2:
        raise InputError(shared_problem(holders))
    return {**replies, **greet([node for node in nodes if node not in few])}
