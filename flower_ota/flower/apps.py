"""The Flower apps that train any task from its settings. Flower's runtimes run these."""

import logging
from pathlib import Path

from flwr.app import Context, Message
from flwr.clientapp import ClientApp
from flwr.serverapp import Grid, ServerApp

from flower_ota.errors import InputError
from flower_ota.flower.client import gradient_reply
from flower_ota.settings import Settings
from flower_ota.settings.run_config import from_run_config
from flower_ota.tasks.catalog import Workload, load_task

LOG = "flower.log"
_PACKAGE = Path(__file__).parents[1]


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
launched_server_app = ServerApp()
"""For the engines that we start. It keeps the server's own log in the run's folder."""


@server_app.main()
def _serve(grid: Grid, context: Context) -> None:
    from flower_ota.flower.server import serve  # loads SciPy, which a client does without

    serve(grid, context)


@client_app.train()
def _train(message: Message, context: Context) -> Message:
    settings, _ = from_run_config(context.run_config)
    return answer(message, context, settings, load_task(settings))


@launched_server_app.main()
def _serve_logged(grid: Grid, context: Context) -> None:
    # Flower's runtimes mix all that the devices print into their output. That can tell of a single
    # sample, so the file gets nothing but what this package writes on the server.
    handler = logging.FileHandler(Path(str(context.run_config["out"]), LOG), encoding="utf-8")
    handler.addFilter(lambda record: Path(record.pathname).is_relative_to(_PACKAGE))
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    logging.getLogger("flwr").addHandler(handler)
    try:
        _serve(grid, context)
    finally:
        logging.getLogger("flwr").removeHandler(handler)
        handler.close()
