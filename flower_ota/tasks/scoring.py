"""A model's mean loss and error, with each sample's loss as it is in training."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from flower_ota.device._torch import writes_to
from flower_ota.device.local.sgd import BATCH
from flower_ota.device.log import described, log
from flower_ota.device.models import call_model, to_model
from flower_ota.device.preflight.comparing import Compares, compares_samples
from flower_ota.device.trees import Batch, LossFn, count_of, leaves, map_tensors, rows_of, widened
from flower_ota.errors import InputError
from flower_ota.tasks.mistakes import Mistakes, count_mistakes

_CHUNK_SAMPLES, _CHUNK_BYTES = 1024, 64 << 20
_Scored = tuple[Tensor, dict[str, Mistakes]]
"""Some samples' losses, and their mistakes under each reading of the targets."""


@torch.no_grad()
def score(
    model: nn.Module,
    loss_fn: LossFn,
    batches: Iterable[Batch],
    *,
    alone: bool = True,
    warn: Callable[[str], None] = log.warning,
) -> dict[str, float]:
    """Return the mean `loss`, and the `error` if the targets are classes.

    A sample on which the model or the loss fails counts as a wrong answer. It is left out of the
    loss, as is one whose loss is NaN, and `warn` is told. Without `alone`, the model may mix the
    samples of a batch, as it may when whole devices are protected, and a loss that only compares
    them is taken over batches of the size that local training uses.
    """
    scorer = _Scorer(model, loss_fn, alone)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Using a target size|There is a performance drop")
        parts = [part for batch in batches for part in scorer.parts(batch)]
    if not parts:
        cause = described(scorer.error) if scorer.error else "It is empty"
        raise InputError(f"{cause.rstrip('.')}. No sample of the data can be evaluated.")
    losses = torch.cat([losses.cpu().double() for losses, _ in parts])
    metrics = {"loss": float(losses.nanmean())}
    readings = [name for name in parts[0][1] if all(name in found for _, found in parts)]
    if readings:
        wrong, count = map(sum, zip(*(found[readings[0]] for _, found in parts), strict=True))
        unanswered = scorer.failed * count / len(losses)  # a sample may hold several answers
        metrics |= {"error": (wrong + unanswered) / (count + unanswered)} if count else {}
    if left_out := scorer.failed + int(losses.isnan().sum()):
        cause = described(scorer.error) if scorer.error else "their loss is NaN"
        as_wrong = ", and count as wrong answers" if scorer.failed and "error" in metrics else ""
        warn(f"{left_out:,} samples are left out of the mean loss{as_wrong}: {cause}")
    return metrics


