"""The private parts of torch's vmap that the fast path needs. `selftest` tries them first."""

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor


class Level:
    """One level of vmap. Inside it, a wrapped chunk looks like a single sample."""

    def __init__(self, samples: int) -> None:
        self.samples, self._api = samples, torch._C._functorch

    def __enter__(self) -> "Level":
        from torch._functorch.vmap import vmap_increment_nesting

        self._nesting = vmap_increment_nesting(self.samples, "different")
        self._level = self._nesting.__enter__()
        return self

    def __exit__(self, *error: Any) -> None:
        self._nesting.__exit__(*error)

    def is_innermost(self) -> bool:
        """Whether the code has not begun a vmap or another transform of its own."""
        return self._api.current_level() == self._level

    def is_wrapped(self, value: object) -> bool:
        """Whether `value` is a tensor that may differ from sample to sample."""
        return isinstance(value, Tensor) and self._api.is_batchedtensor(value)

    def wrap(self, chunk: Tensor) -> Tensor:
        """Hide the first axis."""
        return self._api._add_batch_dim(chunk, 0, self._level)

    def unwrap(self, sample: Tensor) -> Tensor:
        """Return the whole chunk, with the sample on the first axis."""
        return self._api._remove_batch_dim(sample, self._level, self.samples, 0)

    def contents(self, sample: Tensor) -> Tensor:
        """Return the whole chunk as it lies, with the sample on any axis."""
        return self._api.get_unwrapped(sample)

    def suspended(self) -> AbstractContextManager:
        """Leave vmap for a while, to work on whole chunks."""
        return torch._C._DisableFuncTorch()
