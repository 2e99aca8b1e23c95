"""Flower clients for the per-sample guarantee, under both APIs."""

import uuid
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, RecordDict
from flwr.clientapp import ClientApp
from torch import nn

from flower_ota import protocol
from flower_ota.device.clipping.sequential import stack_of
from flower_ota.device.clipping.total import check_clipping
from flower_ota.device.contribution import contribute
from flower_ota.device.data.loaders import Data
from flower_ota.device.trees import LossFn
from flower_ota.flower.records import record_of, to_numpy
from flower_ota.privacy.statistic import VOTES
from flower_ota.protocol import Clipping


@dataclass
class _Kept:
    """What an app keeps between the messages of a run: each node's data, and an idle model."""

    data: dict[str, Data] = field(default_factory=dict)
    models: dict[tuple[str, ...], nn.Module] = field(default_factory=dict)


# Of this process's latest run. It lives here, not in the app, because Ray sends a fresh copy of
# the app with every message.
_kept: dict[int, defaultdict[str, _Kept]] = {}


def make_client_app(
    model_fn: Callable[[], nn.Module],
    data_fn: Callable[[Context], Data],
    loss_fn: LossFn,
    *,
    clipping: Clipping = "auto",
) -> ClientApp:
    """Return a ClientApp that sends `FedOTA` the sum of its clipped per-sample gradients.

    Beside that sum, it tells the server only its partition-id, its number of samples, a digest of
    their row numbers, the names of a table's columns, which arrays it trains, and, before any
    charge, whether the model works on no sample at all.
    A sample that fails counts as zero, and only the device's own log says so.

    Parameters
    ----------
    model_fn
        Builds the model. Its weights come from the server. It is called for each message, except
        that a plain stack of torch's layers, all of whose arrays the server sends, is used again.
    data_fn
        Returns a node's map-style data set or DataLoader. A sample is (input, target), several
        inputs and then the target, or a dict with a label. It is called once per node and process.
    loss_fn
        Maps (outputs, targets) to a loss. It gets one sample at a time.
    clipping
        "loop" gives each sample a pass of its own, on the slower reference path, whatever the
        server asks for.
    """
    check_clipping(clipping)
    app, token = ClientApp(), uuid.uuid4().hex

    @app.train()
    def train(message: Message, context: Context) -> Message:
        if context.run_id not in _kept:
            _kept.clear()
        kept = _kept.setdefault(context.run_id, defaultdict(_Kept))[token]
        config, arrays = _opened(message)
        names = tuple(arrays)
        node = repr((context.node_id, context.node_config, context.run_config))
        idle = kept.models.pop(names, None)  # so that no two threads share it
        model = model_fn() if idle is None else idle
        if node not in kept.data:
            kept.data[node] = data_fn(context)
        data, device = kept.data[node], _device(context)
        answer = contribute(config, arrays, model, data, loss_fn, device, clipping=clipping)
        if idle is not None or _is_overwritten(model, arrays):
            kept.models[names] = model
        return _reply(message, *answer)

    return app


def gradient_reply(
    message: Message,
    context: Context,
    model: nn.Module,
    data: Data,
    loss_fn: LossFn,
    *,
    clipping: Clipping = "auto",
) -> Message:
    """Answer `FedOTA` from your own `@app.train()`: return this in place of training.

    The server's weights are loaded into `model`. `data` is a data set of (input, target) pairs, or
    a DataLoader, each of whose samples is then used once. `loss_fn` gets one at a time.
    The device is known by `device-id` or `partition-id` in its node config. `clipping` is as in
    `make_client_app`.
    """
    config, arrays = _opened(message)
    answer = contribute(config, arrays, model, data, loss_fn, _device(context), clipping=clipping)
    return _reply(message, *answer)


def gradient_fit(
    parameters: Sequence[np.ndarray],
    config: Mapping[str, Any],
    model: nn.Module,
    data: Data,
    loss_fn: LossFn,
    device_id: int | str | None = None,
    *,
    clipping: Clipping = "auto",
) -> tuple[list[np.ndarray], int, dict[str, Any]]:
    """Answer `legacy.FedOTA` from your own `NumPyClient.fit`: return this in place of training.

    `parameters` follow `model.state_dict()`, `model.parameters()`, or the trainable ones alone.
    `device_id`, such as the partition-id, lets the device keep its own account when it restarts.
    The rest is as in `gradient_reply`.
    """
    arrays = {str(position): array for position, array in enumerate(parameters)}
    answer, note = contribute(config, arrays, model, data, loss_fn, device_id, clipping=clipping)
    metrics = {} if note is None else {protocol.KEY: note}
    votes = [answer[VOTES]] if VOTES in answer else []
    return [answer.get(name, np.empty(0)) for name in arrays] + votes, 1, metrics


def _opened(message: Message) -> tuple[Mapping[str, Any], dict[str, np.ndarray]]:
    """Return the config that holds the server's request, and the server's arrays."""
    records = list(message.content.values())
    configs = [r for r in records if isinstance(r, ConfigRecord) and protocol.KEY in r]
    sent = next((r.items() for r in records if isinstance(r, ArrayRecord)), ())
    return configs[0] if configs else {}, {name: to_numpy(array) for name, array in sent}


def _reply(message: Message, arrays: Mapping[str, np.ndarray], note: str | None) -> Message:
    content = RecordDict()
    content["arrays"] = record_of(arrays)
    if note is not None:
        content[protocol.KEY] = ConfigRecord({protocol.KEY: note})
    return Message(content, reply_to=message)


def _device(context: Context) -> object:
    return context.node_config.get("device-id", context.node_config.get("partition-id"))


def _is_overwritten(model: nn.Module, arrays: Mapping[str, np.ndarray]) -> bool:
    """Whether loading these arrays leaves nothing of an earlier message in the model."""
    return bool(stack_of(model)) and len(arrays) == len(model.state_dict())
