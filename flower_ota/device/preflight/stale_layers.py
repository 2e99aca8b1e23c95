"""Refuse layers that keep their own state up to date in `forward`, which a run would leave stale.

Under unit="sample" only gradients leave a device, so the server's buffers never change. Under
unit="device" buffers travel with the update, clipped and noisy. Running statistics bear that, but
the vectors of a spectral norm and the range of an observer do not.
"""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn
from torch.nn.utils.spectral_norm import SpectralNorm

from flower_ota.device._torch import forward_hooks
from flower_ota.device.isolation.restorers import same_values
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.isolation.snapshot import Snapshot
from flower_ota.device.log import FAILURES
from flower_ota.device.models import call_model, to_model
from flower_ota.device.preflight.on_cpu import on_cpu
from flower_ota.device.preflight.synthetic import synthetic_batches
from flower_ota.device.trees import Batch, is_plain, rows_of

_SPECTRAL = (
    "uses spectral_norm, whose vectors would not follow the server's weights, so the trained model "
    "would be scaled wrongly. Register a parametrization that divides the weight by "
    "torch.linalg.matrix_norm(weight.flatten(1), 2), which keeps no state."
)
_OBSERVER = (
    "is a quantisation observer, whose range cannot be learned from private data. Calibrate it on "
    "public data and call disable_observer(), or quantise after training."
)
_WRITER = (
    "updates '{entry}' in forward. Only gradients leave a device, so it would keep its first value "
    "for the whole run. Make it a parameter that the loss trains, compute it afresh in each "
    "forward, or fix it beforehand on public data. If it is a cache, register it with "
    "persistent=False."
)


def stale_layer(model: nn.Module, forms: Iterable[Batch] = ()) -> str:
    """Name a layer whose state would go stale, with the remedy, or return an empty text.

    With `forms`, that is also any layer that writes to a buffer or a frozen parameter. The first
    form that the model takes decides, and is filled with made-up values, so no private one does.

    Examples
    --------
    >>> stale_layer(nn.Sequential(nn.utils.spectral_norm(nn.Linear(2, 2))))[:37]
    "Layer '0' (Linear) uses spectral_norm"
    """
    for name, fault in _known_faults(model, ""):
        return _naming(model, name, fault)
    for like in forms:
        written = _written_entries(model, like)
        if written:
            name, _, entry = written[0].rpartition(".")
            return _naming(model, name, _WRITER.format(entry=entry))
        if written is not None:
            break
    return ""


def _naming(model: nn.Module, name: str, fault: str) -> str:
    layer = dict(model.named_modules(remove_duplicate=False)).get(name, model)
    where = f"Layer {name!r}" if name else "The model"
    return f"{where} ({type(layer).__name__}) {fault}"


def _known_faults(layer: nn.Module, name: str) -> Iterator[tuple[str, str]]:
    """Yield the name and the fault of each spectral norm and each observer that is at work."""
    if hasattr(type(layer), "calculate_qparams"):
        if getattr(layer, "observer_enabled", True) and list(layer.buffers()):
            yield name, _OBSERVER
        return  # the switch of a FakeQuantize also holds for the observer inside it
    if _has_spectral_norm(layer):
        learns = any(parameter.requires_grad for parameter in layer.parameters())
        if learns or layer.training:
            yield name, _SPECTRAL
    for child_name, child in layer.named_children():
        yield from _known_faults(child, f"{name}.{child_name}".lstrip("."))


def _has_spectral_norm(layer: nn.Module) -> bool:
    if any(isinstance(hook, SpectralNorm) for hook in forward_hooks(layer)):
        return True
    chains = dict(layer.named_children()).get("parametrizations")
    return chains is not None and any(name.endswith("._u") for name, _ in chains.named_buffers())


def _written_entries(model: nn.Module, like: Batch) -> list[str] | None:
    """Return the untrained entries that made-up inputs change, or None if the model takes none."""
    if not _untrained_state(model):
        return []
    has_run = False
    with on_cpu(model) as (model, _), Snapshot(model), SampleRng(0):
        before = {name: tensor.clone() for name, tensor in _untrained_state(model).items()}
        for batch in synthetic_batches(like):
            has_run |= _runs_on(model, batch)
            has_run |= _runs_on(model, rows_of(batch, slice(1)))
        after = _untrained_state(model)
        kept = [name for name in before if name in after]
        written = [name for name in kept if not same_values(after[name], before[name])]
    return written if has_run else None


def _untrained_state(model: nn.Module) -> dict[str, Tensor]:
    trained = {
        name for name, p in model.named_parameters(remove_duplicate=False) if p.requires_grad
    }
    state = {name: t for name, t in model.state_dict().items() if isinstance(t, Tensor)}
    return {name: t for name, t in state.items() if name not in trained and is_plain(t)}


def _runs_on(model: nn.Module, batch: Batch) -> bool:
    try:
        with torch.enable_grad():
            call_model(model, *to_model(model, batch))
    except FAILURES:
        return False
    return True
