"""The lines that say what was run, for the terminal and for the report."""

from collections.abc import Mapping
from typing import Any

from flower_ota.tasks.builtin.sizes import IMAGE_TASKS


def what_ran(settings: Mapping[str, Any], rounds: int, devices: int) -> str:
    """Describe a run by its stored `settings`. Those of an app of the user's own name no task.

    Examples
    --------
    >>> what_ran({"access": "oma", "power": "static", "snr-db": 0.0, "antennas": 4}, 3, 10)
    'a Flower app: 3 rounds, 10 devices, OMA, static power, 0 dB, 4 antennas'
    """
    task = settings.get("task", "a Flower app")
    if task in IMAGE_TASKS:
        task += f", {settings['model']}"
    parts = [f"{rounds:,} rounds", f"{devices:,} devices", settings["access"].upper()]
    parts.append(f"{settings['power']} power")
    if isinstance(snr := settings["snr-db"], int | float) and settings["power"] != "ideal":
        parts.append(f"{snr:g} dB")
    parts += [f"{settings[n]} {n}" for n in ("antennas", "subcarriers") if settings.get(n, 1) > 1]
    if (scheme := settings.get("scheme", "none")) != "none":
        parts.append(f"scheme {scheme.removeprefix('python:')}")
    if elements := settings.get("surface-elements"):
        parts.append(f"a surface of {elements:,} elements")
    if settings.get("inversion", "full") != "full":
        parts.append(f"{settings['inversion']} inversion")
    if settings.get("power-limit") == "run":
        parts.append("energy limited over the run")
    return f"{task}: {', '.join(parts)}"


def what_was_chosen(tuning: Mapping[str, Any]) -> str:
    """Describe a summary's `tuning`."""
    clip, rate = tuning["clip"], tuning["learning_rate"]
    parts = [f"clip {clip}" if clip == "auto" else f"clip {clip:.3g}"]
    if "last_clip" in tuning:
        parts[0] += f", {tuning['last_clip']:.3g} at the end"
    if rate == "auto":
        parts.append(f"Adam's rate auto, {tuning['rate_factor']:.3g} times its start at the end")
    else:
        parts.append(tuning["optimizer"] + (f" at the rate {rate:.3g}" if rate else ""))
    if tuning.get("input_scale", 1) != 1:
        parts.append(f"inputs of RMS {tuning['input_scale']:.3g}")
    if tuning["schedule"] == "decay":
        parts.append("decay")
    if tuning["averaging"]:
        parts.append(f"the mean of up to the last {tuning['averaging']:.0%} of the models")
    if tuning["centring"]:
        parts.append(f"centring for {tuning['centring']:.0%} of the budget")
    fraction = tuning["batch_fraction"]
    batches = "full batches" if fraction == 1 else f"batches of {100 * fraction:.3g}%"
    return "; ".join([*parts, f"{batches}, priced by {tuning['accountant']}"])
