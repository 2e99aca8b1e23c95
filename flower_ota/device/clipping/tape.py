"""Run a chunk forward under vmap, and note each use of a parameter in a covered operation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C import _functorch as functorch
from torch._functorch.vmap import vmap_increment_nesting
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.overrides import TorchFunctionMode

from flower_ota.device.clipping.job import Job, Unsupported
from flower_ota.device.clipping.layers import RULES, Rule
from flower_ota.device.clipping.shortcuts import SHORTCUTS, Shortcut
from flower_ota.device.clipping.terms import Term

# Under vmap these describe a wrapper and not the tensor, so code that asks would be misled.
_GRAPH_QUERIES = {
    getattr(Tensor, name).__get__ for name in ("requires_grad", "grad_fn", "is_leaf", "data")
}


class Use(NamedTuple):
    """One call of a covered operation."""

    edge: GradientEdge  # of the output as it was made, whatever is done to it in place later
    terms: list[tuple[str, Callable[[Tensor], Term]]]  # by parameter name
    input: Tensor
    version: int  # of the input, to notice a later write


class Tape(TorchFunctionMode):
    """The record of one forward pass.

    The user's code runs under vmap and sees a batch of one, so it cannot mix samples. Covered
    operations run on the whole chunk, with stand-ins for their parameters. A real parameter that
    still ends up in the graph was therefore used in some other way.
    """

    def __init__(self, job: Job) -> None:
        super().__init__()
        self.job = job
        self.uses: list[Use] = []
        self._sizes: dict[int, int] = {}
        self._stand_ins = {
            id(p): (name, p.detach().requires_grad_()) for name, p in job.params.items()
        }

    def losses(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """Return the loss of each sample."""
        self._samples = inputs.shape[0]
        with vmap_increment_nesting(self._samples, "different") as self._level:
            sample, target = self._wrap(inputs), self._wrap(targets)
            with self:
                loss = self.job.loss(sample, target)
            return self._unwrap(loss)

    @property
    def activation_bytes(self) -> int:
        """Roughly the memory that the pass needed for each sample."""
        return sum(self._sizes.values()) // self._samples

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result, kwargs = None, kwargs or {}
        if (rule := RULES.get(func)) and torch.is_grad_enabled():
            result = self._record(rule, dict(zip(rule.names, args, strict=False), **kwargs))
        elif shortcut := SHORTCUTS.get(func):
            result = self._shorten(shortcut, args, kwargs)
        elif func in _GRAPH_QUERIES and _per_sample(args[0]):
            raise Unsupported
        if result is None:
            result = func(*args, **kwargs)
        if _per_sample(result):
            chunk = functorch.get_unwrapped(result)
            if not _per_sample(chunk):
                address = chunk.untyped_storage().data_ptr()  # views count once
                self._sizes[address] = max(self._sizes.get(address, 0), chunk.nbytes)
        return result

    def _record(self, rule: Rule, arguments: dict[str, Any]) -> Tensor | None:
        names = {}
        for role in ("weight", "bias"):
            value = arguments.get(role)
            if id(value) in self._stand_ins:
                names[role], arguments[role] = self._stand_ins[id(value)]
            elif _per_sample(value):
                return None
        if not names or functorch.current_level() != self._level:
            return None
        input = arguments["input"] = self._unwrap(arguments["input"])
        result = rule.apply(**arguments)
        output = result.output if result.output._base is None else result.output.clone()
        terms = [(name, getattr(result, role)) for role, name in names.items()]
        self.uses.append(Use(get_gradient_edge(output), terms, input, input._version))
        return self._wrap(output.view(result.shape))

    def _shorten(self, shortcut: Shortcut, args: tuple, kwargs: dict[str, Any]) -> Tensor | None:
        chunks, options = args[: shortcut.chunks], args[shortcut.chunks :]
        if len(chunks) < shortcut.chunks or functorch.current_level() != self._level:
            return None
        if any(map(_per_sample, (*options, *kwargs.values()))):
            return None
        result = shortcut.apply(*map(self._unwrap, chunks), *options, **kwargs)
        return None if result is None else self._wrap(result)

    def _wrap(self, chunk: Tensor) -> Tensor:
        return functorch._add_batch_dim(chunk, 0, self._level)

    def _unwrap(self, sample: Tensor) -> Tensor:
        return functorch._remove_batch_dim(sample, self._level, self._samples, 0)


def _per_sample(value: object) -> bool:
    return isinstance(value, Tensor) and functorch.is_batchedtensor(value)
