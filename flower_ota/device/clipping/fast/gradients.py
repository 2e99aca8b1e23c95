"""The per-sample gradients of one parameter, in forms that are cheap to measure and to sum.

The first axis of every tensor here is the sample.
"""

from itertools import combinations
from typing import Any

import torch
from torch import Tensor

from flower_ota.device.clipping.sums import ALL, Dense, Gradients, Rows, grouped, row_norms

_MAX_GRAM_POSITIONS = 128  # the rounding of a Gram norm grows with the positions


class Outer:
    """Gradients g aᵀ, from output gradients g (samples, out) and inputs a (samples, in)."""

    nbytes = 0

    def __init__(self, grads: Tensor, inputs: Tensor) -> None:
        self.grads, self.inputs = grads, inputs
        self.height, self.device = grads.shape[-1], grads.device

    def squared_norms(self) -> tuple[Tensor, Tensor]:
        g, a = row_norms(self.grads).square_(), row_norms(self.inputs).square_()
        return g * a, _underflow(g + a, self.grads.shape[1] + self.inputs.shape[1])

    def weighted_sum(self, weights: Tensor, rows: Rows) -> Tensor:
        grads = grouped(self.grads, rows, weights) * weights.unsqueeze(-1)
        return grads.mT @ grouped(self.inputs, rows, weights)

    def dense(self, rows: Rows) -> Tensor:
        return (self.grads[rows][:, :, None] * self.inputs[rows][:, None]).flatten(1)

    def row_products(self, matrix: Tensor) -> Tensor:
        return (self.inputs @ matrix.reshape(self.height, -1).T).mul_(self.grads)


class OuterSum:
    """Gradients Σₜ gₜ aₜᵀ, from g (samples, positions, out) and a (samples, positions, in)."""

    def __init__(self, grads: Tensor, inputs: Tensor) -> None:
        self.grads, self.inputs, self.nbytes = grads, inputs, inputs.nbytes
        self.height, self.device = grads.shape[-1], grads.device

    def squared_norms(self) -> tuple[Tensor, Tensor]:
        gram_g, gram_a = self.grads @ self.grads.mT, self.inputs @ self.inputs.mT
        g, a = gram_g.diagonal(dim1=1, dim2=2), gram_a.diagonal(dim1=1, dim2=2)
        # Positions can cancel, and rounding errors keep the size of the parts that did.
        cancellation = (g.sqrt() * a.sqrt()).sum(1).square_()
        underflow = _underflow((g + a).sum(1), self.grads[0].numel() + self.inputs[0].numel())
        return (gram_g * gram_a).sum((1, 2)).clamp_(min=0), cancellation + underflow

    def weighted_sum(self, weights: Tensor, rows: Rows) -> Tensor:
        grads, inputs = (grouped(t, rows, weights) for t in (self.grads, self.inputs))
        return (grads * weights[..., None, None]).flatten(-3, -2).mT @ inputs.flatten(-3, -2)

    def dense(self, rows: Rows) -> Tensor:
        return (self.grads[rows].mT @ self.inputs[rows]).flatten(1)

    def row_products(self, matrix: Tensor) -> Tensor:
        return (self.inputs @ matrix.reshape(self.height, -1).T).mul_(self.grads).sum(1)


class Multiples:
    """Gradients that are `factors` (samples, 1) times one `basis` (1, entries), as of a penalty."""

    def __init__(self, factors: Tensor, basis: Tensor) -> None:
        self.factors, self.basis, self.nbytes = factors, basis, factors.nbytes

    def squared_norms(self) -> tuple[Tensor, Tensor]:
        factors, basis = self.factors[:, 0].square(), row_norms(self.basis).square_()
        return factors * basis, _underflow(factors + basis, self.basis.numel())

    def weighted_sum(self, weights: Tensor, rows: Rows) -> Tensor:
        return Dense(self.factors).weighted_sum(weights, rows).mT * self.basis

    def dense(self, rows: Rows) -> Tensor:
        return self.factors[rows] * self.basis

    def row_products(self, matrix: Tensor) -> Tensor:
        return self.factors * (self.basis * matrix).sum()

    def inner(self, other: "Factored | Lookup") -> Tensor:
        """Return each sample's inner product with `other`."""
        return other.row_products(self.basis).sum(1) * self.factors[:, 0]


