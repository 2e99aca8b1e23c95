"""The local training of one device."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral, Real
from operator import itemgetter
from typing import Any, Self

import torch
from torch import Tensor, nn

from flower_ota.device.log import described, log
from flower_ota.device.models import call_model, to_model
from flower_ota.device.trees import Batch, LossFn, count_of, map_tensors, widened
from flower_ota.errors import InputError

BATCH = 32


@dataclass(frozen=True)
class LocalSGD:
    """Plain SGD in batches of 32."""

    rate: float
    epochs: int

    @classmethod
    def of(cls, config: Mapping[str, Any]) -> Self:
        """Read `lr` and `local-epochs` from the server's config."""
        rate, epochs = config.get("lr", 0.1), config.get("local-epochs", 1)
        if not (isinstance(rate, Real) and isinstance(epochs, Integral)):
            raise InputError(
                f"the server's config has lr = {rate!r} and local-epochs = {epochs!r}. They have "
                "to be a number and a whole number."
            )
        return cls(float(rate), int(epochs))

    def train(
        self, model: nn.Module, loss_fn: LossFn, batches: Callable[[], Iterable[Batch]]
    ) -> None:
        """Train `model` in place. Errors pass through."""
        for batch in (batch for _ in range(self.epochs) for batch in batches()):
            for rows in torch.randperm(count_of(batch), device="cpu").split(BATCH):
                try:
                    self.step(model, loss_fn, map_tensors(itemgetter(rows), batch))
                except ValueError as error:  # as from BatchNorm, on a last batch of one
                    if len(rows) > 1:
                        raise
                    log.warning("A batch of one sample is skipped: %s", described(error))

    @torch.enable_grad()
    def step(self, model: nn.Module, loss_fn: LossFn, batch: Batch) -> None:
        """Take one step down the batch's mean loss."""
        loss = mean_loss(model, loss_fn, batch)
        trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        gradients = torch.autograd.grad(loss, trained, materialize_grads=True)
        for parameter, gradient in zip(trained, gradients, strict=True):
            parameter.detach().sub_(gradient, alpha=self.rate)


def mean_loss(model: nn.Module, loss_fn: LossFn, batch: Batch) -> Tensor:
    """Return the mean of the samples' losses."""
    count = count_of(batch)
    inputs, targets = to_model(model, batch)
    outputs = widened(call_model(model, inputs, targets))
    loss = loss_fn(outputs, targets)
    if loss.shape == (count, count) and _is_broadcast(loss_fn, outputs, targets, count):
        loss = loss.diagonal()
    return loss.mean()


def _is_broadcast(loss_fn: LossFn, outputs: Any, targets: Any, count: int) -> bool:
    """Whether n × n losses come of setting (n, 1) against (n,), and not of comparing pairs."""
    if not all(isinstance(part, Tensor) and part.numel() == count for part in (outputs, targets)):
        return False
    with suppress(Exception), torch.no_grad():
        return loss_fn(outputs, targets.reshape(outputs.shape)).numel() == count
    return False
