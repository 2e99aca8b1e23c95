"""Flower clients for the per-sample guarantee, under both APIs."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from torch import nn

from flower_ota import protocol
from flower_ota.device.contribution import contribute
from flower_ota.device.loaders import Data
from flower_ota.device.local import LossFn

# The data of this process's latest run. It lives here, not in the app, because Ray sends a fresh
# copy of the app with every message.
_loaded: dict[int, dict[str, Data]] = {}


def make_client_app(
    model_fn: Callable[[], nn.Module], data_fn: Callable[[Context], Data], loss_fn: LossFn
) -> ClientApp:
    """Return a ClientApp that sends `FedOTA` the sum of its clipped per-sample gradients.

    Beside that sum, it tells the server only its partition-id, its number of samples, a digest of
    their row numbers, which arrays it trains, and, before any charge, whether the model works on no
    sample at all. A sample that fails counts as zero, and only the device's own log says so.

    Parameters
    ----------
    model_fn
        Builds the model. Its weights come from the server.
    data_fn
        Returns a node's map-style data set or DataLoader. A sample is (input, target), several
        inputs and then the target, or a dict with a label. It is called once per node and process.
    loss_fn
        Maps (outputs, targets) to one loss per sample.
    """
    app, token = ClientApp(), uuid.uuid4().hex

    @app.train()
    def train(message: Message, context: Context) -> Message:
        return gradient_reply(message, context, model_fn(), _data(token, data_fn, context), loss_fn)

    return app


def gradient_reply(
    message: Message, context: Context, model: nn.Module, data: Data, loss_fn: LossFn
) -> Message:
    """Answer `FedOTA` from your own `@app.train()`: return this in place of training.

    The server's weights are loaded into `model`. `data` is a data set of (input, target) pairs, or
    a DataLoader, each of whose samples is then used once. `loss_fn` gives one loss per sample.
    The device is known by `device-id` or `partition-id` in its node config.
    """
    records = message.content
    config = next((c for c in records.config_records.values() if protocol.KEY in c), ConfigRecord())
    sent = next(iter(records.array_records.values()), ArrayRecord())
    device = context.node_config.get("device-id", context.node_config.get("partition-id"))
    arrays = {name: array.numpy() for name, array in sent.items()}
    answer, note = contribute(config, arrays, model, data, loss_fn, device)
    content = RecordDict({"arrays": ArrayRecord({k: Array(v) for k, v in answer.items()})})
    if note is not None:
        content[protocol.KEY] = ConfigRecord({protocol.KEY: note})
    return Message(content, reply_to=message)


def gradient_fit(
    parameters: Sequence[np.ndarray],
    config: Mapping[str, Any],
    model: nn.Module,
    data: Data,
    loss_fn: LossFn,
    device_id: int | str | None = None,
) -> tuple[list[np.ndarray], int, dict[str, Any]]:
    """Answer `legacy.FedOTA` from your own `NumPyClient.fit`: return this in place of training.

    `parameters` follow `model.state_dict()`, `model.parameters()`, or the trainable ones alone.
    `device_id`, such as the partition-id, lets the device keep its own account when it restarts.
    The rest is as in `gradient_reply`.
    """
    arrays = {str(position): array for position, array in enumerate(parameters)}
    answer, note = contribute(config, arrays, model, data, loss_fn, device_id)
    metrics = {} if note is None else {protocol.KEY: note}
    return [answer.get(name, np.empty(0)) for name in arrays], 1, metrics


def _data(token: str, data_fn: Callable[[Context], Data], context: Context) -> Data:
    if context.run_id not in _loaded:
        _loaded.clear()
    held = _loaded.setdefault(context.run_id, {})
    key = repr((token, context.node_id, context.node_config, context.run_config))
    if key not in held:
        held[key] = data_fn(context)
    return held[key]
