"""What a run says about its guarantee. Every claim shown to a person is made here."""

import decimal
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any

from flower_ota.errors import some
from flower_ota.radio.encoders import ENCODER
from flower_ota.settings import Method, Settings
from flower_ota.settings.conditions import HOLDS, NOMA, OVERHEARD
from flower_ota.settings.idle import idle_warnings

NOT_THIS_PROTOCOL = (
    "node {node} is an ordinary client, but unit='sample' needs clients that return sums of "
    "clipped per-sample gradients. There are two ways forward:\n"
    "  1. Keep your clients as they are and pass unit='device'. Each whole update is then clipped, "
    "and the guarantee covers all of a device's data.\n"
    "  2. Keep unit='sample' and build the clients with flower_ota.make_client_app, or return "
    "flower_ota.gradient_reply(...) from @app.train(), or flower_ota.legacy.gradient_fit(...) "
    "from NumPyClient.fit."
)
WRAPPED = (
    "{wrapper} is wrapped around FedOTA, which does the clipping and the noise itself. Use FedOTA "
    "alone, with unit='device', clip= for the clipping norm, and epsilon= and delta= for the noise "
    "multiplier. Take any clipping mod out of the clients."
)
NOT_OPEN = (
    "no round is open, and every aggregation needs a charge of its own. Call FedOTA's "
    "configure_train or configure_fit before each, through super() in a subclass."
)
BYPASSED = (
    "the round's new model did not come through the uplink, so no guarantee covers it. Call "
    "super().aggregate_train or super().aggregate_fit, and work on the arrays that it returns."
)
OWN_CODE = (
    "A subclass, wrapper or loop of your own handles the replies before the uplink. The guarantee "
    "holds only if it passes each on as it came, and takes nothing else from them."
)
FAILURES = (
    "Some devices failed. Which do, and their errors in the log, are taken to be public: the "
    "guarantee does not cover a failure that a device's data causes."
)
SUBSET = "The clients send only some of the arrays. Which ones is taken to be public."
METRICS_OFF = (
    "Clients' own metrics and federated evaluation bypass the channel, so they are off. "
    "Pass client_metrics=True to opt in."
)
METRICS_ON = (
    "Clients' own metrics and federated evaluation are on. They bypass the channel and lie "
    "outside the guarantee."
)
SEEDED = (
    "The run is seeded, so it is reproducible and for experiments only: whoever knows the seed "
    "can subtract the noise."
)
SILENT = (
    "No device sent in any round, so the model is untrained. Raise snr-db or epsilon, or lower the "
    "truncation threshold."
)
WILL_BE_SILENT = SILENT.replace("sent", "will send").replace("is untrained", "stays untrained")
DIVERGED, NO_NODES = "the model diverged", "no node is connected any more"
USED_UP, ALL_FAILED = "the budget is used up", "every device has failed in every round"
MISHAPS = (DIVERGED, NO_NODES, USED_UP, ALL_FAILED)
"""The reasons for an early end that nobody asked for."""
UNNAMED = (
    "Unchanged clients do not say who they are, so the per-device settings go to the nodes in the "
    "order in which Flower lists them."
)
BY_LABELS = (
    "The partition reads the private labels, so one changed label can move other samples between "
    "devices. The guarantee takes the dealing as given: it covers a sample replaced on its device."
)
VALIDATION = (
    "The validation images are held out of the training data and scored without noise, so the "
    "guarantee does not cover them."
)
COUNTS_PUBLIC = (
    "Under add-remove neighbours the number of {units} is taken to be public: a removed one still "
    "counts, and adds nothing."
)
COMBINER = (
    "The combiner is trusted (observer = combiner). The guarantee does not hold against a server "
    "that can read the single antennas."
)
MASKS = (
    "The masks assume that each pair of devices shares a secret that the server lacks, that gains "
    "and phases are known exactly, and that all know who sends before a block begins. They are "
    "part of the modelled radio, and hide nothing from whoever runs the simulation."
)
COLLUDERS = (
    "This run allows for any {count:,} of the devices to share their noise and masks with the "
    "server. Its guarantee is for the other devices."
)
NO_COLLUDERS = "This run assumes that no device shares its masks with the server (colluders = 0)."
EAVESDROPPER = (
    "This run allows for an eavesdropper whose channel is known (eavesdropper-antennas = {count}, "
    "eavesdropper-db = {db:g}). Its guarantee does not hold against one who hears more."
)
ESTIMATED = (
    "The channel is estimated. Its error is taken to be Gaussian, and a tenth of δ pays for the "
    "chance that it is ever larger than the ledger allows for."
)
SIMULATED = (
    "The radio is simulated. The guarantee covers what the modelled edge server receives, not the "
    "process that runs the simulation."
)
OPERATOR = (
    "The operator is trusted: the server's process, and Flower's SuperLink if there is one, get "
    "each device's signal before the noise."
)
OTHERS_NOISE = (
    "Each device's privacy relies on the other devices adding their artificial noise, and on "
    "{who} keeping it secret."
)
ONE_FACTOR = (
    "With csi-error, the other devices' noise covers a device only if each device's error is one "
    "factor for all the antennas that hear it."
)
NOT_SENT = (
    "Whatever the server does not send must not have been fitted to the private data. That goes "
    "for a personalised head or a scaler that stays on a device, even if it is frozen."
)
ROW_ORDER = (
    "The shared ledger takes each device to hold the same samples in every run. Reordering the "
    "rows of data that is dealt out moves samples to other accounts, and cannot be noticed."
)
SCHEME = (
    "The scheme's design is priced, and turned down if need be, with the help of the known "
    "channel. If it has artificial noise, each device's privacy relies on the others adding theirs."
)
ENCODERS_AFRESH = (
    "What the devices' encoders had stored is private, so no checkpoint holds it. They have "
    "started afresh in the resumed run."
)
UPLINK = (
    "The uplink is your own. It gets the devices' signals before the noise, so nothing limits what "
    "the run gives away, and the spends on its ledger promise nothing."
)
REWORDED = {"The uplink is your own. The guarantee holds only if it adds all the noise.": UPLINK}
"""Today's words for the caveats in stored ledgers and checkpoints that claimed too much."""
VOID_LEDGER = (
    "An earlier run on this ledger had an uplink of the user's own. This run keeps its own "
    "promise, but the ledger's total is no guarantee for the data."
)
SWAMPED = "The planned noise will swamp the signal"
OTHER_CHANNEL = (
    "The channel is not the one that this run drew before it was resumed, so its rounds do not "
    "belong to one experiment. The guarantee is not affected."
)
TRAINING_EXCEEDS = (
    "The training symbols alone need more energy than power-limit = run allows. They are sent on "
    "top of it, so the run exceeds its energy budget. Lower training-symbols."
)
WEAK_COVER = (
    "There are too many sets of {colluders:,} colluders to try them all, and too few senders for "
    "the bound that stands in, so {what} for less than it could. That only adds noise. Lower "
    "colluders, or have {enough:,} or more devices send in a round."
)


