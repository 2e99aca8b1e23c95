"""Local training of many devices at once, with a copy of the weights for each under vmap."""

from collections.abc import Iterable, Iterator
from itertools import islice
from operator import itemgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.overrides import TorchFunctionMode

from flower_ota.device._torch import VmapLevel, has_backward_hooks
from flower_ota.device.clipping.fast import Unsupported
from flower_ota.device.clipping.fast.batched_ops import BATCHED_OPS
from flower_ota.device.clipping.fast.devices import DeviceBatch, blocks_of, equal_groups
from flower_ota.device.clipping.fast.guard import Guard
from flower_ota.device.clipping.fast.selftest import fast_path_works
from flower_ota.device.clipping.sequential import snapshot_of
from flower_ota.device.isolation.global_rng import GlobalRngState
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.local import perceptrons
from flower_ota.device.local.sgd import BATCH, LocalSGD, mean_loss
from flower_ota.device.log import FAILURES, described, log
from flower_ota.device.models import place_of, to_model
from flower_ota.device.trees import Batch, LossFn, leaves, map_tensors, rows_of
from flower_ota.errors import InputError

_BLOCK_BYTES = 8 << 20  # of updates at a time
_STEP_BYTES = 4 << 20  # of samples in one step of all devices


class OneAtATime(Exception):
    """This model's devices cannot be trained together."""


def local_updates(
    model: nn.Module,
    loss_fn: LossFn,
    sgd: LocalSGD,
    batches: Iterable[DeviceBatch],
    seeds: Iterable[int | None] | None = None,
) -> Iterator[Tensor]:
    """Yield what `sgd` would add to the weights on each device, in blocks of consecutive devices.

    The batches and blocks are those of `try_clipped_sums`, and the model is left as it was. A
    device that fails, or whose update is not finite, gets zeros. `seeds` holds the seed of each
    device's `SampleRng`. Without one, it shuffles with torch's global generator.

    Raises
    ------
    OneAtATime
        Before the first block, if the model has buffers, draws random numbers, takes a
        branch on some devices only, or does anything else that the `Guard` refuses.
    """
    trainer = _Trainer(model, loss_fn, sgd)
    remaining = iter(() if seeds is None else seeds)
    for batch, counts, block in blocks_of(batches, trainer.params, _BLOCK_BYTES):
        own = list(islice(remaining, len(counts)))
        if seeds is not None and len(own) < len(counts):
            raise InputError("seeds must hold one seed for each device.")
        with torch.inference_mode(False):
            trainer.fill(block, batch, counts, own or [None] * len(counts))
        yield block
    if trainer.errors:
        log.warning(
            "Local training failed on %d devices, which count as zero updates. The first: %s",
            len(trainer.errors),
            trainer.errors[0],
        )


