"""`flower-ota report`."""

from pathlib import Path
from typing import Annotated

import typer

from flower_ota.cli import output
from flower_ota.errors import InputError
from flower_ota.storage import disk


def report(
    folders: Annotated[list[Path], typer.Argument(metavar="DIR…", help="Folders of ended runs.")],
    out: Annotated[
        Path | None,
        typer.Option(
            help="The page to write. Default: DIR/report.html for one run, ./report.html for more."
        ),
    ] = None,
) -> None:
    """Write one self-contained HTML page for a run, or for several side by side."""
    page = out or (folders[0] if len(folders) == 1 else Path()) / "report.html"
    if page.is_dir():
        page = page / "report.html"
    if page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {page}: name a file that ends in .html, or an existing folder.")
    from flower_ota.studies.report.page import report

    text = report(folders)
    page.parent.mkdir(parents=True, exist_ok=True)
    disk.write_text(page, text)
    output.out.print(f"Wrote {page}", soft_wrap=True)
