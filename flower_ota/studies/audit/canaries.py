"""The forms that the audit's canary can take."""

import numpy as np

from flower_ota.power.plan import Plan
from flower_ota.privacy.statistic import Poll
from flower_ota.radio.parameters import TransmitParameters
from flower_ota.settings import Settings

WIDTH = 2
"""The entries of the game's model on each slice."""
HUGE = 1000.0  # times the clip


def clipped_canary(clip: float, votes: bool = False) -> float:
    """Return the largest norm, in clips, that the real client leaves of a huge gradient.

    The gradient lies in each of a model's tensors in turn, and in all at once, on the fast and on
    the general path. So a norm that overlooks any of them shows. If the sample `votes`, it does
    so with all its weight, and that is part of the norm.
    """
    import torch

    from flower_ota.device import clipping

    class Branches(torch.nn.Module):
        def __init__(self, general: bool) -> None:
            super().__init__()
            self.first = torch.nn.Linear(1, 1, bias=False, dtype=torch.float64)
            self.last, self.general = torch.nn.Linear(1, 1, dtype=torch.float64), general

        def forward(self, x: torch.Tensor) -> torch.Tensor:
            first = x[:, :1] * self.first.weight if self.general else self.first(x[:, :1])
            return (first + self.last(x[:, 1:2]) * x[:, 2:])[:, 0]

    huge, norms = HUGE * clip, []
    poll = Poll(length=clip, clip=3 * clip, weight=1.0, span=1.0, centre=0.0, input_scale=0.5)
    with torch.random.fork_rng(devices=[]), torch.device("cpu"):
        for model in (Branches(False), Branches(True)):
            for row in (
                [huge, 0, 0],
                [0, HUGE**2, huge / HUGE**2],
                [0, 0, huge],
                [huge, 1, huge],
            ):
                batch = (
                    torch.tensor([row], dtype=torch.float64, device="cpu"),
                    torch.zeros(1, device="cpu"),
                )
                if votes:
                    sums = clipping.try_clipped_sum(model, lambda out, _: out, [batch], poll).sums
                else:
                    sums = clipping.clipped_gradient_sum(model, lambda out, _: out, [batch], clip)
                norms.append(float(torch.cat([s.flatten() for s in sums.values()]).norm()))
    return max(norms) / clip


def pairs(
    settings: Settings,
    tx: TransmitParameters,
    plan: Plan,
    precision: np.ndarray,
    device: int,
    canary: float | None,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """List pairs of neighbouring signals of a device, each of shape (trials, slices, entries).

    `canary` is what one sample adds, in clips, or None if the transmitter has to clip whole
    updates. The first signal of a pair lacks the canary, or holds what replaces it.
    """
    scale, replacing = tx.scale[..., device], settings.neighbours == "replace"

    def clip_on(slices: np.ndarray) -> np.ndarray:
        chosen = np.arange(scale.shape[-1])[:, None] == slices[:, None, None]
        return plan.link.clip * chosen * np.eye(WIDTH)[0]

    exposed = clip_on(np.argmax(precision * scale**2, axis=-1))
    if canary is None:
        # The norms differ, to move the norm channel or the vote as well.
        opposite = [(-(1 - 1e-9) * exposed, HUGE * exposed)] * replacing
        return [*opposite, (0 * exposed, HUGE * exposed)]
    # Three samples lie along the canary, so that the norm channel moves as far as the sum.
    found = [
        ((3 - canary) * exposed, (3 + canary) * exposed)
        if replacing
        else (0 * exposed, canary * exposed)
    ]
    if replacing:  # where a small G would shrink all four together, the canary does better alone
        found.append((-canary * exposed, canary * exposed))
    if tx.entries.slices > 1:
        # Fill the power limit on the cheapest slice, and add the canary on the dearest. That
        # moves the whole signal if the slices share their power.
        sending = np.where(scale > 0, scale, np.inf)
        cheap, dear = clip_on(sending.argmin(axis=-1)), clip_on(scale.argmax(axis=-1))
        power = np.broadcast_to(plan.link.power, tx.scale.shape)[..., device].sum(axis=-1)
        fill = np.sqrt(power / plan.link.overhead) / sending.min(axis=-1) / plan.link.clip
        base = np.clip(fill - replacing, 0, plan.sizes[device] - 1)[:, None, None] * cheap
        found.append((base + replacing * canary * cheap, base + canary * dear))
    return found