class _Trainer:
    """Trains devices with equally many samples together, and cuts up a group that raises."""

    def __init__(self, model: nn.Module, loss_fn: LossFn, sgd: LocalSGD) -> None:
        self.model, self.loss_fn, self.sgd = model, loss_fn, sgd
        named = {name: p for name, p in model.named_parameters("model") if p.requires_grad}
        self.loss = _MeanLoss(model, loss_fn)
        _require_plain(self.loss, named)
        self.names, self.params = list(named), list(named.values())
        self.errors: list[str] = []
        self._begun = False

    def fill(self, block: Tensor, batch: Batch, counts: np.ndarray, seeds: list) -> None:
        """Write the update of each device into its row of `block`."""
        self._snapshot = snapshot_of(self.model, self.loss_fn)
        self._layers = perceptrons.layers_of(self.model, self.loss_fn, batch)
        sample_bytes = sum(part[:1].nbytes for part in leaves(batch))
        block.zero_()
        for devices, starts, count in equal_groups(np.arange(len(counts)).repeat(counts)):
            size = max(1, _STEP_BYTES // max(1, sample_bytes * min(count, BATCH)))
            for first in range(0, len(devices), size):
                some = slice(first, first + size)
                group = [(d, s, seeds[d]) for d, s in zip(devices[some], starts[some], strict=True)]
                self._train(block, batch, group, count)
        for row in (~torch.linalg.vector_norm(block, dim=1).isfinite()).nonzero()[:, 0]:
            if not block[row].cpu().double().square().sum().isfinite():
                block[row] = 0
                self.errors.append("the update is not finite")
        self._begun = True

    def _train(self, block: Tensor, batch: Batch, group: list[tuple], count: int) -> None:
        devices, starts, seeds = zip(*group, strict=True)
        try:
            ends = self._together(batch, self._orders(starts, seeds, count))
        except FAILURES as error:
            if isinstance(error, Unsupported) and not self._begun:
                raise OneAtATime(described(error)) from error
            if len(group) > 1:
                for half in (group[: len(group) // 2], group[len(group) // 2 :]):
                    self._train(block, batch, half, count)
                return
            ends = self._alone(rows_of(batch, slice(starts[0], starts[0] + count)), seeds[0])
            if ends and not self._begun:  # so the fault is not the device's
                raise OneAtATime(described(error)) from error
        rows = torch.tensor(devices, device=block.device)
        with torch.no_grad():
            columns = block.split([p.numel() for p in self.params], 1)
            for column, end, start in zip(columns, ends, self.params, strict=False):
                column[rows] = end.sub_(start).reshape(len(rows), -1)

    def _orders(self, starts: tuple, seeds: tuple, count: int) -> Tensor:
        """Return the rows that each device takes, in shape (devices, epochs, count)."""
        own = torch.Generator()
        orders = torch.empty(
            len(seeds), max(0, self.sgd.epochs), count, dtype=torch.int64, device="cpu"
        )
        for epochs, seed in zip(orders.unbind(), seeds, strict=True):
            generator = None if seed is None else own.manual_seed(int(seed))
            for order in epochs.unbind():
                torch.randperm(count, generator=generator, out=order, device="cpu")
        return orders + torch.tensor(starts, device="cpu")[:, None, None]

    def _together(self, batch: Batch, orders: Tensor) -> list[Tensor]:
        """Return the trained weights, with the device on the first axis."""
        weights = [p.detach().repeat(len(orders), *[1] * p.ndim) for p in self.params]
        steps = [rows for epoch in orders.unbind(1) for rows in epoch.split(BATCH, 1)]
        if self._layers:
            own = {id(p): weight for p, weight in zip(self.params, weights, strict=True)}
            for rows in steps:
                inputs, labels = (
                    part.index_select(0, rows.flatten().to(part.device)) for part in batch
                )
                placed = to_model(self.model, (inputs, labels))
                perceptrons.step(self._layers, self.loss_fn, own, placed, self.sgd.rate)
            return weights
        if not fast_path_works():
            raise Unsupported("vmap does not work as expected")
        rng_state = GlobalRngState()
        try:
            for rows in steps:
                self._step(weights, map_tensors(itemgetter(rows), batch))
        finally:
            self._snapshot.restore()
            drew = rng_state.renew()
        if drew:
            raise Unsupported("the model or the loss uses a global random generator")
        return weights

    @torch.enable_grad()
    def _step(self, weights: list[Tensor], batch: Batch) -> None:
        tracked = [weight.detach().requires_grad_() for weight in weights]
        with VmapLevel(len(weights[0]), randomness="error") as level:
            own = dict(zip(self.names, map(level.wrap, tracked), strict=True))
            arguments = map_tensors(level.wrap, batch), _Guarded(level, self.params)
            losses = level.unwrap(functional_call(self.loss, own, arguments))
        gradients = torch.autograd.grad(losses.sum(), tracked, materialize_grads=True)
        for weight, gradient in zip(weights, gradients, strict=True):
            weight.sub_(gradient, alpha=self.sgd.rate)

    def _alone(self, batch: Batch, seed: int | None) -> list[Tensor]:
        """Train one device without vmap. Return nothing if it fails."""
        try:
            with SampleRng(seed, place_of(self.model)):
                self.sgd.train(self.model, self.loss_fn, lambda: [batch])
            return [p.detach()[None].clone() for p in self.params]
        except FAILURES as error:
            self.errors.append(described(error))
            return []
        finally:
            self._snapshot.restore()


class _MeanLoss(nn.Module):
    """The model with its loss, so that a loss that reads the weights gets the device's own."""

    def __init__(self, model: nn.Module, loss_fn: LossFn) -> None:
        super().__init__()
        self.model, self.loss_fn = model, loss_fn

    def forward(self, batch: Batch, mode: "_Guarded") -> Tensor:
        with mode.guard.watching(), mode:
            return mean_loss(self.model, self.loss_fn, batch)


class _Guarded(TorchFunctionMode):
    """Hands each operation to the guard, unless it uses the real `params`, which all share."""

    def __init__(self, level: VmapLevel, params: list[nn.Parameter]) -> None:
        super().__init__()
        self.guard, self._shared = Guard(level, _agreed), set(map(id, params))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return self.guard.operation(self._run, func, types, args, kwargs or {})

    def _run(self, func: Any, types: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if not self._shared.isdisjoint(map(id, leaves((args, kwargs)))):
            raise Unsupported("a parameter is used other than through its module")
        result = (
            BATCHED_OPS[func].run(self.guard.level, args, kwargs) if func in BATCHED_OPS else None
        )
        return self.guard.call(func, args, kwargs) if result is None else result


def _agreed(conditions: Tensor) -> bool:
    """Return the turn that all devices take at an `if`."""
    if conditions.any() != conditions.all():
        raise Unsupported("the devices take different branches")
    return bool(conditions[0])


def _require_plain(loss: _MeanLoss, params: dict[str, Any]) -> None:
    modules = list(loss.modules())
    if {p.dtype for p in params.values()} not in ({torch.float32}, {torch.float64}):
        raise OneAtATime("the trainable parameters are not all float32, or all float64")
    if not all(isinstance(v, nn.Parameter) for v in loss.model.state_dict(keep_vars=True).values()):
        raise OneAtATime("the model has buffers, which are part of its update")
    if has_backward_hooks(modules, params.values()):
        raise OneAtATime("a hook may change the gradients")
    if any(isinstance(module, torch.jit.ScriptModule) for module in modules):
        raise OneAtATime("TorchScript hides its operations")
