"""Carry per-sample gradients back from computed weights to the parameters behind them.

What depends on parameters alone, such as `weight.T`, a weight norm or a penalty, is computed once
for a chunk. Its backward pass is one linear map for all samples, applied to each on its own. Views,
splits and single numbers keep the gradients factored. All else writes them out.
"""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from flower_ota.device import _torch
from flower_ota.device.clipping.fast.gradients import (
    Blocks,
    Multiples,
    Outer,
    OuterSum,
    merged,
)
from flower_ota.device.clipping.sums import Dense, Gradients

Leaves = dict[int, tuple[str, Tensor]]  # the names and the parameters, by their id
Flow = tuple[GradientEdge, Gradients]  # a tensor's place in the graph, and its gradients

_PIECE_BYTES = 1 << 20  # of written-out gradients at a time, so that they stay in cache
_VIEWS = {"T", "Transpose", "Permute", "View", "UnsafeView", "Clone", "Squeeze", "Unsqueeze"}


def pulled_back(flows: list[Flow], leaves: Leaves, samples: int) -> list[tuple[str, Gradients]]:
    """Return the gradients that `flows` give the parameters. A name may occur several times."""
    found: list[tuple[str, Gradients]] = []
    stuck: dict[GradientEdge, list[Gradients]] = defaultdict(list)
    while flows:
        edge, part = flows.pop()
        if isinstance(part, Dense) and part.grads.shape[1] == 1:
            part = Multiples(part.grads, part.grads.new_ones(1, 1))
        if (leaf := _torch.leaf_at(edge)) is not None:
            found += [(leaves[id(leaf)][0], part)] if id(leaf) in leaves else []
        elif isinstance(part, Multiples):  # one backward pass serves all
            for name, grad in _backward([edge], [part.basis], leaves):
                found.append((name, Multiples(part.factors.to(grad.dtype), grad.reshape(1, -1))))
        elif isinstance(part, Outer | OuterSum) and (earlier := _before_view(edge, part)):
            flows.append(earlier)
        else:
            stuck[edge].append(part)
            flows += _rejoined(edge, stuck)
    return found + _written_out(stuck, leaves, samples) if stuck else found


def _rejoined(edge: GradientEdge, stuck: dict[GradientEdge, list[Gradients]]) -> list[Flow]:
    """Take the pieces of a weight that was split by rows out of `stuck`, once all are there."""
    if _torch.operation_at(edge) not in ("Split", "SplitWithSizes"):
        return []
    whole, pieces = _input_of(edge), _torch.outputs_at(edge)
    by_rows = _torch.layout_at(edge)[0][1:] == _torch.layout_at(whole)[0][1:]
    if not (by_rows and all(piece in stuck for piece in pieces)):
        return []
    return [(whole, Blocks([merged(stuck.pop(piece)) for piece in pieces]))]


def _before_view(edge: GradientEdge, part: Outer | OuterSum) -> Flow | None:
    """Return the factored gradients of the tensor that this one is a view of, if it has any."""
    if _torch.operation_at(edge) not in _VIEWS:
        return None
    shape, dtype = _torch.layout_at(edge)
    ((source, slopes),) = _torch.slopes_at(edge, torch.ones(shape, dtype=dtype, device=part.device))
    if slopes.is_contiguous():  # the elements keep their order
        return source, part
    is_transposed = len(shape) == 2 and shape[0] == part.height
    return (source, type(part)(part.inputs, part.grads)) if is_transposed else None


def _input_of(edge: GradientEdge) -> GradientEdge:
    source: Any = edge.node.next_functions[0]
    return GradientEdge(*source)


def _written_out(
    by_edge: dict[GradientEdge, list[Gradients]], leaves: Leaves, samples: int
) -> list[tuple[str, Gradients]]:
    """Run the backward pass of any computation under vmap, for a few samples at a time."""
    parts = [merged(uses) for uses in by_edge.values()]
    elements = sum(_torch.layout_at(edge)[0].numel() for edge in by_edge)
    size = max(1, _PIECE_BYTES // max(1, 4 * elements))
    totals: dict[str, Tensor] = {}
    for start in range(0, samples, size):
        rows = slice(start, start + size)
        pieces = [part.dense(rows) for part in parts]
        with _torch.VmapLevel(len(pieces[0])) as level:
            for name, grad in _backward(list(by_edge), list(map(level.wrap, pieces)), leaves):
                piece = level.unwrap(grad)
                with level.suspended():
                    if name not in totals:
                        totals[name] = piece.new_empty(samples, *grad.shape)
                    totals[name][rows] = piece
    return [(name, Dense(total)) for name, total in totals.items()]


def _backward(
    edges: list[GradientEdge], grads: list[Tensor], leaves: Leaves
) -> list[tuple[str, Tensor]]:
    """Return the gradients of the parameters that `edges` depend on, by name."""
    names, params = zip(*(leaf for leaf in leaves.values() if leaf[1].requires_grad), strict=True)
    shaped = [g.reshape(_torch.layout_at(edge)[0]) for edge, g in zip(edges, grads, strict=True)]
    found = _torch.backward(edges, shaped, params)
    return [(name, grad) for name, grad in zip(names, found, strict=True) if grad is not None]
