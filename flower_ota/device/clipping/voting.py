"""Add each sample's vote to its clipped gradient, on every path. See `Poll` for the bound."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from flower_ota.device.clipping.sums import ALL, Dense, Gradients, Rows, Sums
from flower_ota.privacy.statistic import VOTES, Poll


@dataclass
class VotingSums:
    """Sums that also take the votes, which follow from the factors that clip the gradients."""

    sums: Sums
    poll: Poll

    def at(self, rows: Rows) -> Self:
        return type(self)(self.sums.at(rows), self.poll)

    def add(self, gradients: dict[str, Gradients], weights: Tensor, rows: Rows = ALL) -> None:
        if not len(weights):
            return
        gain = float(self.poll.gain)
        votes = self.poll.votes(weights.numpy(force=True).astype(float))
        self.sums.add(gradients, gain * weights, rows)
        self.sums.at(rows).add(*_entries(torch.from_numpy(gain * votes).to(weights)))

    def enrol(self, count: int, like: Tensor) -> None:
        """Take the offset off for each sample of a batch, whether or not it gets a gradient."""
        offset = float(self.poll.gain * self.poll.offset)
        self.sums.add(*_entries(like.new_full((count,), -offset)))


def _entries(votes: Tensor) -> tuple[dict[str, Gradients], Tensor]:
    return {VOTES: Dense(torch.ones_like(votes))}, votes


class Scaled:
    """Gradients times a public factor."""

    def __init__(self, part: Gradients, factor: float) -> None:
        self.part, self.factor, self.nbytes = part, factor, part.nbytes

    def squared_norms(self) -> tuple[Tensor, Tensor | None]:
        squares, error = self.part.squared_norms()
        return squares * self.factor**2, None if error is None else error * self.factor**2

    def weighted_sum(self, weights: Tensor, rows: Rows) -> Tensor:
        return self.part.weighted_sum(weights * self.factor, rows)

    def dense(self, rows: Rows) -> Tensor:
        return self.part.dense(rows) * self.factor
