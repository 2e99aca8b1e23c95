"""The fast path: one backward pass, to the layers' outputs only.

The layers' inputs and output gradients give each sample's norm, and then the weighted sum.
"""

from collections import defaultdict
from functools import reduce

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from flower_ota.device.clipping import written
from flower_ota.device.clipping.branches import Branches
from flower_ota.device.clipping.inputs import count_of, leaves, map_tensors
from flower_ota.device.clipping.job import Batch, Job, Sums, Unsupported
from flower_ota.device.clipping.tape import Tape
from flower_ota.device.clipping.terms import Term, merged

_CHUNK_BYTES = 32 << 20
_PERCEPTRON = (nn.Sequential, nn.Flatten, nn.Linear, nn.Tanh, nn.ReLU)
_MAX_ERROR = 512  # of a squared norm, in units of eps; beyond it a gradient is written out


class FastPath:
    """Clips chunks of one shape, and sizes each from the memory that the last one needed."""

    def __init__(self, job: Job, batch: Batch) -> None:
        self.job = job
        known = _perceptron_bytes(job, batch[0])
        self._spares_inputs = bool(known)
        # Until it is measured: room for a written-out gradient, and for activations of some size.
        data = sum(part.nbytes for part in leaves(batch)) // count_of(batch)
        self._sample_bytes = known or 4 * (1 + job.param_bytes + 16 * data)

    def chunk_size(self) -> int:
        """Return the samples to take next."""
        return max(1, _CHUNK_BYTES // self._sample_bytes)

    def sums(self, chunk: Batch, branches: Branches) -> list[Sums]:
        """Return parts of the clipped sum of the samples that stay live in `branches`."""
        try:
            with torch.enable_grad():
                terms = self._terms(chunk, branches)
        finally:
            shared_random_numbers = self.job.reset()
        if shared_random_numbers:
            raise Unsupported
        with torch.no_grad():
            return self._clipped(terms, branches.live) if terms else []

    def _terms(self, chunk: Batch, branches: Branches) -> dict[str, Term]:
        tape = Tape(self.job, count_of(chunk), branches)
        inputs, targets = self.job.placed(chunk)
        if not self._spares_inputs or inputs.is_inference():
            inputs = map_tensors(Tensor.clone, inputs)
        losses = tape.losses((inputs, map_tensors(Tensor.clone, targets)))
        if not losses.requires_grad:
            raise Unsupported
        real = [leaf for _, leaf in tape.leaves.values() if leaf.requires_grad]
        wanted: list = [use.edge for use in tape.uses] + real
        grads = torch.autograd.grad(losses.sum(), wanted, allow_unused=True)
        if any(grad is not None for grad in grads[len(tape.uses) :]):
            raise Unsupported  # a parameter was used where the tape could not see it
        uses = defaultdict(list)
        with torch.no_grad():
            for use, grad in zip(tape.uses, grads, strict=False):
                if grad is None:
                    continue
                if use.input._version != use.version:
                    raise Unsupported
                for name, make in use.terms:
                    uses[name].append(make(grad))
            terms = {name: merged(parts) for name, parts in uses.items()}
        held = tape.nbytes + sum(term.nbytes for term in terms.values())
        self._sample_bytes = max(1, held // len(losses))
        return terms

    def _clipped(self, terms: dict[str, Term], live: Tensor | None) -> list[Sums]:
        squares, margin = _squared_norms(terms, self.job.clip)
        if live is None and margin.min().item() >= 0:
            return [self._weighted(terms, squares, slice(None))]
        sure, doubtful = margin >= 0, ~(margin >= 0)
        if live is not None:
            sure, doubtful = sure & live, doubtful & live
        parts = [self._weighted(terms, squares, sure)] if sure.any() else []
        if doubtful.any():
            size = max(1, written.BYTES // max(1, self.job.param_bytes))
            blocks = (
                written.clipped_sum(
                    {n: term.dense(rows) for n, term in terms.items()}, self.job.clip
                )
                for rows in doubtful.nonzero()[:, 0].split(size)
            )
            parts.append(reduce(lambda a, b: {name: a[name] + b[name] for name in a}, blocks))
        return parts

    def _weighted(self, terms: dict[str, Term], squares: Tensor, rows: Tensor | slice) -> Sums:
        clip = min(self.job.clip, torch.finfo(squares.dtype).max)
        weights = squares[rows].rsqrt_().mul_(clip).clamp_(max=1)
        return {name: term.weighted_sum(weights, rows) for name, term in terms.items()}


def _squared_norms(terms: dict[str, Term], clip: float) -> tuple[Tensor, Tensor]:
    """Return them, and a margin: NaN or negative after overflow, underflow or cancellation."""
    parts = [term.squared_norms() for term in terms.values()]
    squares = _total([square for square, _ in parts])
    info = torch.finfo(squares.dtype)
    if clip < info.tiny**0.25 or len({square.dtype for square, _ in parts}) > 1:
        return squares, torch.full_like(squares, -1)  # squares near the clip could underflow
    errors = _total([squares, *(error for _, error in parts if error is not None)])
    return squares, squares.clamp(min=min(clip * clip, info.max)).sub_(errors, alpha=1 / _MAX_ERROR)


def suits(job: Job) -> bool:
    """Whether the fast path may be tried. Only a plain backward pass is sure to call hooks."""
    modules = list(job.model.modules())
    if isinstance(job.loss_fn, nn.Module):
        modules += job.loss_fn.modules()
    return not (
        torch_module._global_backward_hooks
        or torch_module._global_backward_pre_hooks
        or any(m._backward_hooks or m._backward_pre_hooks for m in modules)
        or any(isinstance(m, torch.jit.ScriptModule) for m in modules)
        or any(p._backward_hooks or p.is_complex() for p in job.params.values())
    )


def _perceptron_bytes(job: Job, inputs: object) -> int:
    """Return the bytes that a sample needs in a plain stack of Linear layers, or else 0.

    These models are so quick that a small first chunk, to measure them, would show in the time.
    """
    layers = [layer for _, layer in job.model.named_modules(remove_duplicate=False)]
    hooked = torch_module._global_forward_hooks or torch_module._global_forward_pre_hooks
    if hooked or any(
        type(m) not in _PERCEPTRON
        or m._forward_pre_hooks
        or m._forward_hooks
        or vars(m).get("inplace")
        or "forward" in vars(m)
        for m in layers
    ):
        return 0
    weights = [layer.weight for layer in layers if isinstance(layer, nn.Linear)]
    if not weights or len(set(map(id, weights))) < len(weights):
        return 0
    if not isinstance(inputs, Tensor) or inputs.shape[1:].numel() != weights[0].shape[1]:
        return 0
    values = weights[0].shape[1] + 3 * sum(w.shape[0] for w in weights)
    return values * max(4, weights[0].element_size())


def _total(tensors: list[Tensor]) -> Tensor:
    return sum(tensors[1:], tensors[0])