Factored = Outer | OuterSum | Multiples
"""Gradients of a matrix. `row_products(matrix)` gives the inner product of each of a sample's rows
with that row of `matrix`, in shape (samples, rows)."""


class Lookup:
    """Gradients of an embedding table, as one row for each distinct token of each sample."""

    height = 1  # in `row_products`, the whole table counts as one row

    def __init__(
        self, grads: Tensor, tokens: Tensor, size: int, padding: int | None, by_frequency: bool
    ) -> None:
        (self.samples, self.length), self.size, self.nbytes = tokens.shape, size, grads.nbytes
        keys = (tokens + size * torch.arange(len(tokens), device=tokens.device)[:, None]).flatten()
        grads = grads.flatten(0, 1)
        if padding is not None:
            kept = tokens.flatten() != padding % size
            keys, grads = keys[kept], grads[kept]
        self.keys, slots, counts = keys.unique(return_inverse=True, return_counts=True)
        self.owners = self.keys // size
        self.grads = grads.new_zeros(len(counts), grads.shape[1]).index_add_(0, slots, grads)
        if by_frequency:
            self.grads /= counts[:, None]

    def squared_norms(self) -> tuple[Tensor, None]:
        return self._by_sample(row_norms(self.grads).square_()), None

    def weighted_sum(self, weights: Tensor, rows: Rows) -> Tensor:
        places = torch.full((self.samples,), -1, device=self.keys.device)
        places[rows] = torch.arange(weights.numel(), device=places.device)
        places = places[self.owners]  # of each token's sample among the chosen ones
        kept = ALL if rows is ALL else places >= 0
        places, groups = places[kept], weights.shape[:-1]
        slots = places // weights.shape[-1] * self.size + self.keys[kept] % self.size
        terms = self.grads[kept] * weights.flatten()[places, None]
        tables = terms.new_zeros(groups.numel() * self.size, terms.shape[1])
        return tables.index_add_(0, slots, terms).view(*groups, -1)

    def sum_in_float64(self, weights: Tensor, rows: Rows) -> Tensor:
        """Return `weighted_sum` in float64. A table for each block would be mostly zeros."""
        return self.weighted_sum(weights.double(), rows)

    def dense(self, rows: Rows) -> Tensor:
        return self.weighted_sum(self.grads.new_ones(self.samples, 1)[rows], rows)

    def row_products(self, matrix: Tensor) -> Tensor:
        products = (self.grads * matrix.reshape(self.size, -1)[self.keys % self.size]).sum(1)
        return self._by_sample(products)[:, None]

    def inner(self, other: Outer | OuterSum) -> Tensor:
        """Return each sample's inner product with `other`, which has a row for each token."""
        grads, inputs = _by_position(other)
        first = torch.searchsorted(self.owners, self.owners)
        slots = torch.arange(len(first), device=first.device) - first  # within each one's sample
        rows = self.grads.new_zeros(self.samples, self.length, self.grads.shape[1])
        rows[self.owners, slots] = self.grads
        products = (rows @ inputs.mT)[self.owners, slots]  # (distinct tokens, positions)
        return self._by_sample((products * grads[self.owners, :, self.keys % self.size]).sum(1))

    def _by_sample(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.samples).index_add_(0, self.owners, values)


class Added:
    """The sum of gradients of several forms, each of which has an `inner` with all before it."""

    def __init__(self, parts: list[Any]) -> None:
        self.parts, self.nbytes = parts, sum(part.nbytes for part in parts)

    def squared_norms(self) -> tuple[Tensor, Tensor]:
        squares, error = _squares_of(self.parts)
        total = squares.sum(0)
        for earlier, later in combinations(self.parts, 2):
            total += 2 * later.inner(earlier)
        # The parts can cancel, and rounding errors keep the size of those that did.
        return total.clamp_(min=0), error + squares.sqrt().sum(0).square_()

    def weighted_sum(self, weights: Tensor, rows: Rows) -> Tensor:
        shape = (*weights.shape[:-1], -1)
        first, *rest = (part.weighted_sum(weights, rows).reshape(shape) for part in self.parts)
        return sum(rest, first)

    def dense(self, rows: Rows) -> Tensor:
        first, *rest = (part.dense(rows) for part in self.parts)
        return sum(rest, first)


