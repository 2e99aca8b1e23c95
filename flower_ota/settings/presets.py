"""The defaults that depend on the task: our tuned ones, the most accurate, and the paper's."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

from flower_ota.settings.conflicts import why_not_auto_clip, why_not_pld
from flower_ota.settings.declaration import Method, Settings
from flower_ota.settings.limits import WRITERS

Model = TypeVar("Model", bound=Method)

# Chosen on validation data; docs/results.md says how. Each model has its clip, and the learning
# rate and momentum of each optimiser, its default first. For images, sgd's rate is over the clip.
TUNED: dict[str, tuple[float, dict[str, tuple[float, float]]]] = {
    "ridge": (3.0, {"sgd": (0.5, 0.0), "adam": (0.2, 0.5)}),
    "linear": (1.0, {"adam": (0.1, 0.8), "sgd": (16.0, 0.8)}),
    "mlp": (1.0, {"adam": (0.04, 0.8), "sgd": (4.0, 0.8)}),
    "cnn": (1.0, {"adam": (0.01, 0.8), "sgd": (2.0, 0.8)}),
    "scattering": (0.1, {"adam": (0.3, 0.8), "sgd": (50.0, 0.9)}),
}
RIDGE_REGULARIZATION = 5e-5


class _Recipe(NamedTuple):
    """What `--preset accurate` does for a model. The rate and momentum are Adam's."""

    rate: float
    momentum: float
    rounds: int  # the longest run that takes the whole rate
    centring: float = 0.0
    epochs: float = math.inf  # the passes over the data that a run on mini-batches makes


_ACCURATE = {
    "linear": _Recipe(0.1, 0.8, rounds=100),
    "mlp": _Recipe(0.04, 0.8, rounds=100, epochs=30),
    "cnn": _Recipe(0.016, 0.9, rounds=500, epochs=10),
    "scattering": _Recipe(0.3, 0.4, rounds=100, centring=0.02),
}
_FEWEST_ROUNDS_TO_CENTRE = 10
_LONG_RUN = 60  # a shorter one lacks steps more than budget, so it keeps the default step and batch

_SELF_TUNING = {"optimizer": "adam", "schedule": "decay", "momentum": 0.8, "learning_rate": "auto"}
_SELF_TUNING_EPOCHS = 60  # a run of twice as many rounds loses nothing by mini-batches
_AVERAGING = 0.75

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
    # One device is a large part of the signal, so a norm channel would be mostly noise.
    return {"gradient_bound": "clip"} if given.get("unit") == "device" else {}


def strategy_defaults(given: Mapping[str, Any], rounds: int | None = None) -> dict[str, Any]:
    """Return the defaults of `FedOTA`, which may not know its `rounds` yet."""
    tuning = _self_tuning(given, rounds or 1) if given.get("preset") == "accurate" else {}
    return method_defaults(given) | tuning


def with_first_preset(method: Model, stored: Mapping[str, Any]) -> Model:
    """Take back what the accurate preset has gained, if version 0.1.0 has `stored` the settings."""
    if method.preset != "accurate" or "averaging" in stored or not stored:
        return method
    earlier: dict[str, Any] = {"averaging": 0.0}
    if method.accountant == "pld":
        earlier["accountant"] = "exact"
    if method.unit == "device":
        for name, value in (_SELF_TUNING | {"clip": "auto"}).items():
            if getattr(method, name) == value:
                before = stored.get(name.replace("_", "-"), Method.model_fields[name].default)
                earlier[name] = None if before == "none" else before
    return method.model_copy(update=earlier)


def with_first_default(method: Model) -> Model:
    """Return settings with `pilot`, the default of version 0.1.0, unless they name their own G."""
    if "gradient_bound" in method.model_fields_set:
        return method
    return method.model_copy(update={"gradient_bound": "pilot"})


