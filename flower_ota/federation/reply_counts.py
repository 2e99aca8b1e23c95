"""What has become of a run's replies, and what the run has to say about that."""

import logging
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

from flower_ota.federation import notices

log = logging.getLogger("flwr")

_PATIENCE = 3


@dataclass
class ReplyCounts:
    """The counts and complaints of a run. All of them follow from public values.

    Attributes
    ----------
    failure
        Why replies were left out, for as long as none has been used.
    unsent
        The transmitted arrays that no reply has held so far.
    warnings
        All that spoils the result, each on one line.
    centred
        How many of the replies `received` went into the inputs' mean, and so trained nothing.
    fruitless
        How many rounds were paid for before any reply was used.
    """

    received: int = 0
    failures: int = 0
    failure: str = ""
    unsent: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    stopped: str | None = None
    centred: int = 0
    fruitless: int = 0

    @classmethod
    def resumed(cls, facts: Mapping[str, Any]) -> Self:
        """Go on from a checkpoint's `facts`, with new patience."""
        later = {key: facts[key] for key in ("failure", "unsent", "centred") if key in facts}
        return cls(**facts["counts"], warnings=(facts["warning"] or "").splitlines(), **later)

    @property
    def warning(self) -> str | None:
        """The `warnings` as the summary gives them."""
        return notices.as_warning(self.warnings)

    @property
    def is_swamped(self) -> bool:
        """Whether the run has been told that it has too much noise."""
        return any(text.startswith(notices.SWAMPED) for text in self.warnings)

    @property
    def totals(self) -> dict[str, int]:
        """The replies that were used, and those that were not."""
        return {"received": self.received, "failures": self.failures}

    @property
    def facts(self) -> dict[str, Any]:
        """What a checkpoint keeps."""
        texts = {"warning": self.warning, "failure": self.failure, "unsent": self.unsent}
        return {"counts": self.totals, "centred": self.centred, **texts}

    @property
    def trained(self) -> bool:
        """Whether any reply has moved the model."""
        return self.received > self.centred

    def count(self, heard: int, failed: int, failure: str, *, centring: bool) -> None:
        """Add a round."""
        self.received += heard
        self.centred += heard * centring
        self.failures += failed
        self.failure = "" if self.trained else failure or self.failure

    def note_unsent(self, names: Collection[str]) -> None:
        """Record which arrays none of a round's usable replies held. Call it before `count`."""
        self.unsent = [name for name in names if not self.trained or name in self.unsent]
        if self.unsent and not self.trained:
            log.warning(notices.unsent(self.unsent))

    def out_of_patience(self, rounds: int) -> bool:
        """Count a paid round without any reply so far, and tell whether to save the rest."""
        self.fruitless += 1
        return self.fruitless >= min(_PATIENCE, math.ceil(rounds / 2))

    def warn(self, *texts: str) -> None:
        """Add warnings for the summary, and log those that are new."""
        for text in (" ".join(text.split()) for text in texts):
            if text not in self.warnings:
                self.warnings.append(text)
                log.warning(text)

    def conclude(self, rounds: int, planned: int) -> None:
        """Warn of what went wrong in a run that ends after `rounds` of the `planned` ones."""
        if not self.trained:  # so no noise has done any harm
            self.warnings = [text for text in self.warnings if not text.startswith(notices.SWAMPED)]
            self.warn(notices.untrained(self.failure) if self.failures else notices.SILENT)
            return
        if self.failures:
            self.warn(notices.left_out(self.failures, self.received))
        if self.unsent:
            self.warnings.append(notices.unsent(self.unsent))  # it was logged when it was found
        if self.stopped in notices.MISHAPS:
            self.warn(f"The run ended after {rounds:,} of {planned:,} rounds: {self.stopped}.")
