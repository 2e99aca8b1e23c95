"""Which few of many samples or devices are tried before a run."""

import random

FEW = 32


def spread(count: int, wanted: int = FEW, seed: int = 0) -> list[int]:
    """Return `wanted` positions below `count`, in order, or all of them if there are no more.

    They follow from the arguments alone. They are scattered, so that a stretch or a regular pattern
    of bad samples does not cover them all. If there are several, the last position is among them.

    Examples
    --------
    >>> spread(3), spread(1000, wanted=4)
    ([0, 1, 2], [394, 776, 864, 999])
    """
    if count <= wanted:
        return list(range(count))
    generator = random.Random(seed)
    if wanted == 1:
        return [generator.randrange(count)]
    scattered = generator.sample(range(count - 1), wanted - 1)
    return [*sorted(scattered), count - 1]
