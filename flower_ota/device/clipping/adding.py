"""Add up many samples' gradients without letting float32 rounding grow with their number.

A float32 sum of n terms of norm at most 1 can be off by n²·u/2, with the unit roundoff u = 2⁻²⁴.
One sample can change where the others are cut into chunks, and so decide that error. Beyond
`FEW` samples, blocks of b samples are therefore summed in float32, and the blocks in float64.
The additions are then off by at most n·b·u/2 clips, and the errors of blocks mostly cancel.
"""

import torch
from torch import Tensor

from flower_ota.device.clipping.sums import ALL, DENSE_BYTES, Gradients, Rows
from flower_ota.device.models import has_float64
from flower_ota.device.trees import widened

FEW = 1024
"""Up to so many samples are summed in float32 alone, which is off by at most 0.03 clips."""
MANY = 1 << 16
"""Beyond so many samples, a device sends its sum in float64. Rounding that many to float32 moves
the sum by at most 0.004 clips."""


def block_length(elements: int) -> int:
    """Return b for a parameter. Writing out each block's sum takes longer for a larger one."""
    return min(max(elements // 8, 32), 256)


def for_float64(tensor: Tensor) -> Tensor:
    """Return a tensor where float64 can be added to it: on its device, or else on the CPU."""
    return tensor if has_float64(tensor.device) else tensor.cpu()


def in_float64(tensor: Tensor) -> Tensor:
    """Return a real tensor in float64, and a complex one in complex128."""
    return for_float64(tensor).to(torch.promote_types(tensor.dtype, torch.float64))


def sum_by_blocks(part: Gradients, weights: Tensor, rows: Rows, elements: int) -> Tensor:
    """Return the weighted sum of some samples in float64, of shape (elements,).

    `rows` is `ALL`, a range with a start, or the samples' positions.
    """
    if hasattr(part, "sum_in_float64") and has_float64(weights.device):  # quicker than blocks
        return part.sum_in_float64(weights, rows).flatten()

    def sum_of(start: int, blocks: int, length: int) -> Tensor:
        stop = start + blocks * length
        if isinstance(rows, slice):
            chosen: Rows = slice((rows.start or 0) + start, (rows.start or 0) + stop)
        else:
            chosen = rows[start:stop]
        sums = part.weighted_sum(weights[start:stop].view(blocks, length), chosen)
        sums = for_float64(sums.reshape(blocks, -1))
        return sums.sum(0, dtype=torch.promote_types(sums.dtype, torch.float64))

    length = block_length(elements)
    whole, rest = divmod(len(weights), length)
    at_once = max(1, DENSE_BYTES // 8 // (4 * max(elements, 1)))  # so that they stay in cache
    pieces = [(at * length, min(at_once, whole - at), length) for at in range(0, whole, at_once)]
    pieces += [(whole * length, 1, rest)] * (rest > 0)
    total = sum_of(*pieces[0])
    for piece in pieces[1:]:
        total += sum_of(*piece)
    return total


class OneSum:
    """The running sum of all samples, for parameters with the shapes of `params`."""

    def __init__(self, params: dict[str, Tensor]) -> None:
        self._params = params
        self._counts = dict.fromkeys(params, 0)
        self._first: dict[str, Tensor] = {}  # of the first few samples, in the gradients' own dtype
        self._later: dict[str, Tensor] = {}

    def at(self, rows: Rows) -> "OneSum":
        return self

    def add(self, gradients: dict[str, Gradients], weights: Tensor, rows: Rows = ALL) -> None:
        if not len(weights):
            return
        if isinstance(rows, Tensor) and rows.dtype == torch.bool:
            rows = rows.nonzero()[:, 0]
        for name, part in gradients.items():
            self._counts[name] += len(weights)
            if self._counts[name] <= FEW:
                totals, value = self._first, part.weighted_sum(weights, rows).flatten()
            else:
                elements = self._params[name].numel()
                totals, value = self._later, sum_by_blocks(part, weights, rows, elements)
            totals[name] = totals[name] + value if name in totals else value

    def result(self, wide: bool = False) -> dict[str, Tensor]:
        """Return a sum for each parameter, in its shape, whether or not any sample has used it.

        They are in float64 if `wide`, and else in their parameter's dtype or at least float32.
        """
        found = {}
        for name, p in self._params.items():
            first = self._first.get(name)
            first = widened(torch.zeros_like(p)).flatten() if first is None else first
            total = in_float64(first) if wide or name in self._later else first
            total = total + self._later[name] if name in self._later else total
            found[name] = (total if wide else total.to(first.dtype).to(first.device)).view(p.shape)
        return found
