"""`flower-ota audit`."""

from typing import Annotated, Any

import typer

from flower_ota.api import audits
from flower_ota.cli import output
from flower_ota.cli.flags import Json, SettingsFile, with_settings
from flower_ota.studies import RUN_ONLY


@with_settings(without=RUN_ONLY)
def audit(
    file: SettingsFile = None,
    trials: Annotated[
        int | None, typer.Option(help="Runs on each data set. Default: 60,000.")
    ] = None,
    device: Annotated[
        int | None, typer.Option(help="Whom to attack. Default: the most exposed device.")
    ] = None,
    json: Json = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Attack these settings as a curious server would. Exits 1 if the claimed ε is violated."""
    with output.working():
        result = audits.audit(file, trials=trials, device=device, **flags)
    if json:
        output.print_json(result.summary)
    else:
        output.print_rows(result.facts())
    if result.violated:
        raise typer.Exit(1)
