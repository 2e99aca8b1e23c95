"""Is privacy free? The answer hangs on G, which a run chooses from gradients that no plan knows.

A smaller G raises every round's spend at full power. So privacy is free for any G if it is at the
least that the run may choose, and for none if it is not at the largest.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np

from flower_ota.learning.server import EdgeServer
from flower_ota.power.plan import Plan
from flower_ota.round.rounds import Rounds
from flower_ota.settings import Method

_TYPICAL_GRADIENT = 0.1  # of the clip
_SURE = 0.95
_RESOLUTION = 1.03


def estimates_bound(method: Method) -> bool:
    """Tell whether a run chooses G as it goes, and its power depends on that."""
    return method.is_analog and method.gradient_bound in ("auto", "pilot", "paper")


def typical_bound(server: EdgeServer) -> np.ndarray | float:
    """Return a G on which to base a schedule."""
    return np.minimum(_TYPICAL_GRADIENT * server.clip, server.bound_range[1])


def play(run: Rounds, choose: Callable[[EdgeServer], np.ndarray | float]) -> Iterator[Plan]:
    """Yield each round's plan. Where the run would estimate G, `choose` stands in."""
    for index in range(run.first + run.control.rounds):
        if index > run.first and estimates_bound(run.radio.method):
            run.server.bounds = np.ones_like(run.server.bounds) * choose(run.server)
        yield run.charge(index).plan


def for_any_and_for_some_bound(
    played: Rounds, same_channels: Callable[[], Rounds]
) -> tuple[np.ndarray, np.ndarray]:
    """Return in which trials privacy is free whatever G is chosen, and in which for some G."""
    if played.radio.noise_at or not estimates_bound(played.radio.method):
        return _is_free(played), _is_free(played)

    def free_at(end: int) -> np.ndarray:
        run = same_channels()
        for _ in play(run, lambda server: server.bound_range[end]):
            if not run.totals.never_held.any():
                break
        return _is_free(run)

    surely = free_at(0)
    return surely, surely | free_at(1)


def verdict(surely: float, possibly: float) -> str:
    """Answer from the chances that privacy is free for any G, and for some."""
    if surely >= _SURE:
        return "yes"
    if possibly <= 1 - _SURE:
        return "no"
    return "sometimes" if surely == possibly else "depends"


def _is_free(run: Rounds) -> np.ndarray:
    return run.totals.never_held & run.totals["full_spend"].any(axis=-1)


def flipping_bound(run_with: Callable[[float], Rounds], least: float, most: float) -> float | None:
    """Return the least fixed G at which privacy is free in half of the trials of `run_with(G)`."""

    def is_mostly_free(bound: float) -> bool:
        run = run_with(bound)
        return all(run.totals.never_held.mean() >= 0.5 for _ in play(run, typical_bound))

    if not is_mostly_free(most):
        return None
    while most > _RESOLUTION * least:
        middle = math.sqrt(least * most)
        least, most = (least, middle) if is_mostly_free(middle) else (middle, most)
    return most