class Blocks:
    """The gradients of consecutive parts of a parameter, each in its own form."""

    def __init__(self, parts: list[Gradients]) -> None:
        self.parts, self.nbytes = parts, sum(part.nbytes for part in parts)

    def squared_norms(self) -> tuple[Tensor, Tensor]:
        squares, error = _squares_of(self.parts)
        return squares.sum(0), error

    def weighted_sum(self, weights: Tensor, rows: Rows) -> Tensor:
        shape = (*weights.shape[:-1], -1)
        return torch.cat([p.weighted_sum(weights, rows).reshape(shape) for p in self.parts], -1)

    def dense(self, rows: Rows) -> Tensor:
        return torch.cat([part.dense(rows) for part in self.parts], 1)


def outer_products(grads: Tensor, inputs: Tensor) -> Gradients:
    """Return the cheapest form of Σₜ gₜ aₜᵀ. The shapes are those of `OuterSum`."""
    _, positions, outs = grads.shape
    if positions == 1:
        return Outer(grads.squeeze(1), inputs.squeeze(1))
    if stays_factored(positions, inputs.shape[2], outs):
        return OuterSum(grads, inputs)
    return Dense(grads.mT @ inputs)


def merged(uses: list[Gradients]) -> Gradients:
    """Add up the uses of one parameter, which must be done before the norm is taken."""
    if len(uses) == 1:
        return uses[0]
    products = [use for use in uses if isinstance(use, Outer | OuterSum)]
    if len(products) > 1 and len({use.height for use in products}) == 1:
        # As in a recurrent layer: more uses are just more positions.
        grads, inputs = (torch.cat(ts, 1) for ts in zip(*map(_by_position, products), strict=True))
        others = [use for use in uses if not isinstance(use, Outer | OuterSum)]
        return merged([outer_products(grads, inputs), *others])
    multiples = [use for use in uses if isinstance(use, Multiples)]
    others = [use for use in uses if not isinstance(use, Multiples)]
    parts = [*sorted(others, key=lambda use: isinstance(use, Lookup)), *multiples]
    if all(_has_inner(later, earlier) for earlier, later in combinations(parts, 2)):
        return Added(parts)
    first, *rest = (use.dense(ALL) for use in uses)
    return Dense(sum(rest, first))


def _has_inner(part: Gradients, other: Gradients) -> bool:
    if isinstance(part, Multiples):
        return isinstance(other, Factored | Lookup)
    if isinstance(part, Lookup):  # a table that is tied to an output layer
        return isinstance(other, Outer | OuterSum) and other.height == part.size
    return False


def _squares_of(parts: list[Gradients]) -> tuple[Tensor, Tensor]:
    """Return the squared norms (parts, samples), and the sum of their errors."""
    squares, errors = zip(*(part.squared_norms() for part in parts), strict=True)
    known = (error for error in errors if error is not None)
    return torch.stack(squares), sum(known, torch.zeros_like(squares[0]))


def _by_position(part: Outer | OuterSum) -> tuple[Tensor, Tensor]:
    """Return the two factors in the shapes of `OuterSum`."""
    if isinstance(part, OuterSum):
        return part.grads, part.inputs
    return part.grads[:, None], part.inputs[:, None]


def stays_factored(positions: int, ins: int, outs: int) -> bool:
    """Whether the norm of Σₜ gₜ aₜᵀ is best taken without writing the sum out."""
    small = positions <= _MAX_GRAM_POSITIONS and 2 * positions * (ins + outs) <= ins * outs
    return positions == 1 or small


def _underflow(squares: Tensor, elements: int) -> Tensor:
    """Bound what a product of two squared norms loses if one underflows, in units of eps."""
    info = torch.finfo(squares.dtype)
    return squares.mul_(elements * info.tiny / info.eps)
