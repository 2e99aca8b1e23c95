"""What a device tells the server before the first round."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from flower_ota import protocol
from flower_ota.device.centre import find_mean
from flower_ota.device.data.loaders import Samples
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.models import first_weights
from flower_ota.device.preflight.trial import Preflight, problem_of
from flower_ota.device.probe import Probe, probing
from flower_ota.device.trees import LossFn


def hello_of(
    request: protocol.Request,
    device: str | None,
    model: nn.Module,
    tensors: Mapping[str, Tensor],
    samples: Samples,
    loss_fn: LossFn,
    rng: SampleRng,
) -> protocol.Hello:
    """Try the model, and return the device's public facts. `tensors` has the server's names."""
    preflight = Preflight(model, [samples], loss_fn, request.unit, rng, request.clipping)
    problem = preflight.problem([samples], private=True)
    first, mean = dict[int, int](), -1
    if request.centring:
        layer, name = find_mean(model, tensors)
        mean = list(tensors).index(name)
        with probing(model, layer) as probe:
            problem = problem or problem_of(
                probe, samples, Probe.loss, request.unit, rng, request.clipping
            )
    sources = [
        first.setdefault(id(tensor), position) if tensor.requires_grad else -1
        for position, tensor in enumerate(tensors.values())
    ]
    hello = protocol.Hello(
        device=device,
        sources=sources if request.unit == "sample" else list(range(len(tensors))),
        problem=problem,
        mean=mean,
        compares=preflight.compares,
        columns=list(samples.columns) or None,
        **public_facts(samples, request.unit),
    )
    if request.unit == "sample":  # a whole device's update is clipped, whatever has shaped it
        unsent = (n for n, p in model.named_parameters() if p.requires_grad and id(p) not in first)
        hello = replace(hello, unsent_trainable=next(unsent, ""))
    weights = (id(model.get_parameter(name)) for name in first_weights(model) if request.votes)
    positions = [first[key] for key in weights if key in first]
    return replace(hello, votes=request.votes, first_layer=positions or None)


def public_facts(samples: Samples, unit: str) -> dict[str, Any]:
    """Return the fields of a `Hello` that say which samples a device holds.

    Under unit = device their number is private, and so is any digest of their rows: trying each
    number would find the one that gives it.
    """
    if unit == "device":
        return {"size": min(len(samples), 1), "holding": "", "by_labels": samples.by_labels}
    return {"size": len(samples), "holding": samples.holding, "by_labels": samples.by_labels}
