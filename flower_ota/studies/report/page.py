"""One self-contained HTML page for one run, or for several side by side."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from flower_ota.errors import InputError
from flower_ota.federation.wording import in_plain_words, metric_text
from flower_ota.storage import folder

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000")
_DASHES = ("-", "--", "-.", ":")


@dataclass(frozen=True)
class _Run:
    name: str
    settings: dict[str, Any]
    summary: dict[str, Any]
    lines: list[dict[str, Any]]

    def series(self, key: str, quality: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the rounds that have a number under `key`, and those numbers."""
        pairs = [(x["round"], (x["metrics"] if quality else x).get(key)) for x in self.lines]
        numbers = [pair for pair in pairs if isinstance(pair[1], int | float)]
        rounds, values = np.array(numbers, float).reshape(-1, 2).T
        return rounds, values


def report(paths: Sequence[Path]) -> str:
    """Return the page for the runs in these folders."""
    names = [path.resolve().name for path in paths]
    unique = len(set(names)) == len(names)
    runs = [
        _read(path, name if unique else str(path)) for path, name in zip(paths, names, strict=True)
    ]
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("flower_ota.studies.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return templates.get_template("page.html").render(
        runs=runs,
        plain_words=[in_plain_words(run.summary) for run in runs],
        results=_columns([dict(_results(run)) for run in runs]),
        charts=list(_charts(runs)),
        settings=_columns([run.settings for run in runs]),
        versions=_columns([run.summary["versions"] for run in runs]),
    )


def _read(path: Path, name: str) -> _Run:
    if not (path / folder.SETTINGS).is_file():
        raise InputError(f"{path} holds no run. Name a folder that `flower-ota run --out` wrote.")
    summary = folder.read_summary(path)
    if summary is None:
        raise InputError(f"the run in {path} has not ended. Finish it with `flower-ota resume`.")
    # The checkpoint has the settings as they ran, whatever has happened to the TOML file since.
    checkpoint = folder.read_checkpoint(path)
    assert checkpoint is not None  # a folder with a summary but no checkpoint is refused
    return _Run(name, checkpoint.facts["settings"], summary, folder.read_metrics(path))


def _columns(tables: list[dict[str, Any]]) -> list[tuple[str, list[str], bool]]:
    """Lay tables side by side: each key, its value in each, and whether those differ."""
    keys = dict.fromkeys(key for table in tables for key in table)
    rows = [(key, [str(table.get(key, "–")) for table in tables]) for key in keys]
    return [(key, values, len(set(values)) > 1) for key, values in rows]


def _results(run: _Run) -> Iterator[tuple[str, str]]:
    summary = run.summary

    def number(key: str) -> str:
        return "unbounded" if summary[key] is None else f"{summary[key]:.4g}"

    for name, value in summary["metrics"].items():
        if not isinstance(value, list):
            yield metric_text(name, value, run.settings.get("validation", False))
    stopped = f" ({summary['stopped']})" if summary["stopped"] else ""
    yield "Rounds", f"{summary['rounds']} of {summary['planned_rounds']}{stopped}"
    yield "ε spent", number("epsilon_spent") + ("" if summary["private"] else " (no promise)")
    yield (
        "Spend / budget",
        f"{number('spent')} / {number('budget') if summary['private'] else 'none'}",
    )
    yield "Spend at the true gains", number("realised_spent")
    yield "Privacy was free", "yes" if summary["privacy_was_free"] else "no"
    yield "Planned energy (N0)", number("energy")
    yield "Failed replies", str(summary["failures"])


def _charts(runs: list[_Run]) -> Iterator[tuple[str, str, str]]:
    """Yield each chart's title, caption and image."""

    def chart(label: str, draw: Callable[[Axes, _Run, dict[str, Any]], None], log: bool) -> str:
        figure = Figure(figsize=(5.2, 3.3), layout="constrained")
        axes = figure.subplots()
        lines = []
        for i, run in enumerate(runs):
            style: dict[str, Any] = {
                "color": _COLOURS[i % 6],
                "linestyle": _DASHES[i % 4],
                "linewidth": 1.6,
            }
            style["marker"] = "." if len(run.lines) < 12 else None
            lines += axes.plot([], [], **style)
            draw(axes, run, style)
        if log and axes.dataLim.y1 > 0:
            axes.set_yscale("log", nonpositive="mask")
        axes.set_xlabel("Round")
        axes.set_ylabel(label, parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.grid(alpha=0.3)
        if len(runs) > 1:
            legend = axes.legend(lines, [f" {run.name[-32:]}" for run in runs], fontsize="small")
            for text in legend.get_texts():
                text.set_parse_math(False)
        image = io.BytesIO()
        figure.savefig(image, format="png", dpi=170, metadata={"Software": None})
        return base64.b64encode(image.getvalue()).decode()

    for key in dict.fromkeys(k for run in runs for line in run.lines for k in line["metrics"]):
        values = np.concatenate([run.series(key, quality=True)[1] for run in runs])
        if values.size:

            def curve(axes: Axes, run: _Run, style: dict[str, Any], key: str = key) -> None:
                axes.plot(*run.series(key, quality=True), **style)

            title = metric_text(key, 0, all(run.settings.get("validation") for run in runs))[0]
            wide = values.min() > 0 and values.max() > 30 * values.min()
            yield title, "The model after each round.", chart(title, curve, wide)

    def epsilon(axes: Axes, run: _Run, style: dict[str, Any]) -> None:
        axes.plot(*run.series("epsilon_spent"), **style)
        if run.summary["private"]:
            axes.axhline(np.max(run.summary["epsilon"]), color=style["color"], lw=0.8, ls=":")

    def power(axes: Axes, run: _Run, style: dict[str, Any]) -> None:
        if run.settings["power"] != "ideal":
            axes.plot(*run.series("power_fraction"), **style)
        axes.axhline(1, color="black", lw=0.8, ls=":")

    def gains(axes: Axes, run: _Run, style: dict[str, Any]) -> None:
        rounds, low = run.series("gain_min")
        axes.fill_between(
            rounds, low, run.series("gain_max")[1], color=style["color"], alpha=0.15, lw=0
        )
        axes.plot(*run.series("gain_mean"), **style)

    uncapped = not all(run.summary["private"] for run in runs)
    yield (
        "ε over time",
        "The most exposed device. Dotted: the promised ε.",
        chart("ε spent", epsilon, uncapped),
    )
    yield (
        "Transmit power",
        ("The loudest device, as planned. Dotted: the limit. Gaps: silent rounds."),
        chart("Power / limit", power, True),
    )
    yield (
        "Channel gains",
        "The mean over the devices, and their range.",
        chart("Gain h (amplitude)", gains, False),
    )
