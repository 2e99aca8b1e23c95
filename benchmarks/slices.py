"""`gradient-bound = auto` against the best fixed G, over 1 to 64 slices and 0 to 30 dB.

    python benchmarks/slices.py [--only TEXT] [--seeds 10] [--first-seed 0] [--mnist DIR]

A cell has auto's mean error over that of the best fixed G, which is picked for that cell after the
fact. The error is ridge's optimality gap, or with `--mnist` the linear model's test error. All runs
have 30 rounds. Ridge has 10 parameters, so it fills 10 slices at the most.
"""

import argparse
import logging
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from flower_ota.settings import parse_settings
from flower_ota.studies.trials import run_trials

SNRS_DB = (0, 10, 20, 30)
CUTS = [(1, 1), (2, 1), (4, 1), (8, 1), (64, 1), (1, 2), (1, 4), (1, 64), (2, 2), (8, 8)]
"""Subcarriers and model blocks."""
RADIOS: dict[str, dict[str, Any]] = {
    "default": {},
    "no fading": {"fading": "none"},
    "Rayleigh": {"fading": "rayleigh"},
    "Rayleigh, truncation": {"fading": "rayleigh", "truncation": "auto"},
    "OMA": {"access": "oma"},
    "half the entries": {"keep_fraction": 0.5},
}


def against_best_bound(given: dict[str, Any], seeds: range) -> tuple[float, float]:
    """Return the error of `auto` and of the best G among the clip's halves, quarters and so on.

    The search goes down from the clip, and ends after three G that do not beat the best.
    """
    metric = "test_error" if "task" in given else "optimality_gap"

    @cache
    def error(bound: float | str) -> float:
        settings = parse_settings(given | {"gradient_bound": bound})
        return float(run_trials(settings, seeds)[metric].mean())

    bounds = [parse_settings(given).first_clip]
    while min(bounds, key=error) in bounds[-3:] and len(bounds) < 16:
        bounds.append(bounds[-1] / 2)
    return error("auto"), min(map(error, bounds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="a part of the names of the radios to run")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0, help="and the seed of the data")
    parser.add_argument("--mnist", type=Path, help="the folder of MNIST, to train on that instead")
    arguments = parser.parse_args()
    logging.disable(logging.WARNING)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.seeds)
    task: dict[str, Any] = {"rounds": 30, "data_seed": seeds[0]}
    cuts, snrs = CUTS, SNRS_DB
    if arguments.mnist:
        task |= {"task": "mnist", "data_dir": arguments.mnist}
        cuts, snrs = [(8, 1), (8, 8)], (0, 30)
    for name in (name for name in RADIOS if arguments.only in name):
        print(f"\n| {name}: subcarriers × blocks |", *(f"{snr} dB |" for snr in snrs))
        ratios = []
        for subcarriers, blocks in cuts:
            given = task | RADIOS[name] | {"subcarriers": subcarriers, "model_blocks": blocks}
            errors = [against_best_bound(given | {"snr_db": snr}, seeds) for snr in snrs]
            ratios += [auto / best for auto, best in errors]
            cells = (f"{auto:.3g} / {best:.3g} = {auto / best:.2f} |" for auto, best in errors)
            print(f"| {subcarriers} × {blocks} |", *cells, flush=True)
        print(f"Geometric mean {np.exp(np.log(ratios).mean()):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
