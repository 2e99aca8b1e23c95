"""A model, its data and its loss: what `--task package.module:function` returns."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import Dataset

from flower_ota.device.batches import batches_of

_EVALUATION_BATCH = 1024


@dataclass(frozen=True)
class Task:
    """What to learn.

    Attributes
    ----------
    model_fn
        Builds the model.
    data
        (input, target) pairs: one data set, which the settings deal out to the devices, or a list
        with one for each device, or a function from a device's number to its data set.
    loss_fn
        Maps (outputs, targets) to one loss per sample.
    test_data
        Public data on which the server reports `test_loss`, and `test_error` for a classifier.
    evaluate_fn
        Returns further metrics of the model. They lie outside the guarantee if it reads `data`.
    """

    model_fn: Callable[[], nn.Module]
    data: Dataset[Any] | Sequence[Dataset[Any]] | Callable[[int], Dataset[Any]]
    loss_fn: Callable[[Any, Any], Tensor]
    test_data: Dataset[Any] | None = None
    evaluate_fn: Callable[[nn.Module], Mapping[str, float]] | None = None


@torch.no_grad()
def score(
    model: nn.Module, loss_fn: Callable[[Any, Any], Tensor], datasets: Iterable[Dataset[Any]]
) -> dict[str, float]:
    """Return the mean `loss`, and the `error` if the targets are classes."""
    count, loss, wrong = 0, 0.0, []
    place = next(model.parameters()).device
    for batch in (batch for dataset in datasets for batch in batches_of(dataset)):
        for inputs, targets in zip(*(part.split(_EVALUATION_BATCH) for part in batch), strict=True):
            outputs, targets = model(inputs.to(place)), targets.to(place)
            count, loss = count + len(targets), loss + float(loss_fn(outputs, targets).sum())
            logits = isinstance(outputs, Tensor) and outputs.ndim == 2 and outputs.shape[1] > 1
            if logits and targets.ndim == 1 and not targets.is_floating_point():
                wrong.append(int((outputs.argmax(dim=1) != targets).sum()))
    return {"loss": loss / count} | ({"error": sum(wrong) / count} if wrong else {})
