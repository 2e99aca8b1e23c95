"""The fast path: one backward pass, to the layers' outputs only.

The layers' inputs and output gradients give each sample's norm, and then the weighted sum.
"""

import torch
from torch import Tensor, nn
from torch.nn.modules import module as torch_module

from flower_ota.device.clipping.job import Job, Unsupported, widened
from flower_ota.device.clipping.tape import Tape
from flower_ota.device.clipping.terms import Dense, Term

_CHUNK_BYTES = 32 << 20
_PERCEPTRON = (nn.Sequential, nn.Flatten, nn.Linear, nn.Tanh, nn.ReLU)
_MAX_ERROR = 512  # of a squared norm, in units of eps; beyond it a sample takes the general path


class FastPath:
    """Adds chunks to a job, and sizes each from the memory that the last one needed."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._sample_bytes = _perceptron_bytes(job)
        self._copy = not self._sample_bytes  # until it is known that the model spares its inputs

    def chunk_size(self, guess: int) -> int:
        """Return the samples to take next, given a cautious guess of the bytes of one."""
        return max(1, _CHUNK_BYTES // (self._sample_bytes or 4 * guess))

    def add(self, inputs: Tensor, targets: Tensor) -> Tensor | None:
        """Add the samples whose norms are certain, and return a mask of any others."""
        terms = self._terms(inputs, targets)
        if not terms:
            return None
        with torch.no_grad():
            parts = [term.squared_norms() for term in terms.values()]
            squares = _total([square for square, _ in parts])
            info, clip = torch.finfo(squares.dtype), self.job.clip
            if clip < info.tiny**0.25 or len({square.dtype for square, _ in parts}) > 1:
                raise Unsupported  # squares near the clip could underflow
            # The margin is NaN or negative after an overflow, an underflow or cancellation.
            errors = _total([squares, *(error for _, error in parts if error is not None)])
            margin = squares.clamp(min=min(clip * clip, info.max)).sub_(
                errors, alpha=1 / _MAX_ERROR
            )
            doubtful = None if margin.min().item() >= 0 else ~(margin >= 0)
            rows = slice(None) if doubtful is None else ~doubtful
            weights = squares[rows].rsqrt_().mul_(min(clip, info.max)).clamp_(max=1)
            self.job.add({name: term.weighted_sum(weights, rows) for name, term in terms.items()})
        return doubtful

    def _terms(self, inputs: Tensor, targets: Tensor) -> dict[str, Term]:
        job, tape = self.job, Tape(self.job)
        if self._copy or inputs.is_inference():
            inputs = inputs.clone()
        version = inputs._version
        losses = tape.losses(inputs, targets.clone())
        self._copy = inputs._version != version
        job.activation_bytes = tape.activation_bytes
        if not losses.requires_grad:
            raise Unsupported
        wanted: list = [use.edge for use in tape.uses] + list(job.params.values())
        grads = torch.autograd.grad(losses.sum(), wanted, allow_unused=True)
        if any(grad is not None for grad in grads[len(tape.uses) :]):
            raise Unsupported  # a parameter was used outside the covered operations
        terms: dict[str, Term] = {}
        with torch.no_grad():
            for use, grad in zip(tape.uses, grads, strict=False):
                if grad is None:
                    continue
                if use.input._version != use.version:
                    raise Unsupported
                for name, make in use.terms:
                    term = make(widened(grad))
                    # The uses of a shared parameter must be added before the norm is taken.
                    terms[name] = (
                        Dense(terms[name].dense() + term.dense()) if name in terms else term
                    )
        held = sum(term.nbytes for term in terms.values()) // inputs.shape[0]
        self._sample_bytes = max(1, tape.activation_bytes + held)
        return terms


def has_backward_hooks(job: Job) -> bool:
    """Whether a hook may change gradients. Only a plain backward pass is sure to call it."""
    return bool(
        torch_module._global_backward_hooks
        or torch_module._global_backward_pre_hooks
        or any(m._backward_hooks or m._backward_pre_hooks for m in job.modules)
        or any(p._backward_hooks for p in job.params.values())
    )


def _perceptron_bytes(job: Job) -> int:
    """Return the bytes that a sample needs in a plain stack of Linear layers, or else 0.

    These models are so quick that a small first chunk, to measure them, would show in the time.
    """
    layers = [layer for _, layer in job.model.named_modules(remove_duplicate=False)]
    if any(
        type(m) not in _PERCEPTRON
        or m._forward_pre_hooks
        or m._forward_hooks
        or vars(m).get("inplace")
        for m in layers
    ):
        return 0
    weights = [layer.weight for layer in layers if isinstance(layer, nn.Linear)]
    if not weights or len(set(map(id, weights))) < len(weights):
        return 0
    if job.sample_shape is None or job.sample_shape.numel() != weights[0].shape[1]:
        return 0
    return (weights[0].shape[1] + 3 * sum(w.shape[0] for w in weights)) * weights[0].element_size()


def _total(tensors: list[Tensor]) -> Tensor:
    return sum(tensors[1:], tensors[0])