def untrained(failure: str) -> str:
    """Say that every reply failed, and why."""
    return f"{failure or 'Every device failed'}. No reply was ever used, so the model is untrained."


def left_out(failures: int, received: int) -> str:
    """Warn that the model lacks some of the replies."""
    return (
        f"{failures:,} of {failures + received:,} replies were missing or unusable, so the model "
        "learned less from those devices. The log has the reasons."
    )


def as_warning(texts: Iterable[str]) -> str | None:
    """Return a summary's `warning`: one on each line, or None."""
    return "\n".join(dict.fromkeys(texts)) or None


def unsent(names: Collection[str]) -> str:
    """Warn of arrays that take up the channel and are never trained."""
    return (
        f"No client sends {some(names)}, so these arrays stay as they are. If that is meant, name "
        "them in frozen=, and they take up no channel uses."
    )


def guarantee(method: Method) -> str:
    """State the promise, or that there is none."""
    if method.budgeted and not method.private:
        return "None: an uplink of your own gets the signals before the noise."
    if not method.private:
        cause = "ε is infinite" if method.epsilon == math.inf else f"power = {method.power}"
        return f"None: privacy is off ({cause})."
    if isinstance(method.epsilon, tuple):
        epsilon = f"{min(method.epsilon):.12g} to {max(method.epsilon):.12g} by device"
    else:
        epsilon = f"{method.epsilon:.12g}"
    unit = "any one sample" if method.unit == "sample" else "all the data of any one device"
    change = "adding or removing " if method.neighbours == "add-remove" else ""
    return f"(ε = {epsilon}, δ = {method.delta:.12g})-differential privacy for {change}{unit}."


