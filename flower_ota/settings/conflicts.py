"""Combinations of settings that have no guarantee, or that contradict each other.

A setting that merely has no effect is no conflict. See `idle.py`.
"""

import math
from collections.abc import Iterator

import numpy as np

from flower_ota.errors import InputError
from flower_ota.settings.conditions import CELLS
from flower_ota.settings.declaration import Method, Settings
from flower_ota.settings.limits import MAX_GAINS, WRITERS


def conflicts(method: Method) -> Iterator[str]:
    """Yield the reason for each refusal of these settings, with its fix. Only the first counts."""
    yield from _of_values(method)
    yield from _of_method(method)
    yield from _of_imperfections(method)
    yield from _of_fading(method)
    if isinstance(method, Settings):
        yield from _of_writers(method)
        yield from _of_run(method)
    elif method.preset not in (None, "accurate"):
        yield f"preset = {method.preset} holds the constants of a built-in task. Use accurate"


def check_task(settings: Settings) -> None:
    """Refuse what the task cannot do, in a run or a plan. An audit has a model of its own."""
    if settings.task == "ridge" and settings.centring:
        raise InputError(
            "centring rescales every input, so the ridge task would no longer have its known "
            "optimum. Leave centring out, or choose another task."
        )


def why_not_pld(method: Method) -> str | None:
    """Return why these settings cannot have `accountant = pld`, with the fix, or None if they can.

    Their own `accountant` plays no part. Mini-batches have further conditions, under any.
    """
    if method.batch_fraction == 1:
        return "accountant = pld gains nothing on full batches. Use exact, or a batch-fraction"
    epsilon = method.epsilon
    in_range = not isinstance(epsilon, tuple) and 0.01 <= epsilon <= 100
    needs = [
        (method.budgeted, "a run with privacy"),
        (in_range, "one epsilon for all devices, from 0.01 to 100"),
        (method.delta >= 1e-8, "a delta of 1e-8 or more, far above its rounding errors"),
        (not method.ledger, "a ledger of its own, since its schedule takes the whole budget"),
        (method.budget_share == 1, "budget-share = 1, since its schedule takes the whole budget"),
        (method.fraction_train == 1, "fraction-train = 1, since a round sat out saves nothing"),
        (":" not in method.power, "a built-in power policy, since no budget moves between rounds"),
    ]
    for is_met, need in needs:
        if not is_met:
            return f"accountant = pld needs {need}. Change that, or set accountant = renyi"
    return None


def why_not_auto_clip(method: Method) -> str | None:
    """Return why these settings cannot have `clip = auto`, with the fix, or None if they can."""
    if method.unit == "device":
        if method.gradient_bound != "clip":
            return "clip = auto takes the place of an estimate of G. Leave gradient-bound at clip"
    elif not isinstance(method.gradient_bound, str):
        return "clip = auto rescales the gradients, so no fixed G suits. Leave gradient-bound out"
    elif method.regularization and method.regularizer_at == "device":
        return "clip = auto rescales the gradients, but not a penalty. Set regularizer-at = server"
    return None


def _of_values(method: Method) -> Iterator[str]:
    is_one_finite = isinstance(method.epsilon, float) and method.epsilon != math.inf
    if is_one_finite and not 1e-12 <= np.max(method.epsilon) <= 1e12:
        yield "epsilon must lie from 1e-12 to 1e12, or be inf for no privacy"
    if len(set(method.per_device.values())) > 1 or 0 in method.per_device.values():
        lengths = ", ".join(f"{name} has {n}" for name, n in method.per_device.items())
        yield f"each list needs one value for each device, but {lengths}"
    if method.distances is not None and method.cell_radius is not None:
        yield "distances and cell-radius both place the devices. Give only one"
    if method.sigma and method.power in ("artificial-noise", "ideal"):
        yield f"power = {method.power} sets the noise itself. Leave sigma at 0"
    if method.ledger and not method.budgeted:
        yield (
            "a run without privacy cannot draw on a shared ledger. Leave out ledger, or use "
            "a finite epsilon and a power policy other than full and ideal"
        )


def _of_method(method: Method) -> Iterator[str]:
    batches, whole = method.batch_fraction < 1, method.unit == "device"
    if batches and whole:
        yield (
            "batch-fraction draws samples, which hides nothing about a whole device. Leave it out, "
            "or use unit = sample"
        )
    if batches and method.neighbours == "replace":
        yield (
            "the amplification of batch-fraction is established for adding or removing a sample, "
            "not for replacing one. Set neighbours = add-remove, or leave batch-fraction at 1"
        )
    if batches and method.accountant == "paper":
        yield "the paper's accountant cannot price batch-fraction. Set accountant = renyi"
    if method.accountant == "pld" and (reason := why_not_pld(method)):
        yield reason
    if method.centring and whole:
        yield "centring sums the inputs of single samples. Leave it out, or use unit = sample"
    if method.clip == "auto" and (reason := why_not_auto_clip(method)):
        yield reason
    if method.learning_rate == "auto" and method.optimizer != "adam":
        yield "learning-rate = auto scales Adam's step. Set optimizer = adam, or give a number"
    if (
        whole
        and method.regularization
        and method.regularizer_at == "device"
        and method.neighbours == "add-remove"
    ):
        yield (
            "a penalty added before the clip lets one device move its signal by more than "
            "add-remove allows. Set regularizer-at = server"
        )
    if method.access == "digital" and method.uplink is not None:
        yield (
            "digital bits arrive without error, so there is no uplink to replace. Leave out uplink"
        )
    if method.scheme and method.access != "noma":
        yield (
            f"a scheme designs one block that all devices share, and {method.access} gives each "
            "its own. Set access = noma, or leave out scheme"
        )
    if not np.sum(method.delay_profile):
        yield "delay-profile needs a power above 0. Try 8,4,2,1"


