"""The two kinds of failure that are expected. The commands show them without a traceback."""

import shlex
from collections.abc import Collection
from itertools import islice

LISTED = 5
"""The most names or reasons that a message lists."""


class InputError(ValueError):
    """A setting or a file is wrong. The message names the cause and the fix."""


class RunError(RuntimeError):
    """A run with valid input could not go on."""


def command(*arguments: object) -> str:
    """Return a command of ours that can be pasted into a shell.

    Examples
    --------
    >>> print(command("resume", "my runs/a"))
    flower-ota resume 'my runs/a'
    """
    return shlex.join(["flower-ota", *map(str, arguments)])


def some(names: Collection[str]) -> str:
    """List the first few names."""
    more = f" and {len(names) - LISTED:,} more" if len(names) > LISTED else ""
    return ", ".join(islice(names, LISTED)) + more or "nothing"
