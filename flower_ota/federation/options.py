"""The keywords that both strategies share, checked once, and a reply in either API."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from flower_ota.errors import InputError
from flower_ota.federation.arrays import Arrays, Patterns
from flower_ota.privacy.ledger import Ledger
from flower_ota.round.control import terms_of
from flower_ota.round.parts import Radio
from flower_ota.settings import parse_method


@dataclass(frozen=True)
class Reply:
    """A node's answer: its arrays and its protocol text, or why there are none."""

    arrays: Arrays = field(default_factory=dict)
    note: Any = None
    error: str = ""


@dataclass(frozen=True)
class Options:
    """All that a `Session` is told.

    Attributes
    ----------
    devices
        The number of devices, named 0, 1, …, if the settings fix it.
    greets
        Whether new nodes are asked who they are. Unchanged clients would not understand.
    on_round
        Is given each round's line of metrics once it is stored.
    caution
        Shows a warning that the summary will repeat.
    """

    radio: Radio
    min_nodes: int
    devices: int | None
    greets: bool
    frozen: Patterns = ()
    variances: Patterns = ()
    client_metrics: bool = False
    resume: bool = False
    on_round: Callable[[Mapping[str, Any]], None] = lambda line: None
    caution: Callable[[str], None] = logging.getLogger("flwr").warning

    @classmethod
    def of(cls, settings: Mapping[str, Any], *, min_nodes: int, **options: Any) -> "Options":
        """Check a strategy's keywords. `power`, `fading` and `uplink` may be objects."""
        own = {
            name: part
            for name in ("power", "fading", "uplink")
            if callable(part := settings.get(name)) or hasattr(part, "draw")
        }
        method = parse_method(dict(settings) | {name: _name(part) for name, part in own.items()})
        if options.get("resume") and not method.out:
            raise InputError("resume=True needs out=, the folder of the run.")
        radio = Radio.of(method, **own)
        min_nodes = max(min_nodes, method.min_train_nodes * ("min_train_nodes" in settings), 1)
        for name in ("frozen", "variances"):
            patterns = options.get(name, ())
            options[name] = (patterns,) if isinstance(patterns, str | int) else tuple(patterns)
        return cls(radio, min_nodes, radio.devices, method.unit == "sample", **options)

    def new_ledger(self) -> Ledger:
        """Return an empty ledger under these settings."""
        method = self.radio.method
        names = [str(k) for k in range(self.devices or 0)]
        return Ledger(terms_of(method), names, share=method.budget_share)


def _name(part: Any) -> str:
    """Name a user's object in the stored settings."""
    named = part if hasattr(part, "__name__") else type(part)
    module, name = (text.strip("<>") for text in (named.__module__ or "user", named.__name__))
    return f"{module.replace('-', '_')}:{name}"