def _of_imperfections(method: Method) -> Iterator[str]:
    """Refuse noise whose cover cannot be proved, since the true channel is unknown."""
    errors = ("csi_error", "training_symbols", "phase_error_deg")
    unknown = [name.replace("_", "-") for name in errors if getattr(method, name)]
    if method.masked and method.access != "noma":
        yield "masks cancel only where devices share a block. Leave out masks, or use access = noma"
    if method.masked and unknown:
        yield (
            f"with {unknown[0]}, masks neither cancel nor provably cover anything. Leave out one "
            "of the two"
        )
    if method.training_symbols and method.shares_noise:
        yield (
            "with training-symbols, the other devices' artificial noise arrives over unknown "
            "channels, so it provably covers nothing. Leave out sigma and power = "
            "artificial-noise, or use csi-error or access = oma"
        )
    if method.estimates_channel and method.csi_error:
        yield "csi-error and training-symbols both model the estimate's error. Give only one"


def _of_fading(method: Method) -> Iterator[str]:
    """Refuse what 3GPP's models cannot do."""
    standard, cell, fading = method.uses_sionna, method.fading in CELLS, f"fading = {method.fading}"
    if standard and method.trace:
        yield f"trace and {fading} both give the channel. Give only one"
    if standard and method.predictor == "paper":
        yield f"the paper's predictor is for Rician fading, not {fading}. Set predictor = mean"
    for name in ("distances", "cell_radius", "reference_distance") if cell else ():
        metres = getattr(method, name)
        if metres is not None and not 10 <= np.min(metres) <= np.max(metres) <= 5000:
            yield f"{fading} holds from 10 to 5,000 m. Keep {name.replace('_', '-')} in that range"


def _of_writers(settings: Settings) -> Iterator[str]:
    if settings.partition != "by-writer":
        return
    if settings.task != "mnist":
        yield (
            f"partition = by-writer knows the writers of mnist only, not of {settings.task}. Set "
            "task = mnist, or give a task of your own one data set for each person"
        )
    if settings.largest_share is not None:
        yield "partition = by-writer has the writers' own sizes. Leave out largest-share"
    if settings.devices != (writers := WRITERS[settings.validation]):
        which = " that validation leaves" if settings.validation else ""
        yield (
            f"partition = by-writer has a device for each of the {writers} writers{which}, "
            f"but devices is {settings.devices}. Leave devices out. For fewer in a round, set "
            "fraction-train"
        )


def _of_run(settings: Settings) -> Iterator[str]:
    for name, length in settings.per_device.items():
        if length != settings.devices:
            yield (
                f"{name.replace('_', '-')} has {length} values for {settings.devices} devices. "
                "Give one value, or one for each device (decimals take a point)"
            )
    if settings.colluders >= settings.devices:
        yield (
            f"colluders = {settings.colluders} leaves none of the {settings.devices} devices to "
            "protect. Lower it"
        )
    needed = settings.blocks_per_round * (2 if settings.centring else 1)
    if settings.blocks < needed:
        centring = ", centring takes a round" if settings.centring else ""
        other_fix = "" if settings.access == "noma" else ", or use noma"
        yield (
            f"a round of {settings.devices} devices under {settings.access} takes "
            f"{settings.blocks_per_round} blocks{centring}, and blocks is {settings.blocks}. "
            f"Raise blocks to at least {needed}{other_fix}"
        )
    if settings.rounds * settings.devices > MAX_GAINS:
        yield f"rounds × devices may be at most {MAX_GAINS:,}. Lower one of them"
    if settings.task != "ridge" and (settings.from_data or settings.preset == "paper-offline"):
        yield "from-data and the paper-offline preset need task = ridge"
    if settings.votes and settings.from_data:
        yield "from-data computes constants for a fixed clip. Give a number as the clip"
    if settings.radius is None and {"clip", "gradient-bound"} & set(settings.from_data):
        yield "bounds from the data need a radius. Give one"
    images = settings.task != "ridge" and ":" not in settings.task
    if not images and (settings.model != "linear" or settings.validation):
        yield (
            f"model and validation are for the image tasks, not for {settings.task}. Leave them "
            "out, or choose task = mnist"
        )
