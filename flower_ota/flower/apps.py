"""The Flower apps that train any task from its settings. Every engine runs these."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, MetricRecord
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flower_ota.errors import InputError, RunError
from flower_ota.federation.arrays import Arrays
from flower_ota.federation.options import Options
from flower_ota.flower.client import gradient_reply
from flower_ota.flower.strategy import FedOTA
from flower_ota.settings import Settings
from flower_ota.settings.run_config import from_run_config
from flower_ota.tasks.catalog import Workload, load_task
from flower_ota.tasks.ridge import Ridge

log = logging.getLogger("flwr")
OnRound = Callable[[Mapping[str, Any]], None]


def options_of(
    settings: Settings, resume: bool, on_round: OnRound = lambda line: None, **own: Any
) -> Options:
    """Return the strategy's options, with the constants that come from the data filled in."""
    settings = Ridge(settings).calibrated() if settings.from_data else settings
    return Options.for_run(settings, own, resume=resume, on_round=on_round)


def train(
    grid: Grid,
    settings: Settings,
    options: Options,
    workload: Workload,
    *,
    learning_curve: bool = True,
) -> tuple[dict[str, Any], Arrays]:
    """Run the server's side, and return the summary and the model's arrays."""
    model = workload.initial_model(settings.seed)
    initial = ArrayRecord({name: Array(a) for name, a in workload.arrays_of(model).items()})

    def evaluate(arrays: ArrayRecord) -> dict[str, float]:
        model.load_state_dict(arrays.to_torch_state_dict())
        return workload.evaluate(model, train_loss=settings.train_loss)

    strategy = FedOTA._with(options)
    local = {"lr": settings.local_learning_rate, "local-epochs": settings.local_epochs}
    result = strategy.start(
        grid,
        initial,
        settings.rounds,
        timeout=settings.round_timeout,
        train_config=ConfigRecord({**local}),
        evaluate_fn=(lambda _, arrays: MetricRecord({**evaluate(arrays)}))
        if learning_curve
        else None,
    )
    summary = strategy.outcome
    if summary["failures"] and not summary["received"]:
        raise RunError(summary["warning"])
    if not learning_curve:
        summary = summary | {"metrics": evaluate(result.arrays)}
    return summary, {name: array.numpy() for name, array in result.arrays.items()}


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
