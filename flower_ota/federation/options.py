"""The keywords that both strategies share, checked once."""

import logging
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flower_ota import plugins
from flower_ota.errors import InputError
from flower_ota.federation.names import Patterns
from flower_ota.federation.record import as_begun
from flower_ota.power.parts import Radio
from flower_ota.privacy.ledger import Ledger
from flower_ota.radio.terms import ledger_of
from flower_ota.settings import Method, Settings, parse_method
from flower_ota.settings.parsing import takes_reference
from flower_ota.storage import board
from flower_ota.storage.folder import read_checkpoint

log = logging.getLogger("flwr")

_ADAM = "For FedAdam, FedYogi or FedAdagrad, pass optimizer='adam'"
_AUTO = "For an adaptive clipping norm, pass unit='device' and clip='auto'"
_EQUIVALENTS = {
    "eta": f"{_ADAM}, and this as learning_rate=.",
    "eta_l": "The clients' learning rate belongs in the config that they are sent.",
    "beta_1": f"{_ADAM}, and this as momentum=.",
    "beta_2": f"{_ADAM}. Its β2 is fixed, so leave this out.",
    "tau": f"{_ADAM}. Its τ is fixed, so leave this out.",
    "server_learning_rate": "Pass it as learning_rate=.",
    "server_momentum": "Pass it as momentum=.",
    "proximal_mu": "FedProx's term is the clients' work. Pass unit='device', and send μ as "
    "'proximal-mu' in train_config, or as 'proximal_mu' from on_fit_config_fn.",
    "noise_multiplier": "FedOTA works out the noise from the guarantee. Pass epsilon= and delta=.",
    "clipping_norm": "Pass it as clip=, with unit='device' to clip whole updates.",
    "num_sampled_clients": "Pass fraction_train= or min_train_nodes=.",
    "initial_clipping_norm": f"{_AUTO}, and this as initial_clip=.",
    "target_clipped_quantile": f"{_AUTO}. It follows the median, so leave this out.",
    "clip_norm_lr": f"{_AUTO}. It sets its own pace, so leave this out.",
    "clipped_count_stddev": f"{_AUTO}. The channel hides its votes, so leave this out.",
}
"""What to use in place of the keywords of Flower's other strategies and of its DP wrappers."""


@dataclass(frozen=True)
class Options:
    """All that a `Session` is told.

    Attributes
    ----------
    devices
        The number of devices, named 0, 1, …, if the settings fix it.
    greets
        Whether new nodes are asked who they are. Unchanged clients would not understand.
    on_round
        Is given each round's line of metrics once it is stored. StopIteration ends the run there.
    caution
        Shows a warning that the summary will repeat.
    task_warnings
        What spoils the result on the task's side. The list may grow during the run.
    read_by_task
        The settings that the user's task may have read, and that are therefore not idle.
    """

    radio: Radio
    min_nodes: int
    devices: int | None
    greets: bool
    frozen: Patterns = ()
    variances: Patterns = ()
    client_metrics: bool = False
    resume: bool = False
    on_round: Callable[[Mapping[str, Any]], None] = lambda line: None
    caution: Callable[[str], None] = log.warning
    task_warnings: Sequence[str] = ()
    read_by_task: Collection[str] = ()

    def __post_init__(self) -> None:
        if folder := self.radio.method.tensorboard:
            board.check_available(folder)
        if self.resume:
            _check_same_trace(self.radio.method)

    @classmethod
    def of(
        cls, settings: Mapping[str, Any], *, min_nodes: int, rounds: Any = None, **options: Any
    ) -> "Options":
        """Check a strategy's keywords. The radio's parts may be objects, and `trace` an array."""
        if foreign := [name for name in settings if name in _EQUIVALENTS]:
            raise InputError(" ".join(f"{name}: {_EQUIVALENTS[name]}" for name in foreign))
        values, own = _split_objects(settings)
        method = parse_method(values, rounds if isinstance(rounds, int) and rounds > 0 else None)
        if options.get("resume") and not method.out:
            raise InputError("resume=True needs out=, the folder of the run.")
        radio = Radio.of(as_begun(method) if options.get("resume") else method, **own)
        min_nodes = max(min_nodes, method.min_train_nodes * ("min_train_nodes" in settings), 1)
        for name in ("frozen", "variances"):
            patterns = options.get(name, ())
            options[name] = (patterns,) if isinstance(patterns, str | int) else tuple(patterns)
        return cls(radio, min_nodes, radio.devices, method.unit == "sample", **options)

    @classmethod
    def for_run(
        cls, settings: Settings, own: Mapping[str, Any] | None = None, **options: Any
    ) -> "Options":
        """Return the options of a whole run, whose devices are all known and all greeted.

        `own` holds the objects for the parts that `settings` only names.
        """
        radio = Radio.of(as_begun(settings) if options.get("resume") else settings, **own or {})
        radio.check(settings.rounds, settings.devices)
        options.setdefault("caution", log.info)
        return cls(radio, settings.devices, settings.devices, True, **options)

    def new_ledger(self) -> Ledger:
        """Return an empty ledger under these settings."""
        method = self.radio.method
        names = [str(k) for k in range(self.devices or 0)]
        return ledger_of(method, names)


def _split_objects(given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the settings with a name in place of each part given as an object, and the objects."""
    own = {
        name: part
        for name, part in given.items()
        if plugins.is_object(part) and name in Method.model_fields and takes_reference(name)
    }
    names = {name: _name(part) for name, part in own.items()}
    if plugins.is_array("trace", given.get("trace")):
        names["trace"], own["trace"] = plugins.named_array(given["trace"])
    return dict(given) | names, own


def _check_same_trace(method: Method) -> None:
    """Refuse to resume with another array as the trace, or to add or drop one. A file may move."""
    checkpoint = read_checkpoint(method.out) if method.out else None
    if checkpoint is None:
        return
    before, now = checkpoint.facts["settings"]["trace"], str(method.trace or "none")
    are_files = not any(x == "none" or x.startswith(f"{plugins.OBJECT}:") for x in (before, now))
    if before != now and not are_files:
        raise InputError(
            f"the run in {method.out} started with trace = {before}, and cannot go on with {now}. "
            "Pass the same trace again, or start a new run."
        )


def _name(part: Any) -> str:
    """Name a user's object in the stored settings, as `module:name`."""
    named = part if hasattr(part, "__name__") else type(part)
    module, name = (text.strip("<>") for text in (named.__module__ or "user", named.__name__))
    return re.sub(r"[^\w.]", "_", module) + ":" + re.sub(r"\W", "_", name)
