"""The tables and the plot of docs/results.md.

    python benchmarks/results.py --mnist DIR --fashion DIR [table curve ablation truncation]

Without a folder, a data set is downloaded. Images are scored on the test set over 5 seeds, and
ridge over 100.
"""

import argparse
import json
import logging
from functools import cache
from pathlib import Path
from typing import Any

import flwr  # noqa: F401  (sets up the logger that main() quietens)
import numpy as np
from matplotlib.figure import Figure

from flower_ota.settings import parse_settings
from flower_ota.studies.trials import run_trials

MNIST = {"task": "mnist", "epsilon": 5, "delta": 0.01, "snr_db": 13}
RIDGE = {"task": "ridge", "epsilon": 20, "delta": 0.01, "snr_db": 30}
SCATTERING = {"model": "scattering", "blocks": 100, "epsilon": 3, "delta": 1e-5, "snr_db": 30}
PAPER = {"preset": "paper"}
folders: dict[str, str | None] = {}


def measure(given: dict[str, Any]) -> np.ndarray:
    """Return the test error, or the optimality gap, of each seed."""
    return _measure(json.dumps(given, sort_keys=True))


@cache
def _measure(text: str) -> np.ndarray:
    given = json.loads(text)
    if given["task"] == "ridge":
        return run_trials(parse_settings(given), range(100))["optimality_gap"]
    settings = parse_settings(given | {"data_dir": folders[given["task"]]})
    return run_trials(settings, range(5))["test_error"]


def cell(given: dict[str, Any]) -> str:
    """Return the mean and its standard error."""
    values = measure(given)
    mean, error = values.mean(), values.std(ddof=1) / np.sqrt(len(values))
    if given["task"] == "ridge":
        return f"{mean:.1e} ± {error / mean:.0%}"
    return f"{100 * mean:.2f} ± {100 * error:.2f}"


def row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def heading(*cells: str) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def table() -> None:
    heading("Setting", "`--preset paper`", "Defaults")
    for name, given in {
        "MNIST, linear, NOMA, 30 blocks": MNIST,
        "The same under OMA, 300 blocks": MNIST | {"access": "oma", "blocks": 300},
        "NOMA, partitioned by label": MNIST | {"partition": "by-label"},
        "By label, at full power": MNIST | {"partition": "by-label", "power": "full"},
        "Ridge, NOMA, 30 blocks": RIDGE,
    }.items():
        row(name, cell(given | PAPER), cell(given))
    for task in ("mnist", "fashion-mnist"):
        row(f"{task}, scattering", "", cell(SCATTERING | {"task": task}))


def curve() -> None:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes, epsilons = figure.subplots(), [0.1, 0.3, 1, 3, 10]
    radio = {"task": "mnist", "delta": 1e-5, "snr_db": 30}
    heading("MNIST test error at ε =", *map(str, epsilons))
    for name, given, style in (
        ("Scattering, 100 blocks", SCATTERING, {"color": "#009e73", "marker": "^"}),
        ("Linear, defaults, 30 blocks", {}, {"color": "#0072b2", "marker": "o"}),
        ("Linear, paper, 30 blocks", PAPER, {"color": "#d55e00", "marker": "s", "ls": "--"}),
    ):
        points = [given | radio | {"epsilon": epsilon} for epsilon in epsilons]
        row(name, *map(cell, points))
        axes.plot(epsilons, [100 * (1 - measure(p).mean()) for p in points], label=name, **style)
    axes.set(xscale="log", xlabel="ε (δ = 1e-5)", ylabel="MNIST test accuracy (%)")
    axes.set_xticks(epsilons, map(str, epsilons))
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(Path(__file__).parent.parent / "docs/images/accuracy.png", dpi=130)


def ablation() -> None:
    columns = {
        "MNIST": MNIST,
        "MNIST by label, 0 dB": MNIST | {"partition": "by-label", "snr_db": 0},
        "MNIST, ε = 0.1, δ = 1e-5": MNIST | {"epsilon": 0.1, "delta": 1e-5},
        "Ridge": RIDGE,
    }
    heading("Change from the defaults", *columns)
    for name, change in {
        "None": {},
        "The paper's accountant": {"accountant": "paper"},
        "Nesterov in place of Adam": {"optimizer": "sgd"},
        "Plain descent": {"optimizer": "sgd", "momentum": 0},
        "The paper's clip": {"clip": "paper"},
        "A step that ignores the noise": {"noise_aware": False},
        "Equal claims on the budget": {"mu_over_l": 0},
        "The paper's estimate of G": {"gradient_bound": "paper"},
        "G = γ": {"gradient_bound": "clip"},
    }.items():
        cells = []
        for given in columns.values():
            clip = {"clip": parse_settings(given | PAPER).clip} if "clip" in change else {}
            cells.append(cell(given | change | clip))
        row(name, *cells)
    heading("λ = 0.001, by label, 0 dB", "Test error")
    for place in ("server", "device"):
        given = columns["MNIST by label, 0 dB"] | {"regularization": 1e-3, "regularizer_at": place}
        row(f"Regulariser at the {place}", cell(given))


def truncation() -> None:
    thresholds = ["off", 0.2, 0.5, 1.0, "auto"]
    heading("Rayleigh fading, truncation =", *map(str, thresholds))
    for name, given in {
        "MNIST, −10 dB": MNIST | {"snr_db": -10},
        "MNIST by label, 0 dB": MNIST | {"snr_db": 0, "partition": "by-label"},
        "Ridge, −10 dB": RIDGE | {"snr_db": -10},
    }.items():
        row(name, *(cell(given | {"fading": "rayleigh", "truncation": t}) for t in thresholds))


def main() -> None:
    parts = {part.__name__: part for part in (table, curve, ablation, truncation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mnist")
    parser.add_argument("--fashion")
    parser.add_argument("parts", nargs="*", default=list(parts))
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part {unknown.pop()}; choose from {', '.join(parts)}")
    folders.update({"mnist": arguments.mnist, "fashion-mnist": arguments.fashion})
    logging.getLogger("flwr").setLevel(logging.ERROR)
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
