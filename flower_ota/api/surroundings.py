"""Keeps a call from changing its caller's process, or flooding its log."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from flower_ota.device.isolation.global_rng import GlobalRngState


class Caller:
    """The caller's global random generators and environment, set aside while a call works."""

    def __init__(self) -> None:
        self.restore = _snapshot()

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Give them back for a callback. Its changes last, and the run sees none of them."""
        restore_ours = _snapshot()
        self.restore()
        try:
            yield
        finally:
            self.restore = _snapshot()
            restore_ours()


@contextmanager
def contained() -> Iterator[Caller]:
    """Work with Flower's log cut down to warnings, and leave the caller's state as it was."""
    caller = Caller()
    try:
        with only_warnings():
            yield caller
    finally:
        caller.restore()


@contextmanager
def only_warnings(show: Callable[[str], None] | None = None) -> Iterator[None]:
    """Let each warning in Flower's log through once, or give it to `show`, and drop the rest."""
    log, seen = logging.getLogger("flwr"), set[str]()
    level = log.level

    def passes(record: logging.LogRecord) -> bool:
        text = record.getMessage() if record.levelno >= max(level, logging.WARNING) else None
        if text is None or text in seen:
            return False
        seen.add(text)
        if show:
            show(text)
        return show is None

    log.addFilter(passes)
    try:
        yield
    finally:
        log.removeFilter(passes)
        if level:  # Flower sets a level of its own when it is first imported
            log.setLevel(level)


def _snapshot() -> Callable[[], None]:
    """Return the function that puts the global generators and the environment back as they are."""
    environment, generators = dict(os.environ), GlobalRngState()

    def restore() -> None:
        _set_environment(environment)
        generators.restore()

    return restore


def _set_environment(variables: dict[str, str]) -> None:
    for name in os.environ.keys() - variables.keys():
        del os.environ[name]
    os.environ.update({k: value for k, value in variables.items() if os.environ.get(k) != value})
