"""The server's side of the Flower apps that train any task from its settings."""

import logging

from flwr.app import ArrayRecord, ConfigRecord, Context, MetricRecord
from flwr.serverapp import Grid

from flower_ota.federation.notices import metric_text
from flower_ota.federation.options import Options
from flower_ota.flower.records import record_of, unpacked
from flower_ota.flower.strategy import FedOTA
from flower_ota.settings import Settings
from flower_ota.settings.run_config import from_run_config
from flower_ota.simulation.simulated_devices import local_config
from flower_ota.simulation.training import Evaluator, Trained, options_of, with_task
from flower_ota.tasks.catalog import Workload, load_task

log = logging.getLogger("flwr")


def train(
    grid: Grid,
    settings: Settings,
    options: Options,
    workload: Workload,
    *,
    learning_curve: bool = True,
) -> Trained:
    """Run the server's side."""
    evaluator = Evaluator(settings, workload, learning_curve)
    strategy = FedOTA._of_options(with_task(options, workload))  # noqa: SLF001

    def evaluate(number: int, arrays: ArrayRecord) -> MetricRecord:
        return MetricRecord({**evaluator.evaluate(unpacked(arrays))})

    result = strategy.start(
        grid,
        record_of(evaluator.initial),
        settings.rounds,
        timeout=settings.round_timeout,
        train_config=ConfigRecord(local_config(settings)),
        evaluate_fn=evaluate if learning_curve else None,
    )
    return evaluator.conclude(strategy.outcome, unpacked(result.arrays))


def serve(grid: Grid, context: Context) -> None:
    """Train as the run config says, and log the result."""
    settings, resume = from_run_config(context.run_config)
    summary, _ = train(grid, settings, options_of(settings, resume), load_task(settings))
    for name, value in summary["metrics"].items():
        log.info("%s: %s", *metric_text(name, value, settings.validation))
    log.info("Guarantee: %s", summary["guarantee"])
    for caveat in summary["caveats"]:
        log.info("Note: %s", caveat)