def promise(method: Method) -> dict[str, Any]:
    """Return the keys of a summary that state the promise."""
    return {
        "private": method.private,
        "guarantee": guarantee(method),
        "unit": method.unit,
        "epsilon": method.epsilon if method.private else None,
        "delta": method.delta,
        "neighbours": method.neighbours,
    }


def both_neighbours(summary: Mapping[str, Any], unit: str) -> str | None:
    """Give a promise's ε under both definitions, where it has one under both."""
    replace, add_remove = summary.get("epsilon_replace"), summary.get("epsilon_add_remove")
    if replace is None or add_remove is None:
        return None
    what = "one sample" if unit == "sample" else "one device's data"
    return (
        f"The same noise gives ε = {_rounded_up(replace)} if {what} is replaced by any other, and "
        f"ε = {_rounded_up(add_remove)} if it is added or removed. Opacus, Flower's DP wrappers "
        "and most papers quote the second."
    )


def _rounded_up(epsilon: float) -> str:
    with decimal.localcontext(prec=3, rounding=decimal.ROUND_CEILING):
        return f"{float(+decimal.Decimal(f'{epsilon:.12g}')):g}"


def in_plain_words(summary: Mapping[str, Any]) -> str:
    """Explain a run's guarantee to someone who does not know differential privacy."""
    if not summary["private"]:
        return "This run promises nothing. No limit holds on what the server learns about the data."
    epsilon, delta = summary["epsilon"], summary["delta"]
    epsilon = max(epsilon) if isinstance(epsilon, list | tuple) else epsilon
    what = "one training sample" if summary["unit"] == "sample" else "all the data of one device"
    factor = f"{math.exp(epsilon):.3g}" if epsilon < 10 else f"e^{epsilon:.4g}"
    removed = summary.get("neighbours") == "add-remove"
    return (
        f"Had {what} been {'added or removed' if removed else 'replaced by any other'}, no "
        "conclusion that the server can draw from the received signals, or anyone from the model, "
        f"would be more than {factor} times as likely, give or take a probability of {delta:g}."
    )


def reads_labels(settings: Settings) -> bool:
    """Tell whether the partition looks at the private labels."""
    return settings.partition not in ("iid", "by-writer")


def caveats(method: Method, client_metrics: bool = False, noise_at: str | None = None) -> list[str]:
    """List what lies outside the guarantee in this run."""
    found = [SIMULATED, OPERATOR]
    if method.seed is not None:
        found.append(SEEDED)
    if client_metrics:
        found.append(METRICS_ON)
    if method.neighbours == "add-remove":
        found.append(COUNTS_PUBLIC.format(units=f"{method.unit}s"))
    if method.observer == "combiner" and method.antennas > 1 and method.access == "noma":
        found.append(COMBINER)
    if method.shares_noise:
        who = f"all but {method.colluders:,} of them" if method.colluders else "all of them"
        found.append(OTHERS_NOISE.format(who=who))
        if method.csi_error and method.antennas + method.eavesdropper_antennas > 1:
            found.append(ONE_FACTOR)
    if method.masked:
        found += [MASKS] if method.colluders else [MASKS, NO_COLLUDERS]
    if method.colluders:
        found.append(COLLUDERS.format(count=method.colluders))
    if count := method.eavesdropper_antennas:
        found.append(EAVESDROPPER.format(count=count, db=method.eavesdropper_db))
    if method.estimates_channel:
        found.append(ESTIMATED)
    if noise_at == "channel":
        found.append(ENCODER)
    if method.scheme:
        found.append(SCHEME)
    if method.uplink:
        found.append(UPLINK)
    has_own_code = not isinstance(method, Settings) or ":" in method.task
    if has_own_code and method.unit == "sample":  # a whole update is clipped, however it was made
        found.append(NOT_SENT)
    if method.ledger:
        found.append(ROW_ORDER)
    if isinstance(method, Settings):
        # A task of the user's own may ignore the setting. Its devices say how they were dealt.
        if reads_labels(method) and ":" not in method.task:
            found.append(BY_LABELS)
        if method.validation:
            found.append(VALIDATION)
        if method.from_data:
            found.append(
                f"Computed from the private data, and so outside the guarantee: "
                f"{', '.join(method.from_data)}."
            )
        if method.task == "ridge" or method.train_loss:
            metric = "optimality gap" if method.task == "ridge" else "training loss"
            found.append(f"The {metric} is measured on the private data, outside the guarantee.")
    return found


