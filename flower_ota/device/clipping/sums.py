"""Clip per-sample gradients, and add them up. The first axis of every tensor is the sample."""

from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import vector_norm

from flower_ota.device.trees import widened

Rows = Tensor | slice
"""Some of a chunk's samples: a mask, ascending positions or a range."""
ALL = slice(None)
DENSE_BYTES = 8 << 20
"""How much memory the gradients may take that are written out at one time."""

_NORM_BLOCK = 2048
_MAX_WAITING = 64


class Gradients(Protocol):
    """The gradients of a chunk's samples for one parameter, in any form that can be summed."""

    def squared_norms(self) -> tuple[Tensor, Tensor | None]:
        """Return them, with their error in units of eps if it can be large beside them."""

    def weighted_sum(self, weights: Tensor, rows: Rows) -> Tensor:
        """Sum the samples in `rows`, with one weight for each. The others may hold NaN.

        Weights of shape (groups, size) give one sum for each group of consecutive rows.
        """

    def dense(self, rows: Rows) -> Tensor:
        """Write the gradients of `rows` out, with shape (samples, elements)."""

    @property
    def nbytes(self) -> int:
        """The memory held beyond the layer's input and output gradient."""


class Dense:
    """Gradients that are written out in full. The plain loop has no others."""

    def __init__(self, grads: Tensor) -> None:
        self.grads = grads.reshape(grads.shape[0], -1)
        self.nbytes = grads.nbytes

    def squared_norms(self) -> tuple[Tensor, None]:
        return row_norms(self.grads).square_(), None

    def weighted_sum(self, weights: Tensor, rows: Rows) -> Tensor:
        grads = grouped(self.grads, rows, weights)
        return weights.to(grads.dtype).unsqueeze(-2) @ grads

    def dense(self, rows: Rows) -> Tensor:
        return self.grads[rows]


class Sums(Protocol):
    """Where the samples of a chunk are added: to one sum, or each to its own device's."""

    def at(self, rows: Rows) -> "Sums":
        """Return where some of them are added."""

    def add(self, gradients: dict[str, Gradients], weights: Tensor, rows: Rows = ALL) -> None:
        """Add the gradients of `rows`, by parameter, with one weight for each sample."""


class Waiting:
    """The gradients of single samples, a row for each, until there are enough to clip in one go."""

    def __init__(self, params: dict[str, Tensor], clip: float, param_bytes: int) -> None:
        self._params, self._clip = params, clip
        self._size = min(_MAX_WAITING, max(1, DENSE_BYTES // max(1, param_bytes)))
        self._tables: dict[str, Tensor] = {}
        self._rows: list[int] = []
        self._sums: Sums | None = None

    def add(self, gradient: dict[str, Tensor], sums: Sums, row: int) -> None:
        """Take the gradient of the sample in `row` of `sums`. It may lack unused parameters."""
        if sums is not self._sums or len(self._rows) == self._size:
            self.flush()
        for name, p in self._params.items():
            if name not in self._tables:
                self._tables[name] = widened(p.new_empty(self._size, *p.shape))
            self._tables[name][len(self._rows)] = gradient.get(name, 0)
        self._sums = sums
        self._rows.append(row)

    def flush(self) -> None:
        """Clip the gradients that wait, and add them to their sums."""
        if self._sums is not None and self._rows:
            grads = {name: table[: len(self._rows)] for name, table in self._tables.items()}
            add_clipped(grads, self._clip, self._sums.at(torch.tensor(self._rows, device="cpu")))
            self._rows = []


@torch.no_grad()
def add_clipped(grads: dict[str, Tensor], clip: float, sums: Sums) -> None:
    """Add g · min(1, clip/‖g‖) for each sample, or nothing if its g is not finite.

    g is a sample's row in all of `grads` together. No sample adds a norm of more than `clip`, up to
    rounding, over the whole range of the dtype.
    """
    flat = {name: g.reshape(len(g), -1) for name, g in grads.items() if g.numel()}
    if not flat:
        return
    norms = _norms(flat)
    # Below this, or where the norm is not finite, squares may have left the range of the dtype.
    least = max(torch.finfo(g.dtype).tiny for g in flat.values()) ** 0.25
    in_range = norms.isfinite() & (norms.clamp(min=min(clip, 1)) >= least) & (clip >= least)
    weights = (min(clip, torch.finfo(norms.dtype).max) / norms).clamp(max=1)
    rows = ALL if in_range.all() else in_range
    sums.add({name: Dense(g) for name, g in flat.items()}, weights[rows], rows)
    if rows is not ALL:
        _add_rescaled({name: g[~in_range] for name, g in flat.items()}, clip, sums.at(~in_range))


def _add_rescaled(grads: dict[str, Tensor], clip: float, sums: Sums) -> None:
    """Do what `add_clipped` does, after dividing each sample by its largest entry."""
    peaks = torch.stack([g.abs().amax(1) for g in grads.values()]).amax(0)
    rows = peaks.isfinite() & (peaks > 0)
    if not rows.any():
        return
    units = {name: (g[rows] / peaks[rows, None]).to(g.dtype) for name, g in grads.items()}
    norms = _norms(units)
    weights = torch.minimum(peaks[rows], min(clip, torch.finfo(norms.dtype).max) / norms)
    sums.at(rows).add({name: Dense(unit) for name, unit in units.items()}, weights)


def _norms(grads: dict[str, Tensor]) -> Tensor:
    return vector_norm(torch.stack([row_norms(g) for g in grads.values()]), dim=0)


def row_norms(rows: Tensor) -> Tensor:
    """Return the norm of each row. Long ones go in blocks, or float32 would drop small entries."""
    whole = rows.shape[1] // _NORM_BLOCK * _NORM_BLOCK
    if whole <= _NORM_BLOCK:
        return vector_norm(rows, dim=1)
    blocks = vector_norm(rows[:, :whole].unflatten(1, (-1, _NORM_BLOCK)), dim=2)
    return torch.hypot(row_norms(blocks), vector_norm(rows[:, whole:], dim=1))


def grouped(values: Tensor, rows: Rows, weights: Tensor) -> Tensor:
    """Return the `rows` of `values`, with the leading axes of their `weights`."""
    chosen = values if rows is ALL else values[rows]
    return chosen if weights.ndim == 1 else chosen.unflatten(0, weights.shape)
