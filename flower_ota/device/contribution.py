"""A device's answer to the server's request, whichever Flower API carried it."""

from collections.abc import Callable, Mapping, Sized
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, Subset

from flower_ota import protocol
from flower_ota.device.batches import batches_of
from flower_ota.device.clipping import clipped_gradient_sum
from flower_ota.device.loaders import Data, dataset_of
from flower_ota.errors import InputError

LossFn = Callable[[Any, Any], Tensor]
_LOCAL_BATCH = 32


def contribute(
    config: Mapping[str, Any],
    arrays: Mapping[str, np.ndarray],
    model: nn.Module,
    data: Data,
    loss_fn: LossFn,
    device: object,
) -> tuple[dict[str, np.ndarray], str | None]:
    """Load `arrays` into `model`, and return the arrays and the protocol text of the reply.

    Nothing else that is computed from `data` goes into the reply.
    """
    request = protocol.Request.decode(config.get(protocol.KEY))
    if request is None:
        raise InputError(
            "this client answers FedOTA only, and the server's message is not from FedOTA, or is "
            "from another version of flower-ota."
        )
    dataset = dataset_of(data)
    tensors = model.state_dict(keep_vars=True)
    for name, array in arrays.items():
        if name not in tensors or tensors[name].shape != array.shape:
            raise InputError(
                f"the server's array '{name}' of shape {array.shape} is not in this client's "
                "model. Build the same model on both sides."
            )
        tensors[name].detach().copy_(torch.tensor(array))
    device = None if device is None else str(device)
    if not request.round:
        rehearse(model, dataset, loss_fn, request.unit)
        return {}, _hello(request, list(arrays), model, dataset, device).encode()

    with torch.random.fork_rng(devices=[], enabled=request.seed is not None):
        if request.seed is not None:
            entropy = [request.seed, *(device or "").encode()]
            torch.default_generator.manual_seed(int(np.random.default_rng(entropy).integers(2**63)))
        if request.unit == "device":
            _train_locally(model, dataset, loss_fn, config)
            return {name: tensors[name].numpy(force=True) for name in arrays}, None
        sums = clipped_gradient_sum(model, loss_fn, batches_of(dataset), request.clip)
    by_tensor = {id(tensors[name]): total for name, total in sums.items()}
    reply = {
        name: by_tensor[id(tensors[name])].numpy(force=True)
        for name in arrays
        if id(tensors[name]) in by_tensor
    }
    return reply, protocol.GradientSum(request.clip).encode()


def rehearse(model: nn.Module, dataset: Dataset[Any], loss_fn: LossFn, unit: str) -> None:
    """Try the model and the loss on two samples, so that a mistake in them costs no budget."""
    if not isinstance(dataset, Sized) or not len(dataset):
        raise InputError("a device has no data, or a data set without a length.")
    few = Subset(dataset, range(min(len(dataset), 2)))
    with torch.random.fork_rng(devices=[]):
        if unit == "device":
            _train_locally(model, few, loss_fn, {"lr": 0.0})
        else:
            clipped_gradient_sum(model, loss_fn, batches_of(few), 1.0)


def _hello(
    request: protocol.Request,
    names: list[str],
    model: nn.Module,
    dataset: Dataset[Any],
    device: str | None,
) -> protocol.Hello:
    if request.unit == "device":
        return protocol.Hello(device, 1, list(range(len(names))))
    tensors, first = model.state_dict(keep_vars=True), dict[int, int]()
    sources = [
        first.setdefault(id(tensors[name]), i) if tensors[name].requires_grad else -1
        for i, name in enumerate(names)
    ]
    return protocol.Hello(device, len(cast(Sized, dataset)), sources)


def _train_locally(
    model: nn.Module, dataset: Dataset[Any], loss_fn: LossFn, config: Mapping[str, Any]
) -> None:
    """Run plain SGD, for a server that clips whole updates."""
    rate, place = config.get("lr", 0.1), next(model.parameters()).device
    trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
    for _ in range(config.get("local-epochs", 1)):
        for inputs, targets in batches_of(dataset):
            for rows in torch.randperm(len(cast(Sized, inputs))).split(_LOCAL_BATCH):
                loss = loss_fn(model(inputs[rows].to(place)), targets[rows].to(place)).mean()
                gradients = torch.autograd.grad(loss, trained, materialize_grads=True)
                for parameter, gradient in zip(trained, gradients, strict=True):
                    parameter.detach().sub_(gradient, alpha=rate)
