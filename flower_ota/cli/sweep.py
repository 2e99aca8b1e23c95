"""`flower-ota sweep`."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from flower_ota.cli import output
from flower_ota.cli.flags import RUN_ONLY, Json, SettingsFile, gather, with_settings

_SHOWN_ROWS = 40
_COSTS = ("epsilon_spent", "energy", "privacy_was_free")


@with_settings(without=RUN_ONLY)
def sweep(
    out: Annotated[
        Path,
        typer.Option(metavar="DIR", help="A new folder, or that of this sweep, to continue it."),
    ],
    file: SettingsFile = None,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUES",
            help="A setting and its values: epsilon=1,5,20, snr-db=0..40:5 (a step) or "
            "clip=1..100:log9 (nine values). Repeat it for a grid.",
        ),
    ] = None,
    trials: Annotated[
        int, typer.Option(help="Runs at each point, with the seeds --seed (or 0) and up.")
    ] = 100,
    json: Json = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Vary settings over a grid, on common channel draws, and write a table and a plot."""
    given = gather(file, flags)
    from flower_ota.studies.sweep.grid import make_grid
    from flower_ota.studies.sweep.run import sweep

    with _warning_once(), output.progress("Trial") as update:
        grid = make_grid(given, vary or (), trials)
        try:
            found = sweep(grid, out.expanduser(), update)
        except KeyboardInterrupt:
            output.err.print("Interrupted. Repeat the command to continue.")
            raise
    if json:
        output.print_json(found)
        return
    output.out.print(_table(found, grid.columns))
    reused = f", {found['reused_trials']:,} of them from before" * bool(found["reused_trials"])
    output.print_rows(
        [
            ("Trials", f"{found['points'] * trials:,} in all{reused}"),
            ("Saved in", f"{out / 'sweep'}.csv, .png and .pdf"),
            ("Note", found["note"]),
        ]
    )


@contextmanager
def _warning_once() -> Iterator[None]:
    """Keep every trial from repeating the warnings of the first."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        if record.levelno < logging.WARNING or record.getMessage() in seen:
            return False
        seen.add(record.getMessage())
        return True

    logging.getLogger("flwr").addFilter(is_new)
    try:
        yield
    finally:
        logging.getLogger("flwr").removeFilter(is_new)


def _table(found: Mapping[str, Any], columns: list[str]) -> Table:
    """Show the model's quality. The files have every metric."""
    rows = [row for row in found["rows"] if row["metric"] not in _COSTS] or found["rows"]
    headings = dict(zip(["x", *columns[1:]], columns, strict=False))
    headings |= {key: key for key in ("access", "power", "metric")}
    keys = [key for key in headings if len({row[key] for row in rows}) > 1]
    caption = ", ".join(f"{name} = {rows[0][k]}" for k, name in headings.items() if k not in keys)
    if len(rows) > _SHOWN_ROWS:
        caption += f"\nThe first {_SHOWN_ROWS} of {len(rows):,} rows."
    table = Table(box=box.SIMPLE, padding=(0, 1, 0, 0), caption=caption, caption_justify="left")
    for heading in (*(headings[key] for key in keys), "mean", "95% interval"):
        table.add_column(heading, overflow="fold")
    for row in rows[:_SHOWN_ROWS]:
        interval = f"{row['low']:.3g} to {row['high']:.3g}" if found["trials"] > 1 else "none"
        table.add_row(*(str(row[key]) for key in keys), f"{row['mean']:.3g}", interval)
    return table
