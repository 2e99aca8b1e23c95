"""`flower-ota audit`."""

from typing import Annotated, Any

import typer

from flower_ota.cli import output
from flower_ota.cli.flags import RUN_ONLY, Json, SettingsFile, gather, with_settings
from flower_ota.settings import parse_settings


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
    settings = parse_settings(gather(file, flags))
    from flower_ota.studies.audit.run import TRIALS, audit

    with output.progress("Trial") as update:
        trials = TRIALS if trials is None else trials
        found = audit(settings, trials=trials, device=device, on_progress=update)
    if json:
        output.print_json(found)
    else:
        claim = f"ε = {found['epsilon_claimed']:.4g} at δ = {found['delta']:g}"
        verdict = "no violation found. An audit can refute a claim, but cannot prove it."
        if found["violated"]:
            verdict = f"VIOLATED: {'; '.join(found['findings'])}."
        output.print_rows(
            [
                (
                    "Attack",
                    f"one {found['unit']} at device {found['device']}, {trials:,} runs on "
                    "each of two neighbouring data sets",
                ),
                (
                    "Claimed",
                    claim if found["private"] else f"no guarantee; the ledger reached {claim}",
                ),
                ("ε spent", f"{found['epsilon_spent']:.4g} by the ledger, in the worst run"),
                (
                    "Lower bound",
                    f"ε ≥ {found['epsilon_lower_bound']:.3g}, with "
                    f"{found['confidence']:.0%} confidence",
                ),
                ("Verdict", verdict),
            ]
        )
    if found["violated"]:
        raise typer.Exit(1)
