"""`flower-ota plan`."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any

import typer
from rich import box
from rich.table import Table

from flower_ota.cli import output
from flower_ota.cli.flags import RUN_ONLY, Json, SettingsFile, gather, with_settings
from flower_ota.settings import Settings, parse_settings

_SHOWN_ROUNDS = 15


@with_settings(without=RUN_ONLY)
def plan(
    file: SettingsFile = None,
    trials: Annotated[int | None, typer.Option(help="Channel draws. Default: up to 1,000.")] = None,
    samples: Annotated[int | None, typer.Option(help="Samples on all devices together.")] = None,
    parameters: Annotated[int | None, typer.Option(help="The model's parameters, d.")] = None,
    json: Json = False,
    *,
    flags: dict[str, Any],
) -> None:
    """Without training: is privacy free, how is the budget spread, how noisy is each round?"""
    settings = parse_settings(gather(file, flags))
    from flower_ota.studies.plan import plan

    with output.progress("Planning", quiet=True) as update:
        found = plan(
            settings, trials=trials, samples=samples, parameters=parameters, on_progress=update
        )
    if json:
        output.print_json(found)
        return
    output.print_rows(_rows(settings, found))
    output.out.print(_schedule(found["schedule"]))


def _rows(settings: Settings, found: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield "Guarantee", found["guarantee"]
    yield "Budget", f"R = {found['budget']:.4g} over {found['rounds']} rounds"
    chance = found["free_probability"]
    verdict = "yes" if chance >= 0.95 else "no" if chance <= 0.05 else "sometimes"
    yield "Privacy free", f"{verdict}: in {chance:.1%} of {found['trials']:,} channel draws"
    if settings.power != "ideal" and not settings.sigma:
        half, most = (found["free_from_epsilon"][chance] for chance in ("0.5", "0.95"))
        yield "Free from", f"ε = {half:.4g} in half of the draws, {most:.4g} in 95%"
    if snr := found["free_below_snr_db"]:
        yield "Free below", f"{snr['0.5']:.1f} dB in half of the draws, {snr['0.95']:.1f} dB in 95%"
    if found["energy"] is not None:
        yield "Energy", f"{found['energy']:.4g} N0, over all devices and blocks"
    if settings.gradient_bound in ("pilot", "paper"):
        yield (
            "Assumes",
            f"Mean gradients of norm G = {found['gradient_bound']:.4g}; the run measures G as it "
            "goes. Were they as large as the clip, privacy would be free in "
            f"{found['free_probability_at_most']:.1%} of the draws. --gradient-bound tries others.",
        )
    if found["warning"]:
        yield "Warning", found["warning"]


def _schedule(schedule: list[dict[str, Any]]) -> Table:
    table = Table(
        box=box.SIMPLE,
        caption="Mean spend and power of the most exposed device; median noise in each entry of "
        "the mean gradient. --json lists every round.",
        caption_justify="left",
    )
    for heading in ("Round", "Spend", "Power / limit", "Noise std"):
        table.add_column(heading, justify="right")
    count = min(len(schedule), _SHOWN_ROUNDS)
    for place in range(count):
        row = schedule[round(place * (len(schedule) - 1) / max(count - 1, 1))]
        noise = "silent" if row["noise_std"] is None else f"{row['noise_std']:.3g}"
        table.add_row(
            str(row["round"]), f"{row['spend']:.3g}", f"{row['power_fraction']:.3g}", noise
        )
    return table
