"""The timings and the side checks of docs/paper.md.

    python benchmarks/figures.py speed --out DIR [--data-dir MNIST]
    python benchmarks/figures.py checks --out DIR [--data-dir MNIST]

`speed` makes the figures in DIR, each in a new process, and `checks` reads them from there.
Without --data-dir, both leave out MNIST.
"""

import argparse
import csv
import logging
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from flower_ota.channels.fading import Rician
from flower_ota.randomness import Randomness
from flower_ota.settings import parse_settings
from flower_ota.studies.figures.bounds import gap_bounds
from flower_ota.studies.figures.paper import FIGURES, POWERS
from flower_ota.studies.table import estimate
from flower_ota.studies.trials import run_trials

SCHEMES = FIGURES["fig3"].schemes
BOUNDS_ALONE = """
import pathlib, sys
from flower_ota.studies.figures.paper import FIGURES, bound_rows, write_plots
rows = list(bound_rows(FIGURES["fig3"]))
if sys.argv[1:]:
    write_plots(pathlib.Path(sys.argv[1], "bounds"), rows, "epsilon")
"""


def timed(label: str, *arguments: object) -> float:
    start, quiet = time.perf_counter(), subprocess.DEVNULL
    process = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{label} failed: {arguments}")
    seconds = time.perf_counter() - start
    print(f"{label}: {seconds:.1f} s, {usage.ru_maxrss / 1024:.0f} MiB", flush=True)
    return seconds


def speed(out: Path, data_dir: Path | None) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(3):
            timed("fig3's bounds, with start-up and channel draws", "-c", BOUNDS_ALONE)
            timed("the same, with PNG and PDF", "-c", BOUNDS_ALONE, scratch)
    command = "-m", "flower_ota", "reproduce", "--out", out
    total = sum(timed(name, *command, name) for name in FIGURES if name != "fig9")
    print(f"fig3 to fig8: {total:.0f} s")
    if data_dir:
        print(f"all: {total + timed('fig9', *command, 'fig9', '--data-dir', data_dir):.0f} s")


def trials(count: int = 100, metric: str = "optimality_gap", **given: object) -> np.ndarray:
    return run_trials(parse_settings({"preset": "paper"} | given), range(count))[metric]


def show(label: str, values: object) -> None:
    print(f"{label:46}", *(f"{value:9.3g}" for value in np.ravel(values)), flush=True)


def under_the_bound(out: Path) -> None:
    """Compare each simulated point of the offline figures with its bound."""
    for name in ("fig3", "fig4", "fig5"):
        with open(out / f"{name}.csv", newline="") as file:
            rows = {tuple(row[:4]): np.array(row[4:], float) for row in list(csv.reader(file))[1:]}
        ratios = [
            found / rows[(*key[:3], "gap_bound")][0]
            for key, found in rows.items()
            if key[3] == "optimality_gap"
        ]
        show(f"{name}, {len(ratios)} points: most gap/bound, low, high", np.max(ratios, axis=0))


def spread() -> None:
    """Show how far the default point moves with the seeds of the trials and of the data."""
    print("Least, median and most of a mean")
    for access, power in SCHEMES:
        scheme, name = {"access": access, "power": power}, f"{access} {power}"
        means = {
            "online, 30 batches of 100": trials(3000, **scheme).reshape(-1, 100).mean(axis=1),
            "online, 20 data seeds": [trials(**scheme, data_seed=s).mean() for s in range(20)],
            "bound, 20 data seeds": [
                gap_bounds(parse_settings(scheme | offline), [20], 1000).mean()
                for offline in ({"preset": "paper-offline", "data_seed": s} for s in range(20))
            ],
        }
        for label, values in means.items():
            show(f"{name}: {label}", np.quantile(values, [0, 0.5, 1]))


def side_claims(data_dir: Path | None) -> None:
    """Measure what the paper claims outside the figures' grids."""
    for rho in (0, 1):
        offline = {"preset": "paper-offline", "rho": rho}
        settings = [parse_settings(offline | {"access": a, "power": p}) for a, p in SCHEMES]
        show(f"bounds at rho = {rho}", [gap_bounds(each, [20], 1000).mean() for each in settings])
    blocks = (1, 2, 3, 4, 5, 10)
    show(f"noma static, blocks {blocks}", [trials(power="static", blocks=n).mean() for n in blocks])
    for access in ("noma", "oma"):
        found = trials(access=access, power="full", blocks=300, gradient_bound="pilot")
        show(f"{access} full, 300 blocks, G from the pilot", found.mean())
    clips = (2, 5, 10, 20, 50, 100)
    for power in POWERS:
        found = [trials(access="oma", power=power, clip=clip).mean() for clip in clips]
        show(f"oma {power}, 3 rounds, clip {clips}", found)
    for power in POWERS if data_dir else ():
        errors = trials(5, "test_error", task="mnist", data_dir=data_dir, power=power)
        show(f"MNIST noma {power}: error, low, high", estimate("test_error", errors))
    for bound in ("paper", "pilot") if data_dir else ():
        skewed = {"partition": "by-label", "power": "full", "gradient_bound": bound}
        errors = trials(2, "test_error", task="mnist", data_dir=data_dir, **skewed)
        show(f"MNIST noma full, by label, G from {bound}", errors.mean())
    for predictor in ("paper", "mean"):
        fading = Rician(5.0, 0.0, predictor)
        g = fading.draw(Randomness(0, shape=(1_000_000,)), np.array([[0], [1]]))
        error = fading.predict(g[:, 0], np.array([1]))[:, 0] - np.abs(g[:, 1]) ** 2
        show(f"squared error of the predictor {predictor}", np.mean(error**2))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["speed", "checks"])
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--data-dir", type=Path)
    arguments = parser.parse_args()
    if arguments.what == "speed":
        speed(arguments.out, arguments.data_dir)
        return
    logging.disable(logging.INFO)
    under_the_bound(arguments.out)
    spread()
    side_claims(arguments.data_dir)


if __name__ == "__main__":
    main()