def reworded(texts: Iterable[str]) -> list[str]:
    """Return stored caveats in today's words, each once."""
    return list(dict.fromkeys(REWORDED.get(text, text) for text in texts))


def of_settings(method: Method, read_elsewhere: Collection[str] = ()) -> list[str]:
    """Return the warnings that follow from the settings alone. See `idle_warnings`."""
    return [UPLINK] * (method.uplink is not None) + idle_warnings(method, read_elsewhere)


def swamped(
    method: Method,
    factor: float,
    ratio: float,
    dimension: int,
    by_privacy: bool,
    noise_at: str | None,
) -> str:
    """Warn that the run's mean noise is `ratio` times the largest signal, a `factor` too much."""
    more = "devices" if method.unit == "device" or noise_at == "channel" else "samples"
    helps = [
        f"at least {math.ceil(factor):,} times as many {more}",
        f"fewer than the {dimension:,} transmitted parameters (see frozen=)",
        "a larger epsilon" if by_privacy else "a higher snr_db",
    ]
    if method.access != "noma":
        helps.append("access='noma'")
    if method.unit == "device":
        helps.append("unit='sample'")
    if noise_at == "channel" and method.unit == "sample":
        helps.append("noise_at='device'")
    if by_privacy and method.fraction_train < 1:
        helps.append("a larger fraction_train")
    overheard = HOLDS[NOMA](method) and HOLDS[OVERHEARD](method)
    if by_privacy and overheard and not (method.masked or method.scheme):
        helps.append("masks='auto'")
    return (
        f"{SWAMPED}: even averaged over all rounds, it is {ratio:.3g} times the largest possible "
        f"update. What would help: {'; '.join(helps)}."
    )


def worse_than_untrained(first: Mapping[str, Any], last: Mapping[str, Any]) -> list[str]:
    """Warn if a loss or a gap has more than doubled since round 0, and no score has improved.

    A noisy model can be right more often and yet have a larger loss, so the scores come first.
    """

    def changes(*endings: str) -> list[tuple[str, float, float]]:
        pairs = ((name, first.get(name), x) for name, x in last.items() if name.endswith(endings))
        return [(n, a, b) for n, a, b in pairs if isinstance(a, float) and isinstance(b, float)]

    has_improved = any(after < before for _, before, after in changes("error"))
    has_improved |= any(after > before for _, before, after in changes("accuracy", "acc"))
    grown = [(n, a, b) for n, a, b in changes("loss", "gap") if a > 0 and not b <= 2 * a]
    return [
        f"The model is worse than the untrained one: its {name.replace('_', ' ')} went from "
        f"{before:.3g} to {after:.3g}. Try a smaller learning-rate or clip, fewer rounds, or less "
        "noise."
        for name, before, after in ([] if has_improved else grown[:1])
    ]


def metric_text(name: str, value: Any, validation: bool = False) -> tuple[str, str]:
    """Return a metric's label and its number or list of numbers, as a person reads them."""

    def shown(number: float | None) -> str:
        if number is None:
            return "not finite"
        return f"{number:.2%}" if name == "test_error" else f"{number:.4g}"

    label = name.replace("test_", "validation_" if validation else "test_").replace("_", " ")
    values = value if isinstance(value, list) else [value]
    return label.capitalize(), ", ".join(map(shown, values))
