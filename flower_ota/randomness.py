"""Separate, addressable random streams.

Every draw is named by a stream and an index, and depends on nothing drawn before it. So two
schemes see the same channel, a resumed run needs no generator state, and a trial in a batch gets
the numbers of the single run with its seed.
"""

import random
import secrets
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from enum import IntEnum

import numpy as np
from randomgen import AESCounter


class Stream(IntEnum):
    """What a draw is for. The numbers fix the results of seeded runs: never change them."""

    NOISE = 0
    ARTIFICIAL_NOISE = 1
    FADING = 2
    PLACEMENT = 3
    SHADOWING = 4
    CSI_ERROR = 5
    SAMPLING = 6
    MODEL = 7
    DATA = 8
    PARTITION = 9
    ANGLES = 10
    ENTRIES = 11
    ROUNDING = 12
    MASKS = 20
    EAVESDROPPER = 21
    ESTIMATE_ERROR = 22
    PHASE_ERROR = 23
    DOPPLER = 24
    PLUGINS = 25
    UPLINK = 26
    SURFACE = 27
    SCHEME = 28
    ENCODER_NOISE = 29


_SECRET = (Stream.NOISE, Stream.ARTIFICIAL_NOISE, Stream.ENCODER_NOISE, Stream.MASKS, Stream.UPLINK)


def secret_generator() -> np.random.Generator:
    """Return a cryptographic generator: AES in counter mode, with a new key from the system."""
    return np.random.Generator(AESCounter(key=secrets.randbits(128)))


@contextmanager
def own_globals(source: np.random.Generator) -> Iterator[None]:
    """Seed the global generators of NumPy, Python and torch from `source`, and put them back after.

    A user's part that draws from those then follows the run's seed like everything else. Otherwise
    it would draw the same in every run, since a run leaves its caller's generators as they were.
    """
    torch = sys.modules.get("torch")
    python, numpy = random.getstate(), np.random.get_state(legacy=False)  # noqa: NPY002
    of_torch = torch and torch.get_rng_state()
    random.seed(source.bytes(16))
    np.random.seed(source.integers(2**32, size=4))  # noqa: NPY002
    if torch:
        torch.default_generator.manual_seed(int(source.integers(2**63)))
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)  # noqa: NPY002
        if torch:
            torch.set_rng_state(of_torch)


class Randomness:
    """The streams of one run.

    Parameters
    ----------
    seed
        Fixes every stream. Without it, each draw of noise comes from a new `secret_generator`,
        and the other streams follow `public_seed`.
    public_seed
        Carries the channel of an unseeded run across a restart. It says nothing about the noise.
    shape
        Leading axes of every draw, for independent trials.
    """

    def __init__(
        self, seed: int | None, public_seed: int | None = None, shape: tuple[int, ...] = ()
    ) -> None:
        self.seed = seed
        known = public_seed if seed is None else seed
        self.public_seed = secrets.randbits(63) if known is None else known
        self.shape = shape

    def generator(self, stream: Stream, *index: int) -> np.random.Generator:
        """Return a new generator at the start of the named draw."""
        if stream in _SECRET and self.seed is None:
            return secret_generator()
        key = (int(stream), *index)
        return np.random.default_rng(np.random.SeedSequence(self.public_seed, spawn_key=key))

    def normal(self, stream: Stream, *index: int, size: int) -> np.ndarray:
        """Draw standard normal numbers of shape (*shape, size)."""
        return self.draw("standard_normal", stream, index, size)

    def uniform(self, stream: Stream, *index: int, size: int) -> np.ndarray:
        """Draw numbers in [0, 1) of shape (*shape, size)."""
        return self.draw("random", stream, index, size)

    def draw(self, law: str, stream: Stream, index: tuple[int, ...], size: int) -> np.ndarray:
        """Draw with the generator's method `law`. A batch of trials may override this."""
        return getattr(self.generator(stream, *index), law)((*self.shape, size))


class SeededTrials(Randomness):
    """A batch in which trial i draws what `Randomness(seeds[i])` draws.

    Seeding one generator per trial dominates the cost, so draws are kept for the next scheme, up
    to a bound on memory. They are read-only.
    """

    _KEEP_BYTES = 256 << 20

    def __init__(self, seeds: Sequence[int]) -> None:
        super().__init__(seeds[0], shape=(len(seeds),))
        self._trials = [Randomness(seed) for seed in seeds]
        self._kept: dict[tuple[object, ...], np.ndarray] = {}
        self._kept_bytes = 0

    def draw(self, law: str, stream: Stream, index: tuple[int, ...], size: int) -> np.ndarray:
        key = (law, stream, index, size)
        if key in self._kept:
            return self._kept[key]
        values = np.array([trial.draw(law, stream, index, size) for trial in self._trials])
        values.flags.writeable = False
        if self._kept_bytes + values.nbytes <= self._KEEP_BYTES:
            self._kept[key] = values
            self._kept_bytes += values.nbytes
        return values
