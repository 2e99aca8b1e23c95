"""Which Flower node is which device. Node IDs change; a device's account must not."""

from collections.abc import Callable, Hashable, Iterable, Mapping

import numpy as np

from flower_ota.errors import InputError, some
from flower_ota.privacy.ledger import Ledger
from flower_ota.protocol import Hello

_UNNAMED = "unnamed-"


class Roster:
    """Seats nodes at the ledger's accounts, so that nobody gets a fresh budget by coming back.

    A node that gives a name gets that name's account. One that gives none could be any device
    seen before, so it starts from the highest spend of them all. An account stands for the samples
    that were charged to it, so a named device has to come back with those.

    Parameters
    ----------
    warn
        Is told of the nodes that are left out.
    closed
        The accounts are fixed, because the settings describe each device.
    """

    def __init__(self, ledger: Ledger, warn: Callable[[str], None], *, closed: bool) -> None:
        self._ledger, self._warn, self._closed = ledger, warn, closed
        self.seats: dict[Hashable, int] = {}
        self._sizes = np.zeros(0)
        self._ignored: set[Hashable] = set()

    @property
    def sizes(self) -> np.ndarray:
        """The samples of each account's device, or 0 if it has not come."""
        missing = len(self._ledger.devices) - len(self._sizes)
        return np.concatenate([self._sizes, np.zeros(missing)])

    @property
    def occupied(self) -> np.ndarray:
        """Which accounts have a node."""
        marked = np.zeros(len(self._ledger.devices), bool)
        marked[np.fromiter(self.seats.values(), int)] = True
        return marked

    def strangers(self, connected: Iterable[Hashable]) -> list[Hashable]:
        """Forget the nodes that have gone, and return those that have no seat yet."""
        nodes = dict.fromkeys(connected)
        if nodes.keys() == self.seats.keys():
            return []
        self.seats = {node: seat for node, seat in self.seats.items() if node in nodes}
        return [node for node in nodes if node not in self.seats and node not in self._ignored]

    def admit(self, hellos: Mapping[Hashable, Hello], *, strict: bool) -> None:
        """Seat new nodes. A node that cannot be seated is an error if `strict`, else ignored."""
        ledger = self._ledger
        accounts = {name: seat for seat, name in enumerate(ledger.devices)}
        taken = set(self.seats.values())
        vacant = [
            seat
            for name, seat in accounts.items()
            if seat not in taken and (self._closed or name.startswith(_UNNAMED))
        ][::-1]
        arrivals: dict[int, Hashable] = {}
        problems, empty = list[str](), list[str]()
        for node in sorted(hellos, key=lambda node: _order(hellos[node].device)):
            name = hellos[node].device
            if name is None:
                while vacant and vacant[-1] in arrivals:
                    vacant.pop()
                name = ledger.devices[vacant.pop()] if vacant else f"{_UNNAMED}{len(accounts)}"
            if problem := self._problem(hellos[node], name, accounts, arrivals):
                if strict:
                    raise InputError(problem)
                problems.append(f"Node {node} is left out: {problem}")
                self._ignored.add(node)
            elif not hellos[node].size:
                empty.append(str(hellos[node].device or node))
                self._ignored.add(node)
            else:
                arrivals[accounts.setdefault(name, len(accounts))] = node
        if strict and not arrivals:
            raise InputError("the devices have no data. Check what the clients load.")
        if problems:
            more = f" So are {len(problems) - 1:,} more nodes." if len(problems) > 1 else ""
            self._warn(problems[0] + more)
        if len(empty) == 1:
            self._warn(f"Device {empty[0]} has no data, so it is skipped.")
        elif empty:
            self._warn(f"Devices {some(empty)} have no data, so they are skipped.")
        self._seat(arrivals, hellos, list(accounts))

    def _seat(
        self, arrivals: Mapping[int, Hashable], hellos: Mapping[Hashable, Hello], names: list[str]
    ) -> None:
        ledger, holders = self._ledger, {seat: node for node, seat in self.seats.items()}
        if len(names) > len(ledger.devices):
            ledger.add(names[len(ledger.devices) :])
        unnamed = [seat for seat, node in arrivals.items() if hellos[node].device is None]
        ledger.seat(list(arrivals), unnamed)
        self._sizes = self.sizes
        for seat, node in arrivals.items():
            if seat in holders:  # the node it ran as before has not been reported dead yet
                self._ignored.add(holders[seat])
                del self.seats[holders[seat]]
            hello = hellos[node]
            self.seats[node], self._sizes[seat] = seat, hello.size
            if hello.device is not None:
                ledger.hold(hello.device, hello.size, hello.holding)

    def label(self, node: Hashable) -> str:
        """Name a node for a person: by its device, if it has said which it is."""
        name = self._ledger.devices[self.seats[node]] if node in self.seats else None
        return f"device {name}" if name in self._ledger.holdings else f"node {node}"

    def mask(self, nodes: Iterable[Hashable]) -> np.ndarray:
        """Mark the seats of `nodes` among all accounts."""
        marked = np.zeros(len(self._ledger.devices), bool)
        marked[[self.seats[node] for node in nodes]] = True
        return marked

    def _problem(
        self, hello: Hello, name: str, accounts: dict[str, int], arrivals: dict[int, Hashable]
    ) -> str | None:
        if hello.device is None and isinstance(self._ledger.terms.epsilon, tuple):
            return (
                "a list of ε needs devices that say who they are, and this one does not. Use one "
                "ε, or unit='sample' with a partition-id in each node's config."
            )
        if self._closed and name not in accounts:
            return (
                f"the settings describe devices 0 to {len(accounts) - 1}, and device '{name}' is "
                "none of them. Match the number of nodes and their partition-id to the settings."
            )
        if accounts.get(name) in arrivals:
            return f"two nodes say that they are device '{name}'. Give each its own partition-id."
        if hello.device is not None and name in self._ledger.holdings and self._ledger.charges:
            return _dealt_anew(hello, *self._ledger.holdings[name])
        return None


def _dealt_anew(hello: Hello, size: int, digest: str | None) -> str | None:
    if hello.size == size and not (hello.holding and digest and hello.holding != digest):
        return None
    held = f"{hello.size:,} samples, not the {size:,}"
    return (
        f"device {hello.device} holds {held if hello.size != size else 'other samples than those'}"
        " that the ledger has charged it for. The data has been dealt out anew, so a sample could "
        "be charged to two accounts and go over its budget. Give each device the samples that it "
        "had. A new ledger would forget what they have spent."
    )


def _order(name: str | None) -> tuple[bool, int, str]:
    """Sort 2 before 10, and the unnamed last."""
    return name is None, len(name or ""), name or ""
