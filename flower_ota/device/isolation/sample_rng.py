"""Give each contribution, and each sample in it, random numbers of its own.

If samples drew in turn from a stream that others know, the length of one would shift the dropout
masks and augmentations of all that follow it.
"""

import hashlib
import random
import secrets
import struct
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
import torch

from flower_ota.device.isolation.global_rng import GlobalRngState

_TORCH_STATE_BYTES = 5056
_TWISTER = slice(24, 24 + 8 * 624)  # where that state holds the Mersenne Twister's words
_CPU = torch.device("cpu")


class SampleRng:
    """A context in which torch's, NumPy's and Python's global generators follow one key.

    The caller's generators are put back at its end.

    Parameters
    ----------
    seed
        Makes the draws repeat. Torch's generator then runs as one stream from this seed.
    place
        The model's device. Its generator is included, like that of every other GPU in use.
    key
        Without a seed, takes the place of fresh secret entropy, so that an audit can repeat.
    """

    def __init__(
        self, seed: int | None = None, place: torch.device = _CPU, key: bytes | None = None
    ) -> None:
        self._seed, self._place, self._turns = seed, place, 0
        self._key = (key or secrets.token_bytes(32)) if seed is None else b"%d" % seed

    def __enter__(self) -> Self:
        self._callers = GlobalRngState(self._place)
        if self._seed is not None:
            self._seed_torch(self._seed)
        self.for_model()
        return self

    def __exit__(self, *_: object) -> None:
        self._callers.restore()

    def for_sample(self, row: int, held: Iterable[Any] = ()) -> None:
        """Seed the global generators, and those `held` by a data set, for reading one row.

        These seeds need not be long: none depends on another row, so knowing them shows nothing.
        """
        generators = list(held)
        count = 3 + len(generators)
        seeds = struct.unpack(f"<{count}I", self._bytes(b"row %d" % row, 4 * count))
        np.random.seed(seeds[0])  # noqa: NPY002
        random.seed(seeds[1])
        if self._seed is None:
            self._seed_torch(seeds[2])
        for generator, seed in zip(generators, seeds[3:], strict=True):
            _reseed(generator, seed)

    def for_model(self) -> None:
        """Seed the global generators afresh, whatever the user's code has done to them.

        The samples of a batch draw in turn, so these states must be beyond guessing.
        """
        self._turns += 1
        fresh = self._bytes(b"turn %d" % self._turns, 72 + _TWISTER.stop - _TWISTER.start)
        np.random.seed(np.frombuffer(fresh[:32], "<u4"))  # noqa: NPY002
        random.seed(int.from_bytes(fresh[32:64]))
        if self._seed is not None:
            return
        self._seed_torch(int.from_bytes(fresh[64:72]))
        state = torch.get_rng_state()
        if len(state) == _TORCH_STATE_BYTES:  # manual_seed uses only 32 bits of its seed
            state.numpy()[_TWISTER] = np.frombuffer(fresh[72:], np.uint8)
            torch.set_rng_state(state)

    def _bytes(self, label: bytes, count: int) -> bytes:
        return hashlib.shake_256(self._key + b"/" + label).digest(count)

    def _seed_torch(self, seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        for gpu in self._callers.gpus:
            state = torch.Generator(gpu).manual_seed(seed).get_state()
            torch.get_device_module(gpu).set_rng_state(state, gpu)


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.BitGenerator):
        generator.state = type(generator)(seed).state
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)
