"""What the server and a client say to each other, beside arrays, under both Flower APIs.

Each message is JSON text under one key of the config, and of the reply. A field that a peer of this
version may not know is left out at its default. Such a peer therefore works as long as the field is
not needed, and understands nothing, rather than half, of a message that needs it.
"""

import json
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

Clipping = Literal["auto", "loop"]
KEY = "flower-ota"
VERSION = 1
OTHER_VERSION = "from another version of flower-ota"
"""What a client of any version says, among other words, of a request that it cannot read."""
WHATEVER_THE_VALUES = "As far as can be told, that holds whatever the samples' values are."
"""Ends a `Hello.problem` that other devices with the same code are likely to have too."""


@dataclass(frozen=True)
class _Message:
    _OPTIONAL: ClassVar[tuple[str, ...]] = ()

    def encode(self) -> str:
        """Return the text to send."""
        kind = type(self)
        fields = {
            name: value
            for name, value in vars(self).items()
            if name not in self._OPTIONAL or value != getattr(kind, name)
        }
        return json.dumps({"version": VERSION, "kind": kind.__name__} | fields)

    @classmethod
    def decode(cls, text: Any) -> Self | None:
        """Return the message in `text`, or None if it holds none of this kind and version."""
        try:
            fields = json.loads(text)
            if (fields.pop("version"), fields.pop("kind")) == (VERSION, cls.__name__):
                return cls(**fields)
        except (TypeError, ValueError, KeyError, AttributeError):
            pass
        return None


@dataclass(frozen=True)
class Request(_Message):
    """The server asks for a `Hello` in round 0, and for a contribution in later ones.

    `seed` fixes dropout and shuffling in a seeded run. It is not the seed of the noise.
    Each sample joins the round with probability `fraction`. With `centring`, a round asks for the
    sum of the unit-length inputs instead of gradients, and the greeting asks where their mean is.

    Under `clip = auto`, a reply ends with an array of so many `votes`. They answer the `poll`,
    which holds the fields of a `Poll`, or, in a round without one, the survey of the inputs' size.

    `clipping` is "loop" if the server trusts only the reference path.
    """

    _OPTIONAL = ("fraction", "centring", "votes", "poll", "clipping")

    round: int
    unit: str
    clip: float
    seed: int | None = None
    fraction: float = 1.0
    centring: bool = False
    votes: int = 0
    poll: dict[str, float] | None = None
    clipping: Clipping = "auto"


@dataclass(frozen=True)
class Hello(_Message):
    """A device's public facts: its lasting name if it has one, D, and what it trains.

    `sources[i]` is i if the server's array i is trained, j if it is tied to array j, and −1 if it
    is frozen or a buffer. `holding` is a lasting digest of which rows the device holds, made from
    public facts alone. It is empty if unknown, and under unit = device, where it would tell the
    private number of rows. `by_labels` says that the rows were dealt out by a rule that reads their
    private values. `columns` has the names of a table's columns, in their order of use.

    `problem` is empty unless the device cannot train. That is not public: the server may act on it
    only if every device that it has asked has one, by refusing the run before any charge.
    `compares` says that, on made-up samples, the loss of one depends on the rest of its batch.

    `mean` is the position of the server's array that holds the inputs' mean, or −1 if not asked.
    `first_layer` has those of the weights that multiply the inputs, if the request has votes.
    `votes` echoes their number.

    `unsent_trainable` names the first parameter that takes a share of the clip, although the server
    does not send it.
    """

    _OPTIONAL = ("mean", "compares", "votes", "first_layer", "columns", "unsent_trainable")

    device: str | None
    size: int
    sources: list[int]
    holding: str = ""
    by_labels: bool = False
    problem: str = ""
    mean: int = -1
    compares: bool = False
    votes: int = 0
    first_layer: list[int] | None = None
    columns: list[str] | None = None
    unsent_trainable: str = ""


@dataclass(frozen=True)
class GradientSum(_Message):
    """Marks a reply's arrays as a sum of per-sample gradients, each clipped to `clip`.

    `fraction`, `centring` and `votes` echo the request that was carried out, so that the server
    never uses a reply that was not sampled as it charges for. With `centring` the reply is a sum of
    unit-length inputs, and `clip` is 1.
    """

    _OPTIONAL = ("fraction", "centring", "votes")

    clip: float
    fraction: float = 1.0
    centring: bool = False
    votes: int = 0
