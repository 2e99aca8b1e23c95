"""Check once that the private parts of torch behind the fast path behave as it expects."""

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from flower_ota.device.clipping.adding import OneSum
from flower_ota.device.clipping.fast.branches import Branches
from flower_ota.device.clipping.fast.chunks import FastPath
from flower_ota.device.clipping.job import Job
from flower_ota.device.clipping.loop import add_singly
from flower_ota.device.log import log


class _Probe(nn.Module):
    """A covered and an uncovered use, a computed weight, a branch, and an axis not to mix."""

    def __init__(self) -> None:
        super().__init__()
        self.weight, self.scale = nn.Parameter(_numbers(3, 4)), nn.Parameter(_numbers(3))

    def forward(self, inputs: Tensor) -> Tensor:
        outputs = F.linear(inputs + inputs.sum(0), self.weight) * self.scale
        outputs = outputs + inputs @ (self.weight / self.weight.norm(dim=1, keepdim=True)).T
        return outputs if (inputs < 2).all() else -outputs


def _numbers(*shape: int) -> Tensor:
    """Return uneven values in [-1, 1], without touching a random generator."""
    return torch.arange(1, torch.Size(shape).numel() + 1, device="cpu").double().sin().view(shape)


@cache
def fast_path_works() -> bool:
    """Whether the fast path agrees with the loop, on a small model, under this torch."""
    try:
        _compare()
    except Exception as error:
        log.warning(
            "Clipping takes one sample at a time, which is exact but slow, because its fast path "
            "does not work with torch %s: %r",
            torch.__version__,
            error,
        )
        return False
    return True


def _compare() -> None:
    model, batch = _Probe(), (_numbers(3, 4), torch.arange(3, device="cpu"))
    job = Job(model, nn.CrossEntropyLoss(reduction="none"), 0.5)
    fast, slow = OneSum(job.params), OneSum(job.params)
    job.remember()
    path = FastPath(job, batch)
    path.add(path.measure(batch, Branches()), None, fast)
    add_singly(job, batch, slow)
    job.waiting.flush()
    found, expected = fast.result(), slow.result()
    if not all((found[name] - expected[name]).abs().max() < 1e-9 for name in job.params):
        raise ArithmeticError("its sum differs from the loop's")
