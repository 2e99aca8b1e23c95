"""Save, compare and put back the global random generators of Python, NumPy and torch.

This module does not import torch, so that the commands which need none start quickly.
"""

import pickle
import random
import sys
from typing import Any

import numpy as np


class GlobalRngState:
    """The global generators as they are now.

    Attributes
    ----------
    gpus
        The torch devices whose generators are included: every GPU that this process has begun to
        use, since code may draw on any of them, and those among the `places`.
    """

    def __init__(self, *places: Any) -> None:
        self._torch: Any = sys.modules.get("torch")
        places = (*_gpus_in_use(self._torch), *places) if self._torch else ()
        self.gpus = [place for place in dict.fromkeys(places) if place.type not in ("cpu", "meta")]
        self._remember()

    def _remember(self) -> None:
        self._python, self._numpy = _states()
        if self._torch:
            self._seeds, self._streams = self._torch_seeds(), self._torch_streams()

    def _torch_seeds(self) -> list[int]:
        torch, seeds = self._torch, [self._torch.initial_seed()]
        for gpu in self.gpus:  # not every kind of GPU has an `initial_seed` of its own
            state = torch.get_device_module(gpu).get_rng_state(gpu)
            seeds.append(torch.Generator(gpu).set_state(state).initial_seed())
        return seeds

    def _torch_streams(self) -> list[Any]:
        torch = self._torch
        on_gpus = [torch.get_device_module(gpu).get_rng_state(gpu) for gpu in self.gpus]
        return [torch.get_rng_state(), *on_gpus]

    def restore(self) -> None:
        """Put all of them back."""
        random.setstate(self._python)
        np.random.set_state(pickle.loads(self._numpy))  # noqa: NPY002
        if self._torch:
            self._torch.set_rng_state(self._streams[0])
            for gpu, state in zip(self.gpus, self._streams[1:], strict=True):
                self._torch.get_device_module(gpu).set_rng_state(state, gpu)

    @property
    def has_moved(self) -> bool:
        """Whether any of them has been drawn from, or seeded."""
        if _states() != (self._python, self._numpy):
            return True
        return not all(map(self._torch.equal, self._torch_streams(), self._streams))

    @property
    def reseeded(self) -> bool:
        """Whether one of torch's generators has been given a new seed."""
        return self._torch_seeds() != self._seeds

    def renew(self) -> bool:
        """Keep the sample that has just run from steering the numbers that later ones get.

        Samples may draw from torch's generators in turn. If one has seeded any of those, or has
        touched NumPy's or Python's, that library gets a new seed from its saved state. Returns
        whether any did.
        """
        torch = self._torch
        seeded_torch = self.reseeded
        python, numpy = _states()
        used_numpy, used_python = numpy != self._numpy, python != self._python
        if seeded_torch:
            torch.set_rng_state(self._streams[0])
            torch.manual_seed(int(torch.randint(2**62, (), device="cpu")))  # the GPUs' too
        if used_numpy:
            np.random.set_state(pickle.loads(self._numpy))  # noqa: NPY002
            np.random.seed(np.random.randint(2**31, size=8))  # noqa: NPY002
        if used_python:
            random.setstate(self._python)
            random.seed(random.getrandbits(256))
        renewed = seeded_torch or used_numpy or used_python
        if renewed:
            self._remember()
        return renewed


def _gpus_in_use(torch: Any) -> list[Any]:
    """List the devices of torch's accelerator, without starting one that is still idle."""
    kind = torch.accelerator.current_accelerator()
    if kind is None:
        return []
    module = torch.get_device_module(kind)
    if not getattr(module, "is_initialized", module.is_available)():  # MPS has no idle state
        return []
    return [torch.device(kind.type, index) for index in range(module.device_count())]


def _states() -> tuple[Any, bytes]:
    """Return the states of Python's and NumPy's generators."""
    return random.getstate(), pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002