class _Scorer:
    """Takes a chunk at once where that agrees with its samples taken alone."""

    def __init__(self, model: nn.Module, loss_fn: LossFn, alone: bool) -> None:
        self._model, self._loss_fn, self._alone = model, loss_fn, alone
        self._ways: list[LossFn] = [self._together, self._mapped, self._looped]
        half = any(p.dtype in (torch.float16, torch.bfloat16) for p in model.parameters())
        self._tolerance = 2e-2 if half else 1e-4
        self._copies, self.failed = True, 0
        self.error: Exception | None = None
        self._compares: bool | None = None

    def parts(self, batch: Batch) -> Iterator[_Scored]:
        size = self._probe(batch)
        for start in range(0, count_of(batch), size):
            chunk = rows_of(batch, slice(start, start + size))
            if scored := self._at_once(chunk):
                yield scored
                continue
            step, way = (BATCH, self._shared) if self._needs_batches(chunk) else (1, self._single)
            for row in range(0, count_of(chunk), step):
                piece = rows_of(chunk, slice(row, row + step))
                try:
                    outputs, targets = self._run(piece)
                    yield _scored(way, outputs, targets, way(outputs, targets))
                except Exception as error:
                    self.failed, self.error = self.failed + count_of(piece), self.error or error

    def _needs_batches(self, chunk: Batch) -> bool:
        """Whether the loss may compare samples, and means nothing on one alone."""
        if self._compares is None and not self._alone:
            verdict = compares_samples(self._model, self._loss_fn, chunk)
            self._compares = verdict is Compares.ONLY
        return bool(self._compares)

    def _probe(self, batch: Batch) -> int:
        """Learn from one sample whether the model writes to its inputs, and return a chunk size."""
        first, self._copies = map_tensors(torch.clone, rows_of(batch, slice(0, 1))), False
        try:
            outputs = leaves(self._run(first)[0])
            self._copies = any(map(writes_to, leaves(first)))
            size = sum(part.nbytes for part in outputs if isinstance(part, Tensor))
            return max(2, min(_CHUNK_SAMPLES, _CHUNK_BYTES // size))
        except Exception:
            self._copies = True
            return _CHUNK_SAMPLES

    def _at_once(self, chunk: Batch) -> _Scored | None:
        try:
            outputs, targets = self._run(chunk)
        except Exception:
            return None
        for way in self._ways:
            with suppress(Exception):
                losses = way(outputs, targets)
                # The largest loss is the most likely to show that samples were mixed.
                rows = {0, int(losses.nan_to_num(0).argmax())}
                if all(self._agrees(chunk, outputs, targets, row, losses[row]) for row in rows):
                    return _scored(way, outputs, targets, losses)
            if self._needs_batches(chunk):  # the other ways take each sample alone
                break
        return None

    def _agrees(self, chunk: Batch, outputs: Any, targets: Any, row: int, loss: Tensor) -> bool:
        if self._alone or hasattr(type(outputs), "loss"):  # a model's own loss is the batch's
            own = self._single(*self._run(rows_of(chunk, slice(row, row + 1))))
        else:
            parts, rebuild = _batched_parts((outputs, targets), count_of(chunk))
            own = self._single(*rebuild([part[row] for part in parts]))
        a, b, tolerance = float(own), float(loss), self._tolerance
        both_nan = math.isnan(a) and math.isnan(b)
        return both_nan or math.isclose(a, b, rel_tol=tolerance, abs_tol=tolerance / 10)

    def _run(self, chunk: Batch) -> tuple[Any, Any]:
        own = map_tensors(torch.clone, chunk) if self._copies else chunk
        inputs, targets = to_model(self._model, own)
        return widened(call_model(self._model, inputs, targets)), targets

    def _single(self, outputs: Any, targets: Any) -> Tensor:
        return self._loss_fn(outputs, map_tensors(torch.clone, targets)).sum().reshape(1)

    def _together(self, outputs: Any, targets: Any) -> Tensor:
        return self._loss_fn(outputs, map_tensors(torch.clone, targets)).reshape(count_of(targets))

    def _shared(self, outputs: Any, targets: Any) -> Tensor:
        """Give each sample the mean loss of its batch."""
        mean = self._loss_fn(outputs, map_tensors(torch.clone, targets)).mean()
        return mean.expand(count_of(targets))

    def _mapped(self, outputs: Any, targets: Any) -> Tensor:
        parts, rebuild = _batched_parts((outputs, targets), count_of(targets))
        return torch.vmap(lambda *row: self._single(*rebuild(row)))(*parts)[:, 0]

    def _looped(self, outputs: Any, targets: Any) -> Tensor:
        parts, rebuild = _batched_parts((outputs, targets), count_of(targets))
        return torch.cat([self._single(*rebuild(row)) for row in zip(*parts, strict=True)])


def _scored(losses_of: LossFn, outputs: Any, targets: Any, losses: Tensor) -> _Scored:
    return losses, count_mistakes(losses_of, outputs, targets)


def _batched_parts(tree: Any, count: int) -> tuple[list[Tensor], Callable[[Any], Any]]:
    """Return the tensors with a row for each sample, and a way from rows to a batch of one."""

    def is_batched(part: object) -> bool:
        return isinstance(part, Tensor) and part.shape[:1] == (count,)

    def rebuild(rows: Iterable[Tensor]) -> Any:
        own = iter(rows)
        return map_tensors(lambda p: next(own)[None] if is_batched(p) else p, tree, keep_types=True)

    return list(filter(is_batched, leaves(tree))), rebuild
