"""How far one bad row moves a large clipped sum, and what adding by blocks costs.

    python benchmarks/clipping_rounding.py [--rows 10000000]

The bad row has an unknown label, so its chunk is cut up and the other rows land in other blocks.
Without rounding, the sum would move by that row's own part, which is one clip here.
"""

import argparse
import logging
import time
from collections.abc import Callable
from unittest import mock

import torch
from torch import Tensor, nn

from flower_ota.device.clipping import adding, try_clipped_sum

CLIP, LOSS = 0.1, nn.CrossEntropyLoss()


def total(model: nn.Module, inputs: Tensor, targets: Tensor) -> Tensor:
    sums = try_clipped_sum(model, LOSS, [(inputs, targets)], CLIP, wide=True).sums
    return torch.cat([part.flatten() for part in sums.values()]) / CLIP


def in_float32(work: Callable[[], float]) -> float:
    with mock.patch.object(adding, "FEW", 1 << 62):
        return work()


def moves(rows: int) -> None:
    kinds = {
        "one category of eight": lambda: torch.eye(8)[torch.randint(8, (rows,))],
        "the same, sorted": lambda: torch.eye(8)[torch.randint(8, (rows,)).sort().values],
        "identical rows": lambda: torch.randn(1, 8).repeat(rows, 1),
        "Gaussian rows": lambda: torch.randn(rows, 8),
    }
    for name, make in kinds.items():
        model, inputs, targets = nn.Linear(8, 2), make(), (torch.rand(rows) < 0.1).long()
        bad = targets.index_fill(0, torch.tensor(rows // 3), -1)

        def move(model: nn.Module = model, x: Tensor = inputs, y: tuple = (targets, bad)) -> float:
            return float((total(model, x, y[0]) - total(model, x, y[1])).norm())

        print(f"{name}: {move():.3f} clips, and {in_float32(move):.1f} in float32 alone")


def costs() -> None:
    for rows, widths in [
        (10**6, (8, 2)),
        (10**5, (100, 2)),
        (6000, (784, 10)),
        (6000, (784, 128, 10)),
    ]:
        model = nn.Sequential(*map(nn.Linear, widths, widths[1:]))
        batch = torch.randn(rows, widths[0]), torch.randint(widths[-1], (rows,))

        def seconds(model: nn.Module = model, batch: tuple = batch) -> float:
            start = time.perf_counter()
            try_clipped_sum(model, LOSS, [batch], CLIP)
            return time.perf_counter() - start

        blocks, plain = map(
            min, zip(*((seconds(), in_float32(seconds)) for _ in range(30)), strict=True)
        )
        print(f"{rows:,} rows, layers {widths}: {blocks / plain:.2f} times the time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    logging.disable(logging.WARNING)
    torch.manual_seed(0)
    moves(parser.parse_args().rows)
    costs()


if __name__ == "__main__":
    main()
