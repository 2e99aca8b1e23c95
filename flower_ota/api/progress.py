"""Progress: a bar in a notebook or a terminal, and elsewhere a line for each tenth."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

Update = Callable[[int, int], None]

err = Console(markup=False, highlight=False, emoji=False, stderr=True, force_jupyter=False)
"""Standard error. Without markup, brackets in a user's text stay text."""

_NOTEBOOK_SECONDS = 0.2


@contextmanager
def progress(label: str, quiet: bool = False, *, brief: bool = False) -> Iterator[Update]:
    """Yield the function that takes (done, total). `brief` work leaves no trace when it ends."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if quiet:
        yield lambda done, total: None
    elif hasattr(shell, "kernel"):
        yield _notebook_bar(label, brief)
    elif err.is_terminal:
        columns = TextColumn(label), BarColumn(), MofNCompleteColumn(), TimeRemainingColumn()
        # Printing has to go above the bar, but what is piped elsewhere must still get there.
        shared = sys.stdout.isatty()
        with Progress(*columns, console=err, transient=brief, redirect_stdout=shared) as bar:
            task = bar.add_task(label, total=None)
            yield lambda done, total: bar.update(task, completed=done, total=total)
    else:
        yield (lambda done, total: None) if brief else _lines(label)


def _lines(label: str) -> Update:
    tenths = 0

    def update(done: int, total: int) -> None:
        nonlocal tenths
        if 10 * done // max(total, 1) > tenths:
            tenths = 10 * done // max(total, 1)
            err.print(f"{label} {done}/{total}")

    return update


def _notebook_bar(label: str, brief: bool) -> Update:
    """Update one output in place, which needs no widgets."""
    from IPython.display import DisplayHandle

    handle, shown_at = DisplayHandle(), 0.0

    def update(done: int, total: int) -> None:
        nonlocal shown_at
        if done < total and time.monotonic() < shown_at + _NOTEBOOK_SECONDS:
            return
        text = f"{label} {done:,}/{total:,}"
        bar = f'<progress value="{done}" max="{total}"></progress> {text}'
        if brief and done == total:
            text = bar = ""
        show = handle.update if shown_at else handle.display
        show({"text/plain": text, "text/html": bar}, raw=True)
        shown_at = time.monotonic()

    return update
