"""Cases that go through `run`, `resume`, `sweep`, `plan`, `audit` and `report`."""

from pathlib import Path

import numpy as np
import torch

import flower_ota
from tests.released import parts
from tests.released.commands import glimpse, sorted_keys

SMALL = {"devices": 3, "blocks": 3, "seed": 1, "quiet": True}
GAINS = np.linspace(0.3, 1.4, 9).reshape(3, 3).round(2)


def attributes(result):
    return sorted_keys(name for name in dir(result) if not name.startswith("_"))


def _ended(result):
    weights = result.model.state_dict()
    return {
        "attributes": attributes(result),
        "spent": result.summary["spent"],
        "metrics": result.summary["metrics"],
        "rounds of the lines": [line["round"] for line in result.lines],
        "last of the history": result.history[-1],
        "model": {name: glimpse(tensor) for name, tensor in weights.items()},
        "training": result.model.training,
        "settings": [result.settings.devices, result.settings.rounds, result.settings.epsilon],
    }


def run(**settings):
    """A run on objects, which is followed round by round and then predicts."""
    seen = []
    objects = {"task": parts.task(), "power": parts.last_half, "beamformer": parts.summed}
    result = flower_ota.run(**SMALL, **objects, antennas=2, on_round=seen.append, **settings)
    with torch.no_grad():
        prediction = result.model(torch.ones(1, 2))
    return _ended(result) | {
        "seen": [line["round"] for line in seen],
        "prediction": glimpse(prediction),
    }


def run_on(**settings):
    return _ended(flower_ota.run(**SMALL, **settings))


def stop_in_round_2(line):
    if line["round"] == 2:
        raise StopIteration


def run_file(file, **settings):
    return _ended(flower_ota.run(file, epsilon=2, quiet=True, **settings))


def resume(folder):
    return _ended(flower_ota.resume(folder, quiet=True))


def sweep(**settings):
    vary = {"epsilon": [1, 5], "antennas": "1..2:1"}
    result = flower_ota.sweep(**SMALL, vary=vary, trials=2, **settings)
    return {
        "attributes": attributes(result),
        "summary": sorted_keys(result.summary),
        "varied": result.varied,
        "rows": [row for row in result.rows if row["metric"] == "optimality_gap"],
        "plot": type(result.plot("optimality_gap")).__name__,
    }


def stored_sweep(folder, **objects):
    """A sweep whose folder knows the objects only by their fingerprints."""
    result = flower_ota.sweep(**SMALL, **objects, vary={"epsilon": [1, 5]}, trials=2, out=folder)
    gaps = [row["mean"] for row in result.rows if row["metric"] == "optimality_gap"]
    return {"reused_trials": result.summary["reused_trials"], "gaps": gaps}


def plan(**settings):
    result = flower_ota.plan(**SMALL, task=parts.task(), trials=10, snr_db=0, **settings)
    return {"attributes": attributes(result), "summary": result.summary, "rows": result.rows}


def audit():
    result = flower_ota.audit(**SMALL, task=parts.task(), trials=1000, delta=0.01, device=1)
    return {
        "attributes": attributes(result),
        "violated": result.violated,
        "summary": sorted_keys(result.summary),
        "task": sorted_keys(result.summary["task"]),
        "row": sorted_keys(result.rows[0]),
    }


def report(folder):
    page = flower_ota.report([flower_ota.run(**SMALL), folder], out="page.html")
    return {
        "attributes": attributes(page),
        "path": str(page.path),
        "written": Path("page.html").read_text("utf-8") == page.html,
    }


def centre():
    layer = flower_ota.Centre((2, 2), scale=2)
    layer.mean += 0.25
    outputs = layer(torch.arange(8.0).reshape(2, 2, 2))
    return {"outputs": outputs.numpy(), "state": list(layer.state_dict())}


def errors():
    return {"RunError is a RuntimeError": issubclass(flower_ota.RunError, RuntimeError)}
