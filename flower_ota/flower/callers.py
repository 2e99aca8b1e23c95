"""What Flower does not tell a strategy, read off the stack: who drives it, and with what limit."""

import inspect
from collections.abc import Iterator, Mapping
from typing import Any

from flower_ota.errors import InputError
from flower_ota.federation import notices
from flower_ota.federation.replies import AGGREGATED


def refuse_unsafe() -> None:
    """Refuse to run under Flower's secure aggregation, or inside one of its DP wrappers."""
    for names in _methods():
        caller = names["self"]
        kinds = _flower_classes(caller)
        if "DefaultWorkflow" in kinds:
            kinds += _flower_classes(getattr(caller, "fit_workflow", None))
        for kind in kinds:
            if kind.startswith("SecAgg"):
                raise InputError(AGGREGATED.format(by=f"{kind} averages the updates"))
            if kind.startswith(("DifferentialPrivacy", "DPFedAvg")):
                raise InputError(notices.WRAPPED.format(wrapper=kind))


def is_wrapped(strategy: object) -> bool:
    """Tell whether another strategy is calling this one."""
    callers = (names["self"] for names in _methods())
    return any(one is not strategy and "Strategy" in _flower_classes(one) for one in callers)


def round_timeout() -> float | None:
    """Return the `round_timeout` of the legacy server or workflow that is calling, if any."""
    for names in _methods():
        kinds = _flower_classes(names["self"])
        if "Server" in kinds and "timeout" in names:
            return names["timeout"]
        if "DefaultWorkflow" in kinds and "context" in names:
            return names["context"].config.round_timeout
    return None


def _methods() -> Iterator[Mapping[str, Any]]:
    """Yield the local names of each method on the stack, from the innermost."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_varnames[:1] == ("self",) and "self" in frame.f_locals:
            yield frame.f_locals


def _flower_classes(caller: object) -> list[str]:
    return [kind.__name__ for kind in type(caller).__mro__ if kind.__module__.startswith("flwr.")]
