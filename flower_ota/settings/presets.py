"""The defaults that depend on the task: our tuned ones, and the paper's."""

from collections.abc import Mapping
from typing import Any

# Chosen on validation data; docs/results.md says how. The step is `step`/clip, so that it follows
# a clip of the user's own.
_TUNED: dict[str, dict[str, Any]] = {
    "ridge": {"clip": 3.0, "learning_rate": 0.5, "momentum": 0.0},
    "linear": {"clip": 1.0, "step": 4.0, "momentum": 0.9},
    "mlp": {"clip": 1.0, "step": 2.0, "momentum": 0.9},
    "cnn": {"clip": 1.0, "step": 1.0, "momentum": 0.9},
    "scattering": {"clip": 0.1, "step": 40.0, "momentum": 0.9},
}
RIDGE_REGULARIZATION = 5e-5

_PAPER: dict[str, Any] = {
    "accountant": "paper",
    "delta": 0.01,
    "kappa": 5.0,
    "rho": 0.0,
    "predictor": "paper",
    "gradient_bound": "paper",
    "momentum": 0.0,
    "noise_aware": False,
    "regularizer_at": "device",
    "radius": 10.0,
}
_PAPER_IMAGES = _PAPER | {
    "epsilon": 5.0,
    "snr_db": 13.0,
    "clip": 40.0,
    "regularization": 0.01,
    "learning_rate": 1 / 2.5,
    "mu_over_l": 0.3 / 2.5,
}
_PAPER_RIDGE = _PAPER | {
    "epsilon": 20.0,
    "snr_db": 30.0,
    "clip": 20.0,
    "from_data": ("learning-rate", "mu-over-l"),
}
_PAPER_OFFLINE = _PAPER_RIDGE | {
    "kappa": 10.0,
    "rho": 1.0,
    "radius": 3.2,
    "predictor": "oracle",
    "from_data": ("learning-rate", "mu-over-l", "clip", "gradient-bound"),
}


def method_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults that follow from the unit of the guarantee."""
    # One device is a large part of the signal, so a pilot would be mostly noise.
    return {"gradient_bound": "clip"} if given.get("unit") == "device" else {}


def task_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults for the task, model and preset among the valid values in `given`."""
    task, preset = given.get("task", "ridge"), given.get("preset")
    defaults = method_defaults(given)
    if task == "ridge":
        defaults["regularization"] = RIDGE_REGULARIZATION
        if preset:
            return defaults | (_PAPER_RIDGE if preset == "paper" else _PAPER_OFFLINE)
    elif preset:
        return defaults | _PAPER_IMAGES
    if ":" in task or given.get("unit") == "device":
        return defaults
    tuned = dict(_TUNED["ridge" if task == "ridge" else given.get("model", "linear")])
    if given.get("optimizer") == "adam":
        return defaults | {"clip": tuned["clip"]}
    if "step" in tuned:
        tuned["learning_rate"] = tuned.pop("step") / given.get("clip", tuned["clip"])
    return defaults | tuned | {"noise_aware": True}
