"""Clip per-sample gradients that are written out in full."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from flower_ota.device.clipping.terms import row_norms

BYTES = 32 << 20  # of such gradients at a time


@torch.no_grad()
def clipped_sum(grads: dict[str, Tensor], clip: float) -> dict[str, Tensor]:
    """Clip and sum gradients of shape (samples, ...), over the whole range of their dtype."""
    flat = {name: g.reshape(len(g), -1) for name, g in grads.items() if g.numel()}
    if not flat:
        return {}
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
