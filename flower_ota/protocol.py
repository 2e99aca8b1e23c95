"""What the server and a client say to each other, beside arrays, under both Flower APIs.

Each message is JSON text under one key of the config, and of the reply.
"""

import json
from dataclasses import asdict, dataclass
from typing import Any, Self

KEY = "flower-ota"
VERSION = 1


@dataclass(frozen=True)
class _Message:
    def encode(self) -> str:
        """Return the text to send."""
        return json.dumps({"version": VERSION, "kind": type(self).__name__} | asdict(self))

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
    """

    round: int
    unit: str
    clip: float
    seed: int | None = None


@dataclass(frozen=True)
class Hello(_Message):
    """A device's public facts: its lasting name if it has one, D, and what it trains.

    `sources[i]` is i if the server's array i is trained, j if it is tied to array j, and −1 if it
    is frozen or a buffer. `holding` is a lasting digest of which rows the device holds, made from
    public facts alone; it is empty if unknown. `by_labels` says that the rows were dealt out by a
    rule that reads their private values.

    `problem` is empty unless the model works on none of the samples. That is not public: the server
    may act on it only if every device has one, by refusing the run before any charge.
    """

    device: str | None
    size: int
    sources: list[int]
    holding: str = ""
    by_labels: bool = False
    problem: str = ""


@dataclass(frozen=True)
class GradientSum(_Message):
    """Marks a reply's arrays as a sum of per-sample gradients, each clipped to `clip`."""

    clip: float
