"""`report`."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

from flower_ota.api import arguments
from flower_ota.api.arguments import PathLike
from flower_ota.api.runs import RunResult
from flower_ota.errors import InputError
from flower_ota.settings.files import plain
from flower_ota.settings.text import printable
from flower_ota.storage import disk

if TYPE_CHECKING:
    from flower_ota.studies.report.stored import Run


@dataclass(frozen=True)
class Report:
    """A self-contained page: its `html`, and the `path` to which it was written, if it was."""

    html: str = field(repr=False)
    path: Path | None

    def _repr_html_(self) -> str:
        # In a frame, the page's styles cannot reach the notebook's.
        style = "width: 100%; height: 40rem; border: 0"
        return f'<iframe sandbox style="{style}" srcdoc="{escape(self.html)}"></iframe>'


def report(
    *runs: RunResult | PathLike | Sequence[RunResult | PathLike], out: PathLike | None = None
) -> Report:
    """Make one page for a run, or for several side by side.

    Parameters
    ----------
    *runs
        Results of `run`, or the folders of runs, ended or not, or a list of either.
    out
        An .html file to write, or an existing folder for report.html.
    """
    listed = [
        run for given in runs for run in (given if isinstance(given, list | tuple) else [given])
    ]
    if not listed:
        raise InputError("a report needs at least one run: a result of run(), or its folder.")
    page = None if out is None else arguments.path("out", out)
    if page and page.is_dir():
        page = page / "report.html"
    if page and page.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"--out {page}: name a file that ends in .html, or an existing folder.")
    from flower_ota.studies.report.page import report

    text = printable(report(list(_read(listed))))
    if page:
        with disk.writing(page):
            page.parent.mkdir(parents=True, exist_ok=True)
        disk.write_text(page, text)
    return Report(text, page)


def _read(runs: Sequence[object]) -> Iterator["Run"]:
    """Name each run after its folder: by the last part of the path, if that tells them apart."""
    from flower_ota.studies.report.stored import Run, read_run

    folders = [
        run.settings.out or Path(f"run {number}")
        if isinstance(run, RunResult)
        else arguments.path("a run that is no result of run()", run)
        for number, run in enumerate(runs, 1)
    ]
    unique = len({folder.resolve().name for folder in folders}) == len(folders)
    for run, folder in zip(runs, folders, strict=True):
        name = printable(folder.resolve().name if unique else str(folder))
        if isinstance(run, RunResult):
            summary = json.loads(disk.to_json(run.summary))
            yield Run(name, plain(run.settings), summary, run.lines, run.settings.out)
        else:
            yield read_run(folder, name)
