"""The lines that `FedAvg.start` logs, in its own layout, with ε beside them."""

import logging
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from flwr.app import ArrayRecord, ConfigRecord
from flwr.serverapp.strategy import Result

log = logging.getLogger("flwr")
_EPSILON = "epsilon_spent"


def opening(
    name: str, rounds: int, arrays: ArrayRecord, train: ConfigRecord, evaluate: ConfigRecord
) -> None:
    """Log what a run starts from."""
    log.info("Starting %s strategy:", name)
    log.info("\t├── Number of rounds: %s", rounds)
    log.info("\t├── ArrayRecord (%.2f MB)", sum(len(a.data) for a in arrays.values()) / 2**20)
    for kind, config in (("train", train), ("evaluate", evaluate)):
        shown = {key: "<bytes>" if isinstance(v, bytes) else v for key, v in config.items()}
        log.info("\t├── ConfigRecord (%s): %s", kind, shown or "(empty!)")


def evaluation(number: int, quality: Any, epsilon: float) -> None:
    """Log what `evaluate_fn` returned."""
    if number:
        log.info("Global evaluation")
        log.info("\t└──> MetricRecord: %s at ε = %.4g", quality, epsilon)
    else:
        log.info("Initial global evaluation results: %s", quality)


def aggregated(metrics: Any, radio: Collection[str] = ()) -> None:
    """Log a round's aggregated metrics. Of those in `radio`, only ε is shown."""
    log.info("\t└──> Aggregated MetricRecord: %s", _brief(metrics, radio))


def closing(
    result: Result, seconds: float, epsilons: Mapping[int, float], radio: Collection[str]
) -> None:
    """Log the final table, in which each round's row has the ε spent by then."""
    if not log.isEnabledFor(logging.INFO):
        return

    def rows(table: Mapping[int, Any], hidden: Collection[str] = ()) -> dict[int, Any]:
        return {n: _brief(row, hidden) | {_EPSILON: epsilons[n]} for n, row in table.items()}

    shown = replace(
        result,
        train_metrics_clientapp=rows(result.train_metrics_clientapp, radio),
        evaluate_metrics_clientapp=rows(result.evaluate_metrics_clientapp),
        evaluate_metrics_serverapp=rows(result.evaluate_metrics_serverapp),
    )
    for line in ("", f"Strategy execution finished in {seconds:.2f}s", "", "Final results:", ""):
        log.info(line)
    for line in str(shown).splitlines():
        log.info("\t%s", line)
    log.info("")


def _brief(metrics: Mapping[str, Any], radio: Collection[str]) -> dict[str, Any]:
    return {name: value for name, value in metrics.items() if name not in radio or name == _EPSILON}
