"""The report's charts, each with a curve for every run."""

import base64
import io
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from flower_ota.federation.notices import metric_text
from flower_ota.studies.report.stored import Run

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000")
_DASHES = ("-", "--", "-.", ":")
_TUNED = {
    "clip": ("Clip", "The automatic clip."),
    "rate_factor": ("Rate / its start", "The automatic learning rate, before any decay."),
}


def charts(runs: Sequence[Run]) -> Iterator[tuple[str, str, str]]:
    """Yield each chart's title, caption and image."""
    for key in dict.fromkeys(k for run in runs for line in run.lines for k in line["metrics"]):
        values = np.concatenate([run.series(key, quality=True)[1] for run in runs])
        if values.size:
            title = metric_text(key, 0, all(run.settings.get("validation") for run in runs))[0]
            wide = values.min() > 0 and values.max() > 30 * values.min()
            image = _image(runs, title, partial(_quality, key), log=wide)
            yield title, "The model after each round.", image
    for key, (title, caption) in _TUNED.items():
        if any(run.series(key)[1].size for run in runs):
            yield title, caption, _image(runs, title, partial(_metric, key), log=True)
    image = _image(runs, "ε spent", _epsilon, log=not all(run.summary["private"] for run in runs))
    yield "ε over time", "The most exposed device. Dotted: the promised ε.", image
    caption = "The loudest device, as planned. Dotted: the limit. Gaps: silent rounds."
    yield "Transmit power", caption, _image(runs, "Power / limit", _power, log=True)
    caption = "The mean over the devices, and their range."
    yield "Channel gains", caption, _image(runs, "Gain h (amplitude)", _gains, log=False)


def _image(runs: Sequence[Run], label: str, draw: Callable[..., None], *, log: bool) -> str:
    figure = Figure(figsize=(5.2, 3.3), layout="constrained")
    axes, lines = figure.subplots(), []
    for i, run in enumerate(runs):
        style: dict[str, Any] = {"color": _COLOURS[i % 6], "ls": _DASHES[i % 4], "lw": 1.6}
        style["marker"] = "." if len(run.lines) < 12 else None
        lines += axes.plot([], [], **style)
        draw(axes, run, **style)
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


def _quality(key: str, axes: Axes, run: Run, **style: Any) -> None:
    axes.plot(*run.series(key, quality=True), **style)


def _metric(key: str, axes: Axes, run: Run, **style: Any) -> None:
    axes.plot(*run.series(key), **style)


def _epsilon(axes: Axes, run: Run, **style: Any) -> None:
    axes.plot(*run.series("epsilon_spent"), **style)
    if run.summary["private"]:
        axes.axhline(np.max(run.summary["epsilon"]), color=style["color"], lw=0.8, ls=":")


def _power(axes: Axes, run: Run, **style: Any) -> None:
    if run.settings["power"] != "ideal":
        rounds, fractions = run.series("power_fraction")
        # A run at full power would otherwise fill the axis with its rounding errors.
        axes.plot(rounds, np.where(np.isclose(fractions, 1), 1, fractions), **style)
    axes.axhline(1, color="black", lw=0.8, ls=":")


def _gains(axes: Axes, run: Run, **style: Any) -> None:
    (rounds, low), (_, high) = run.series("gain_min"), run.series("gain_max")
    axes.fill_between(rounds, low, high, color=style["color"], alpha=0.15, lw=0)
    axes.plot(*run.series("gain_mean"), **style)
