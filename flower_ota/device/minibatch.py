"""Which of a device's samples take part in a round. Only the device may know."""

import numpy as np

from flower_ota.privacy.renyi import poisson_sample
from flower_ota.protocol import Request
from flower_ota.randomness import Stream, secret_generator


def drawn(request: Request, device: str | None, count: int, key: bytes | None = None) -> np.ndarray:
    """Return the positions, in order, of those of `count` samples that join this round.

    The draws are secret, unless the request has a seed: they then follow it and the device's
    name. An audit gives a `key` in place of the secret.

    Examples
    --------
    >>> drawn(Request(1, "sample", 1.0, fraction=1.0), "0", 3).tolist()
    [0, 1, 2]
    """
    if request.seed is None and key is None:
        generator = secret_generator()
    else:
        known = list(key or b"") if request.seed is None else [request.seed]
        name = (Stream.SAMPLING, *(device or "").encode())
        generator = np.random.default_rng(np.random.SeedSequence(known, spawn_key=name))
    return np.flatnonzero(poisson_sample(generator, count, request.fraction))
