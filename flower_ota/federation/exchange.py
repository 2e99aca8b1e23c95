"""A paid round's messages: what the devices are asked, and the only way that their replies go."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from flower_ota.federation.arrays import Arrays, Layout
from flower_ota.federation.replies import Replies, Screen
from flower_ota.federation.roster import Roster
from flower_ota.privacy.statistic import Statistic
from flower_ota.protocol import Request
from flower_ota.radio.parameters import Chunk
from flower_ota.settings.declaration import Method


def request_for(statistic: Statistic, number: int, method: Method, seed: int | None) -> Request:
    """Ask for a statistic in round `number`, with the very bound and rate that the gate prices."""
    return Request(
        number,
        method.unit,
        statistic.bound,
        seed,
        fraction=statistic.rate,
        centring=statistic.is_mean,
        votes=statistic.extra,
        poll=statistic.poll.fields if statistic.poll else None,
        clipping=method.clipping,
    )


class Answers:
    """The usable replies of a round, as signals.

    Formal guarantee: the values in a reply reach nothing but the transmitter at its own node's
    account. Only their form decides whether the reply is used.

    Attributes
    ----------
    nodes, present
        Whose replies are used, and the same as a mask over the accounts.
    missing
        The transmitted arrays that none of them holds.
    """

    def __init__(
        self,
        replies: Replies,
        asked: list[Any],
        request: Request,
        screen: Screen,
        roster: Roster,
        layout: Layout,
        model: np.ndarray,
    ) -> None:
        usable = screen.usable(asked, replies, request, layout)
        self.nodes: Collection[Any] = list(usable)
        self.present, self.missing = roster.mask(usable), layout.missing(usable.values())
        self._by_seat: dict[int, Arrays] = {roster.seats[node]: x for node, x in usable.items()}
        self._layout, self._start = layout, model if request.unit == "device" else None

    def signals(self, seats: np.ndarray) -> Iterator[Chunk]:
        """Yield each of these accounts' signal, for the round's release."""
        buffer = np.empty(self._layout.dimension)
        for seat in seats.tolist():
            yield (
                np.array([seat]),
                self._layout.signal(self._by_seat[seat], self._start, buffer)[None],
            )