def task_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the defaults for the task, model and preset among the valid values in `given`."""
    task, preset = given.get("task", "ridge"), given.get("preset")
    defaults = method_defaults(given)
    if task == "ridge":
        defaults["regularization"] = RIDGE_REGULARIZATION
    if given.get("partition") == "by-writer":
        defaults["devices"] = WRITERS[given.get("validation", False)]
        given = {"devices": defaults["devices"], **given}  # the rounds may depend on it
    if preset == "accurate":
        return defaults | _tuned(given) | _accurate(given)
    if preset and task == "ridge":
        return defaults | (_PAPER_RIDGE if preset == "paper" else _PAPER_OFFLINE)
    return defaults | (_PAPER_IMAGES if preset else _tuned(given))


def _tuned(given: Mapping[str, Any]) -> dict[str, Any]:
    task = given.get("task", "ridge")
    if ":" in task or given.get("unit") == "device":
        return {}
    clip, steps = TUNED["ridge" if task == "ridge" else given.get("model", "linear")]
    optimizer = given.get("optimizer", next(iter(steps)))
    rate, momentum = steps[optimizer]
    if optimizer == "sgd" and task == "ridge":
        # A clipped step is short, so a run of few rounds needs longer ones to arrive at all.
        rounds = max(_rounds(given), 1)
        clip, rate = max(clip, 60 / rounds), max(rate, min(12 / rounds, 1.0))
    elif optimizer == "sgd":
        rate /= clip if given.get("clip") in (None, "auto") else given["clip"]
    tuned = {"clip": clip, "optimizer": optimizer, "learning_rate": rate, "momentum": momentum}
    return tuned | {"noise_aware": True}


def _accurate(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the accurate preset changes in the tuned defaults."""
    run = Settings.model_construct(**given)
    if run.task == "ridge":  # whose own step has the right scale
        return _averaging(given) | (_auto_clip(given) if run.unit == "device" else {})
    if ":" in run.task or run.unit == "device":
        return _self_tuning(given, max(run.rounds, 1))
    recipe, rounds = _ACCURATE[run.model], run.rounds
    found: dict[str, Any] = {}
    if recipe.centring and rounds >= _FEWEST_ROUNDS_TO_CENTRE:
        found["centring"] = recipe.centring
    if rounds < _LONG_RUN:
        return found | _mini_batches(given, 1)
    found["schedule"] = "decay"
    found |= _mini_batches(given, recipe.epochs / rounds)
    if given.get("optimizer", "adam") == "adam":
        # Adam's noise adds up as a random walk. The noise-aware step follows ε and the channel.
        shrink = min(math.sqrt(recipe.rounds / rounds), 1.0)
        found |= {
            "learning_rate": float(f"{recipe.rate * shrink:.3g}"),
            "momentum": recipe.momentum,
        }
    return found


def _self_tuning(given: Mapping[str, Any], rounds: int) -> dict[str, Any]:
    """Return the settings under which a run finds its own clip and step, where `given` lets it."""
    run, found = Method.model_construct(**given), _auto_clip(given)
    if given.get("optimizer", "adam") == "adam":
        found |= _SELF_TUNING
    if run.unit == "sample":
        fraction = _SELF_TUNING_EPOCHS / rounds
        found |= _mini_batches(given, fraction if fraction <= 0.5 else 1)
    return found


def _auto_clip(given: Mapping[str, Any]) -> dict[str, Any]:
    run = Method.model_construct(**method_defaults(given) | dict(given))
    # The votes could not pass through a scheme's encoder or decoder.
    return {} if why_not_auto_clip(run) or run.scheme else {"clip": "auto"}


def _averaging(given: Mapping[str, Any]) -> dict[str, Any]:
    """Average, unless the whole step is given, as in the settings that version 0.1.0 stored."""
    is_settled = given.keys() >= {"optimizer", "learning_rate", "momentum", "schedule"}
    return {} if is_settled else {"averaging": _AVERAGING}


def _mini_batches(given: Mapping[str, Any], fraction: float) -> dict[str, Any]:
    """Return this batch fraction if it is allowed, and the best accountant for any mini-batches."""
    run, found = Method.model_construct(**given), dict[str, Any]()
    # They need an accountant of their own, which must not replace the user's or a ledger's.
    accountant = given.get("accountant", run.accountant if run.ledger else "renyi")
    amplifies = run.neighbours == "add-remove" and accountant in ("renyi", "pld")
    if amplifies and 0 < fraction < 1:
        found["batch_fraction"] = fraction
    if (
        amplifies
        and not run.scheme
        and not why_not_pld(Method.model_construct(**found | dict(given)))
    ):
        found["accountant"] = "pld"
    return found


def _rounds(given: Mapping[str, Any]) -> int:
    return Settings.model_construct(**given).rounds
