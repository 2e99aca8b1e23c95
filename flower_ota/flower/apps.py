"""The Flower apps that train any task from its settings. Flower's runtimes run these."""

import logging

from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MetricRecord
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flower_ota.errors import InputError
from flower_ota.federation.options import Options
from flower_ota.flower.client import gradient_reply
from flower_ota.flower.steps import record_of, unpacked
from flower_ota.flower.strategy import FedOTA
from flower_ota.settings import Settings
from flower_ota.settings.run_config import from_run_config
from flower_ota.tasks.catalog import Workload, load_task
from flower_ota.tasks.fleet import local_config
from flower_ota.tasks.fleet_run import Judge, Trained, options_of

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
    judge, strategy = Judge(settings, workload, learning_curve), FedOTA._with(options)

    def evaluate(number: int, arrays: ArrayRecord) -> MetricRecord:
        return MetricRecord({**judge.evaluate(unpacked(arrays))})

    result = strategy.start(
        grid,
        record_of(judge.initial),
        settings.rounds,
        timeout=settings.round_timeout,
        train_config=ConfigRecord(local_config(settings)),
        evaluate_fn=evaluate if learning_curve else None,
    )
    return judge.conclude(strategy.outcome, unpacked(result.arrays))


def answer(message: Message, context: Context, settings: Settings, workload: Workload) -> Message:
    """Run a device's side."""
    device = context.node_config.get("partition-id")
    if not str(device).isdigit() or int(str(device)) >= settings.devices:
        raise InputError(
            f"this node's partition-id is {device}, but it has to be from 0 to "
            f"{settings.devices - 1}. Match the number of nodes to the setting `devices`."
        )
    data, task = workload.device_data(int(str(device))), workload.task
    return gradient_reply(message, context, task.model_fn(), data, task.loss_fn)


server_app = ServerApp()
client_app = ClientApp()
launched_client_app = ClientApp()
"""For the engines that we start, whose output is kept in the run's folder."""


@server_app.main()
def _serve(grid: Grid, context: Context) -> None:
    settings, resume = from_run_config(context.run_config)
    summary, _ = train(grid, settings, options_of(settings, resume), load_task(settings))
    for name, value in summary["metrics"].items():
        log.info("%s: %.4g", name, value)
    for caveat in summary["caveats"]:
        log.info(caveat)


@client_app.train()
def _train(message: Message, context: Context) -> Message:
    settings, _ = from_run_config(context.run_config)
    return answer(message, context, settings, load_task(settings))


@launched_client_app.train()
def _train_unlogged(message: Message, context: Context) -> Message:
    # A device's own log says which samples failed, and no file of the run may.
    logging.getLogger("flower_ota.device").disabled = True
    return _train(message, context)
