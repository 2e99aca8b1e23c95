"""`flower-ota reproduce`."""

from pathlib import Path
from typing import Annotated

import typer

from flower_ota.api.progress import progress
from flower_ota.cli import output
from flower_ota.cli.flags import Json


def reproduce(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="The folder for figN.png, figN.pdf and figN.csv.")
    ],
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[fig3 … fig9]", help="The figures to make. Default: all."),
    ] = None,
    data_dir: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="MNIST's folder, for fig9. Without it, it is downloaded."),
    ] = None,
    trials: Annotated[
        int | None,
        typer.Option(help="Trials at each point. Default: 1,000 offline, 100 online, 5 for MNIST."),
    ] = None,
    json: Json = False,
) -> None:
    """Make the paper's results figures, with its settings."""
    from flower_ota.studies.paper.figures import choose, make_figure

    made, out = {}, out.expanduser()
    for name, study in choose(names or (), trials, data_dir).items():
        with output.working(), progress(name) as update:
            found = made[name] = make_figure(name, study, out, update)
        if not json:
            text = f"{out / name}.png, .pdf and .csv: {study.x}, {study.trials:,} trials"
            for access, x in (found["privacy_free_at"] or {}).items():
                where = f"from ε = {x:.0f}" if study.x == "epsilon" else f"below {x:.1f} dB"
                text += f"\n{access.upper()}: privacy is free {where} in half of the draws"
            output.print_rows([(name, text)])
    if json:
        output.print_json({"figures": made})
