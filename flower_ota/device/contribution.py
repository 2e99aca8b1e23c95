"""A device's answer to the server's request, whichever Flower API carried it."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from flower_ota import protocol
from flower_ota.device.centre import centred_ahead, find_mean
from flower_ota.device.clipping import try_clipped_sum
from flower_ota.device.clipping.adding import MANY
from flower_ota.device.clipping.sequential import is_stateless
from flower_ota.device.clipping.total import check_clipping
from flower_ota.device.data.batches import batches_from
from flower_ota.device.data.loaders import Data, Samples
from flower_ota.device.data.matching import samples_for
from flower_ota.device.data.reader import Reader
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.local.sgd import LocalSGD
from flower_ota.device.local.update import local_update
from flower_ota.device.minibatch import drawn
from flower_ota.device.models import first_layer, floats_of, place_of, unwrapped
from flower_ota.device.preflight.greeting import hello_of
from flower_ota.device.probe import Probe, probing, surveying
from flower_ota.device.trees import LossFn
from flower_ota.device.weights import Arrays, as_array, load_arrays
from flower_ota.errors import InputError
from flower_ota.privacy.statistic import VOTES, Poll


def contribute(
    config: Mapping[str, Any],
    arrays: Arrays,
    model: nn.Module,
    data: Data,
    loss_fn: LossFn,
    device: object,
    *,
    key: bytes | None = None,
    clipping: protocol.Clipping = "auto",
) -> tuple[dict[str, np.ndarray], str | None]:
    """Load `arrays` into `model`, and return the arrays and the protocol text of the reply.

    In a round under the per-sample unit, each sample adds at most the clip to the arrays. Nothing
    that it holds or does can raise an error, or change their form or the text. An audit gives a
    `key` in place of the secret entropy. The plain loop is used if either the device's own
    `clipping` or the server's asks for it.
    """
    check_clipping(clipping)
    request = _request(config)
    request = replace(request, clipping="loop") if clipping == "loop" else request
    if not isinstance(model, nn.Module):
        raise InputError(f"the model must be a torch.nn.Module, not {type(model).__name__}.")
    tensors, samples = load_arrays(model, arrays), samples_for(data, model, loss_fn)
    model, name = unwrapped(model), None if device is None else str(device)

    def new_rng() -> SampleRng:
        return SampleRng(seed_of(request, name), place_of(model), key)

    if not request.round:
        with new_rng() as rng:
            return {}, hello_of(request, name, model, tensors, samples, loss_fn, rng).encode()
    if request.unit == "device":
        sgd = LocalSGD.of(config)
        with new_rng() as rng:
            reply, problem = local_update(sgd, model, loss_fn, samples, tensors, arrays, rng)
        return reply, protocol.Hello(name, 1, [], problem=problem).encode() if problem else None

    with objective_of(request, model, loss_fn, tensors, samples) as objective:
        samples = objective.samples
        wide = len(samples) > MANY  # by the public size, whatever is drawn or fails
        if request.fraction < 1:
            samples = samples.take(drawn(request, name, len(samples), key))
        draws_nothing = samples.are_tensors and is_stateless(objective.model, objective.loss_fn)
        with nullcontext() if draws_nothing else new_rng() as source:
            batches = batches_from(Reader(samples, source, floats_of(model)))
            model, loss_fn, bound = objective.model, objective.loss_fn, objective.clip
            sums, *_ = try_clipped_sum(
                model, loss_fn, batches, bound, clipping=request.clipping, wide=wide
            )
    reply = _by_servers_names(sums, objective, arrays)
    if request.votes:
        votes = as_array(sums["weight" if isinstance(objective.model, Probe) else VOTES]).ravel()
        reply[VOTES] = np.pad(votes, (0, request.votes - len(votes)))
    clip = 1.0 if request.centring else request.clip
    echo = protocol.GradientSum(clip, request.fraction, request.centring, request.votes)
    return reply, echo.encode()


class Objective(NamedTuple):
    """What a round differentiates, and on which samples. `tensors` has the server's names."""

    model: nn.Module
    loss_fn: LossFn
    tensors: Mapping[str, Tensor]
    samples: Samples
    clip: float | Poll


@contextmanager
def objective_of(
    request: protocol.Request,
    model: nn.Module,
    loss_fn: LossFn,
    tensors: Mapping[str, Tensor],
    samples: Samples,
) -> Iterator[Objective]:
    """Yield the user's model and loss, or a probe for centring or for the survey."""
    if request.centring:
        layer, name = find_mean(model, tensors)
        with probing(model, layer) as probe:
            yield Objective(probe, Probe.loss, {name: probe.weight}, samples, clip=1.0)
    elif request.votes and not request.poll:
        with surveying(model, first_layer(model) or model, request.clip) as probe:
            yield Objective(probe, Probe.loss, tensors, samples, request.clip)
    else:
        model, samples = centred_ahead(model, samples)
        clip = Poll(length=request.clip, **request.poll) if request.poll else request.clip
        yield Objective(model, loss_fn, tensors, samples, clip)


def _by_servers_names(
    sums: Mapping[str, Tensor], objective: Objective, arrays: Arrays
) -> dict[str, np.ndarray]:
    """Return the sums in the names and the shapes of the server's `arrays`.

    All are in one memory order, which would otherwise tell an empty batch from any other.
    """
    by_tensor = {
        id(p): sums[name] for name, p in objective.model.named_parameters() if name in sums
    }
    return {
        name: as_array(by_tensor[id(tensor)].contiguous()).reshape(arrays[name].shape)
        for name, tensor in objective.tensors.items()
        if id(tensor) in by_tensor
    }


def _request(config: Mapping[str, Any]) -> protocol.Request:
    request = protocol.Request.decode(config.get(protocol.KEY))
    if request is None:
        raise InputError(
            "this client answers FedOTA only, and the server's message is not from FedOTA, or is "
            f"{protocol.OTHER_VERSION}."
        )
    if not (isinstance(request.fraction, int | float) and 0 < request.fraction <= 1):
        raise InputError(f"the server's batch fraction is {request.fraction!r}, not in (0, 1].")
    if request.unit == "device" and (request.fraction < 1 or request.centring):
        raise InputError("the server asks for mini-batches or centring, which need unit = sample.")
    return request


def seed_of(request: protocol.Request, device: str | None) -> int | None:
    """Return the seed of a device's `SampleRng`, if the request has one."""
    if request.seed is None:
        return None
    return int(np.random.default_rng([request.seed, *(device or "").encode()]).integers(2**63))
