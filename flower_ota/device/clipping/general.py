"""The general paths, which write each sample's gradient out: torch.func, and a plain loop."""

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm

from flower_ota.device.clipping.inputs import leaves, map_tensors
from flower_ota.device.clipping.job import Job, Unsupported, widened
from flower_ota.device.clipping.terms import row_norms

_CHUNK_BYTES = 32 << 20


class LoopPath:
    """One ordinary backward pass for each sample. It works for any model."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def chunk_size(self, guess: int) -> int:
        """Return the samples to take next, given a cautious guess of the bytes of one."""
        return max(1, _CHUNK_BYTES // guess)

    def add(self, inputs: Tensor, targets: Tensor) -> None:
        """Add every sample of the chunk."""
        job, params = self.job, list(self.job.params.values())
        rows = []
        for row in range(len(leaves(inputs)[0])):
            loss = job.loss(
                *map_tensors(lambda part, row=row: part[row].clone(), (inputs, targets))
            )
            if loss.requires_grad:
                grads = torch.autograd.grad(loss.sum(), params, materialize_grads=True)
                rows.append([grad.to_dense() for grad in grads])
            job.snapshot.restore()
        if rows:
            stacked = map(torch.stack, zip(*rows, strict=True))
            job.add(_clipped_sum(dict(zip(job.params, stacked, strict=True)), job.clip))


class FuncPath:
    """The gradients of a whole chunk at once, for models that vmap can run."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def chunk_size(self, guess: int) -> int:
        """Return the samples to take next, given a cautious guess of the bytes of one."""
        return max(1, _CHUNK_BYTES // max(guess, self.job.activation_bytes))

    def add(self, inputs: Tensor, targets: Tensor) -> None:
        """Add every sample of the chunk."""
        job, module = self.job, _Loss(self.job)

        def loss(params: dict[str, Tensor], sample: Tensor, target: Tensor) -> Tensor:
            swapped = {f"model.{name}": p for name, p in params.items()}
            return torch.func.functional_call(module, swapped, (sample, target))

        run = torch.vmap(torch.func.grad_and_value(loss), (None, 0, 0), randomness="different")
        params = {name: p.detach() for name, p in job.params.items()}
        grads, losses = run(params, inputs.clone(), targets.clone())
        if losses.requires_grad:
            raise Unsupported  # the code may hold its own reference to a parameter, not swapped
        job.add(_clipped_sum(grads, job.clip))


class _Loss(nn.Module):
    """The model and the loss in one, so that a loss that reads parameters sees swapped ones."""

    def __init__(self, job: Job) -> None:
        super().__init__()
        self.model, self.job = job.model, job

    def forward(self, sample: Tensor, target: Tensor) -> Tensor:
        return self.job.loss(sample, target).sum()


@torch.no_grad()
def _clipped_sum(grads: dict[str, Tensor], clip: float) -> dict[str, Tensor]:
    """Clip and sum gradients of shape (samples, ...), over the whole range of their dtype."""
    flat = {name: widened(g).reshape(len(g), -1) for name, g in grads.items() if g.numel()}
    norms = _norms(list(flat.values()))
    limit = max(torch.finfo(g.dtype).tiny for g in flat.values()) ** 0.25
    # Where squares may have left the range, take the slow way.
    plain = norms.isfinite() & (norms.clamp(min=min(clip, 1)) >= limit) & (clip >= limit)
    weights = (min(clip, torch.finfo(norms.dtype).max) / norms).clamp(max=1)
    rows = slice(None) if plain.all() else plain
    sums = {name: weights[rows].to(g.dtype) @ g[rows] for name, g in flat.items()}
    if not plain.all():
        for name, extreme in _rescaled_sum({n: g[~plain] for n, g in flat.items()}, clip).items():
            sums[name] += extreme
    return sums


def _rescaled_sum(grads: dict[str, Tensor], clip: float) -> dict[str, Tensor]:
    """Clip after dividing each sample by its largest entry. Those not finite count as zero."""
    peaks = torch.stack([g.abs().amax(1) for g in grads.values()]).amax(0)
    rows = peaks.isfinite() & (peaks > 0)
    units = {name: (g[rows] / peaks[rows, None]).to(g.dtype) for name, g in grads.items()}
    norms = _norms(list(units.values()))
    weights = torch.minimum(peaks[rows], min(clip, torch.finfo(norms.dtype).max) / norms)
    return {name: weights.to(unit.dtype) @ unit for name, unit in units.items()}


def _norms(grads: list[Tensor]) -> Tensor:
    return vector_norm(torch.stack([row_norms(g) for g in grads]), dim=0)
