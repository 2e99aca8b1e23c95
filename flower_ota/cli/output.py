"""Printing. Results go to standard output, and all else to standard error."""

import contextlib
import logging
import sys
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table

from flower_ota.storage.disk import to_json

# Without markup, brackets in a user's text stay text.
out = Console(markup=False, highlight=False, emoji=False)
err = Console(markup=False, highlight=False, emoji=False, stderr=True)


def print_json(value: Any) -> None:
    """Print one strict JSON object."""
    print(to_json(value))


def print_rows(rows: Iterable[tuple[str, str]]) -> None:
    """Print labelled lines."""
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for row in rows:
        table.add_row(*row)
    out.print(table)


@contextlib.contextmanager
def progress(label: str, quiet: bool = False) -> Iterator[Callable[[int, int], None]]:
    """Show a progress bar, and yield the function that takes (done, total).

    Where there is no terminal, it prints a line for each tenth, unless `quiet`. Meanwhile
    Flower's log is cut down to warnings, and what a user's code prints goes to standard error.
    """
    columns = TextColumn(label, markup=False), BarColumn(), MofNCompleteColumn()
    bar = Progress(
        *columns, TimeRemainingColumn(), console=err, transient=quiet, disable=not err.is_terminal
    )
    task, tenths = bar.add_task(label, total=None), 0

    def update(done: int, total: int) -> None:
        nonlocal tenths
        bar.update(task, completed=done, total=total)
        if bar.disable and not quiet and 10 * done // max(total, 1) > tenths:
            tenths = 10 * done // max(total, 1)
            err.print(f"{label} {done}/{total}")

    logging.getLogger("flwr").addFilter(_show_warnings)
    try:
        with (
            contextlib.redirect_stdout(sys.stderr),
            contextlib.nullcontext() if bar.disable else bar,
        ):
            yield update
    finally:
        logging.getLogger("flwr").removeFilter(_show_warnings)


def _show_warnings(record: logging.LogRecord) -> bool:
    if record.levelno >= logging.WARNING:
        err.print(f"Warning: {record.getMessage()}", style="yellow", soft_wrap=True)
    return False
