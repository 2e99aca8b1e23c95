"""Find out, on made-up samples, whether a loss compares the samples of a batch.

Clipping hands the model and the loss one sample at a time. A survival, contrastive or ranking loss
then has nothing to compare it with, and a run would spend its budget on gradients of zero.
"""

import enum
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from operator import itemgetter

import torch
from torch import Tensor, nn

from flower_ota.device.clipping.sequential import is_stateless, is_stock_loss
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.isolation.snapshot import Snapshot
from flower_ota.device.log import FAILURES
from flower_ota.device.models import call_model, to_model
from flower_ota.device.preflight.on_cpu import on_cpu
from flower_ota.device.preflight.synthetic import SIZE, synthetic_batches
from flower_ota.device.trees import Batch, LossFn, map_tensors, rows_of, widened

_KEPT = SIZE // 2  # the samples that stay when the rest of a batch is replaced
# A lone sample's gradient against a batch's. A loss's small constant leaves some.
_NEGLIGIBLE = 1e-5


class Compares(enum.Enum):
    """What the made-up samples show."""

    UNKNOWN = "the model or the loss fails on them"
    NO = "nothing suggests that a sample's loss depends on the others"
    PARTLY = "it does depend on them, but a sample alone may still have a gradient"
    ONLY = "it does depend on them, and only a batch has a gradient"


def compares_samples(model: nn.Module, loss_fn: LossFn, like: Batch) -> Compares:
    """Try the model and the loss on batches of the form of `like`, whose values play no part.

    A loss that treats each sample by itself is never found to compare `ONLY`, however often it is
    zero: that takes a sample whose loss changes when the other samples do.
    """
    if is_stateless(model, loss_fn):  # torch's own layers and losses
        return Compares.NO
    with suppress(*FAILURES), _trial(model, loss_fn) as trial:
        return trial.verdict(list(synthetic_batches(like)))
    return Compares.UNKNOWN


class _Trial:
    """Passes over batches, each from the same state and with the same random numbers."""

    def __init__(self, model: nn.Module, loss_fn: LossFn) -> None:
        self._model, self._loss_fn = model, loss_fn
        self._snapshot = Snapshot(model, loss_fn)

    def verdict(self, batches: list[Batch]) -> Compares:
        tried = [(batch, self._losses(batch)) for batch in batches]
        usable = [(batch, losses) for batch, losses in tried if losses is not None]
        if not usable:
            return Compares.UNKNOWN
        batches = [batch for batch, _ in usable]
        if any(len(losses) != SIZE for _, losses in usable):
            return self._verdict_on_total(batches, is_scalar=len(usable[0][1]) == 1)
        if not any(self._depends_on_others(batch, losses) for batch, losses in usable):
            return Compares.NO
        return Compares.ONLY if self._needs_a_batch(batches, failure=0.0) else Compares.PARTLY

    def _verdict_on_total(self, batches: list[Batch], is_scalar: bool) -> Compares:
        """Judge a loss that is reduced, or has several entries for each sample."""
        if all(map(self._is_additive, batches)):
            return Compares.NO
        if self._needs_a_batch(batches, failure=math.inf):
            return Compares.ONLY
        # Neither torch's own means nor a broadcast of (n, 1) against (n,) does one sample any harm.
        is_suspect = is_scalar and not is_stock_loss(self._loss_fn)
        return Compares.PARTLY if is_suspect else Compares.NO

    def _is_additive(self, batch: Batch) -> bool:
        """Whether the total is a sum over halves: L(a, a) + L(b, b) = L(a, b) + L(b, a)."""
        a, b = torch.arange(SIZE, device="cpu").chunk(2)
        totals = []
        for halves in ((a, a), (b, b), (a, b), (b, a), (b, a)):
            losses = self._losses(rows_of(batch, torch.cat(halves)))
            if losses is None:
                return True
            totals.append(losses.sum())
        is_repeatable = _alike(totals[3], totals[4])  # code may draw numbers that no seed fixes
        return not is_repeatable or _alike(totals[0] + totals[1], totals[2] + totals[3])

    def _depends_on_others(self, batch: Batch, losses: Tensor) -> bool:
        """Whether the first samples' losses change when copies of them replace the others."""
        copies = map_tensors(itemgetter(torch.arange(SIZE, device="cpu") % _KEPT), batch)
        changed = self._losses(copies)
        if changed is None or len(changed) != SIZE or _alike(changed[:_KEPT], losses[:_KEPT]):
            return False
        repeated = self._losses(batch)  # code may draw random numbers that no seed fixes
        return repeated is not None and _alike(repeated, losses)

    def _needs_a_batch(self, batches: list[Batch], failure: float) -> bool:
        """Whether a batch has a gradient, and no sample by itself has one.

        A sample on which the code raises counts as having a gradient of norm `failure`.
        """
        together = max(self._gradient_norm(batch, failure=0.0) for batch in batches)
        samples = (rows_of(batch, slice(row, row + 1)) for batch in batches for row in range(SIZE))
        alone = (self._gradient_norm(sample, failure) for sample in samples)
        return together > 0 and all(norm <= _NEGLIGIBLE * together for norm in alone)

    def _losses(self, batch: Batch) -> Tensor | None:
        """Return the loss's entries in one row, or None if the code raises."""
        with suppress(*FAILURES), torch.no_grad(), self._pass():
            return self._loss(batch).flatten().double()
        return None

    def _gradient_norm(self, batch: Batch, failure: float) -> float:
        """Return the norm of the total loss's gradient, or 0 if it is not finite, as in a round."""
        trained = [parameter for parameter in self._model.parameters() if parameter.requires_grad]
        with suppress(*FAILURES), torch.enable_grad(), self._pass():
            total = self._loss(batch).sum()
            if not total.requires_grad:
                return 0.0
            gradients = torch.autograd.grad(total, trained, materialize_grads=True)
            norm = math.hypot(*(float(part.to_dense().abs().double().norm()) for part in gradients))
            return norm if math.isfinite(norm) else 0.0
        return failure

    def _loss(self, batch: Batch) -> Tensor:
        inputs, targets = to_model(self._model, map_tensors(torch.clone, batch))
        return self._loss_fn(widened(call_model(self._model, inputs, targets)), targets)

    @contextmanager
    def _pass(self) -> Iterator[None]:
        try:
            with SampleRng(0):
                yield
        finally:
            self._snapshot.restore()


@contextmanager
def _trial(model: nn.Module, loss_fn: LossFn) -> Iterator[_Trial]:
    """Yield a trial on the CPU, with no parameter all zero. The model is left as it was."""
    with (
        on_cpu(model, loss_fn) as (model, loss_fn),
        Snapshot(*model.parameters()),
        SampleRng(0),
        warnings.catch_warnings(action="ignore"),
    ):
        for parameter in model.parameters():
            if parameter.requires_grad and not parameter.any():  # all outputs might be alike
                fan_in = parameter.shape[1:].numel()
                parameter.detach().normal_(std=fan_in**-0.5 if fan_in > 1 else 0.1)
        yield _Trial(model, loss_fn)


def _alike(first: Tensor, second: Tensor) -> bool:
    """Whether two rows of losses are equal but for rounding."""
    return torch.allclose(first, second, rtol=1e-4, atol=1e-5, equal_nan=True)
