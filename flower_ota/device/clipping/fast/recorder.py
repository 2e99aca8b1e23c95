"""Run a chunk forward under vmap, and note each use of a trainable parameter."""

import re
from collections.abc import Callable
from functools import lru_cache
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakSet

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.nn import functional as F

from flower_ota.device import _torch
from flower_ota.device._torch import is_per_sample
from flower_ota.device.clipping.fast import Unsupported
from flower_ota.device.clipping.fast.batched_ops import BATCHED_OPS
from flower_ota.device.clipping.fast.branches import Branches
from flower_ota.device.clipping.fast.guard import REFUSED, Guard, name_of
from flower_ota.device.clipping.fast.layers import RULES, Rule
from flower_ota.device.clipping.fast.recurrent import RECURRENT
from flower_ota.device.clipping.fast.rewrites import REWRITES
from flower_ota.device.clipping.job import Job
from flower_ota.device.clipping.precision import FullPrecision
from flower_ota.device.clipping.sums import Dense, Gradients
from flower_ota.device.trees import Batch, is_plain, leaves, map_tensors, widened

_RANDOM = re.compile(
    "rand|dropout|bernoulli|normal_?$|multinomial|uniform|poisson|gumbel|rrelu|exponential|gamma$"
    "|dirichlet|binomial|cauchy|geometric|fractional|attention|lstm|gru|rnn"
)
_MARK = "_recorded_from"  # the attribute that says what a tensor comes from
_FACTS = {int, bool, torch.Size, torch.dtype, torch.device}
_TRANSPOSES = {"T", "mT", "H", "mH", "real"}
_ON_GRAPH = {"backward", "register_hook", "retain_grad"}
_QUERIES = REFUSED | {"__bool__", "requires_grad_"}
# Written in Python around weights, or around a function of the user's.
_OPENED = (F.multi_head_attention_forward, F.triplet_margin_with_distance_loss)

Source = str | GradientEdge
"""A parameter's name, or the place in autograd's graph of a weight computed from parameters."""


class Use(NamedTuple):
    """A tensor whose gradient gives the per-sample gradients of some parameters."""

    edge: GradientEdge | Tensor  # an edge stays, whatever is done to its tensor in place later
    makers: list[tuple[Source, Callable[[Tensor], Gradients]]]
    input: Tensor
    version: int  # of the input, to notice a later write


class Recorder(FullPrecision):
    """The record of one forward pass.

    The user's code runs under vmap and sees a batch of one, and a `Guard` keeps the samples apart.
    Covered operations run on the whole chunk, with stand-ins for their parameters. Any other
    operation gets a copy of the parameter for each sample.

    If it `shares`, what depends on parameters alone is computed once for all samples, and is then
    treated like a parameter.
    """

    def __init__(self, job: Job, samples: int, branches: Branches, shares: bool) -> None:
        super().__init__(job.params)
        self.job, self.level = job, _torch.VmapLevel(samples)
        self.shares, self.has_shared = shares, False
        self.draws_as_loop = True
        self.uses: list[Use] = []
        self.nbytes = 0  # of the activations
        self._storages: WeakSet = WeakSet()
        self._copies: dict[Source, Tensor] = {}
        self._from_data, self._from_chance, self._from_weights = object(), object(), object()
        self._guard = Guard(self.level, branches.decide)

    def losses(self, chunk: Batch) -> Tensor:
        """Return the loss of each sample."""
        with self.level:
            sample = map_tensors(lambda part: self.level.wrap(widened(part).unsqueeze(1)), chunk)
            self._mark(sample, self._from_data)
            with self._guard.watching(), self:
                loss = self.job.loss(sample)
            self._origin([loss])
            return self.level.unwrap(loss)

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return self._guard.operation(super().__torch_function__, func, types, args, kwargs)

    def run(self, func: Any, types: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Do one operation of the user's code, for all samples."""
        name, is_query, draws = _describe(func)
        tensors = self.arguments
        if draws and (self.job.rng_state.reseeded or kwargs.get("generator") is not None):
            raise Unsupported  # a sample's numbers would depend on its place in the chunk
        if draws and "dropout" in name and not all(map(Tensor.is_contiguous, tensors)):
            self.draws_as_loop = False  # which draws in the order of memory, unlike vmap
        origin, trains = self._origin(tensors), any(map(self._trains, tensors))
        if is_query:
            result = self._query(func, name, args, kwargs, origin)
        else:
            result = self._compute(func, args, kwargs, trains)
        changed = args[0] if name == "__setitem__" else result
        if type(changed) not in _FACTS:
            self._mark(changed, self._from_chance if draws else origin, trains)
        return result

    def _origin(self, tensors: list[Tensor]) -> object:
        """Return the mark for what is computed from `tensors`."""
        origin = self._from_data
        for tensor in tensors:
            mark = getattr(tensor, _MARK, None)
            if mark is self._from_chance:
                origin = mark
            elif mark is self._from_data or mark is self._from_weights:
                continue
            elif is_per_sample(tensor) or tensor.grad_fn is not None:
                raise Unsupported
        return origin

    def _mark(self, result: Any, origin: object, trains: bool = False) -> None:
        for tensor in leaves(result):
            if is_per_sample(tensor):
                vars(tensor)[_MARK] = origin
                self._count(self.level.contents(tensor))
            elif isinstance(tensor, Tensor) and tensor.grad_fn is not None:
                vars(tensor)[_MARK] = self._from_weights if trains else origin

    def _count(self, chunk: Tensor) -> None:
        if (storage := chunk.untyped_storage()) not in self._storages:  # views count once
            self._storages.add(storage)
            self.nbytes += chunk.nbytes

    def _query(self, func: Any, name: str, args: Any, kwargs: dict, origin: object) -> Any:
        """Answer a question about a tensor, as it would be answered for a sample alone."""
        tensor, is_read = args[0], func.__name__ != "__set__"
        if not is_per_sample(tensor):
            if name in _ON_GRAPH or func is torch.autograd.grad:
                raise Unsupported
            if name == "grad_fn" and tensor.grad_fn is not None:
                raise Unsupported  # a hook on it would not be called
            if not is_read and (id(tensor) in self.leaves or tensor.grad_fn is not None):
                self._copies.pop(self._source(tensor), None)
            return func(*args, **kwargs)
        if name in ("__bool__", "item") and origin is self._from_chance:
            raise Unsupported  # a second pass would draw again, and so favour the majority
        if not is_read:
            raise Unsupported
        if name == "requires_grad_":
            self.level.contents(tensor).requires_grad = all([*args[1:], *kwargs.values()])
            return tensor
        return tensor.detach() if name == "data" else self._guard.call(func, args, kwargs)

    def _compute(self, func: Any, args: Any, kwargs: dict[str, Any], trains: bool) -> Any:
        result = None
        if trains and (rule := RULES.get(func)):
            result = self._cover(rule, dict(zip(rule.names, args, strict=False), **kwargs))
        elif trains and (rewrite := REWRITES.get(func)) and "out" not in kwargs:
            with self:
                result = rewrite(*args, **kwargs)
        elif batched := BATCHED_OPS.get(func):
            result = None if trains else batched.run(self.level, args, kwargs)
        elif recurrent := RECURRENT.get(func):
            return self._recur(recurrent, args, kwargs)
        elif func in _OPENED:
            with self:
                return _opened(func)(*args, **kwargs)
        if result is not None:
            return result
        if not trains:
            return self._guard.call(func, args, kwargs)
        draws = _describe(func)[2]
        if self.shares and not draws and not any(map(is_per_sample, leaves((args, kwargs)))):
            return self._share(func, args, kwargs)
        copies, keywords = map_tensors(self._copy, (args, kwargs))
        result = self._guard.call(func, copies, keywords)
        return args[0] if args and result is copies[0] else result  # `weight.to(its own dtype)`

    def _share(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Do an operation on weights alone, once. vmap stays on, so no draw can be shared."""
        result = func(*args, **kwargs)
        for tensor in leaves(result):
            if isinstance(tensor, Tensor):
                self.has_shared = True
                if tensor.is_complex() or not is_plain(tensor):
                    raise Unsupported
        return result

    def _trains(self, value: Any) -> bool:
        is_weight = id(value) in self.leaves or getattr(value, _MARK, None) is self._from_weights
        return is_weight and value.requires_grad and torch.is_grad_enabled()

    def _source(self, weight: Tensor) -> Source:
        if id(weight) in self.leaves:
            return self.leaves[id(weight)][0]
        return GradientEdge(*get_gradient_edge(weight)[:2])

    def _copy(self, tensor: Tensor) -> Tensor:
        """Give each sample its own view of a parameter, so that their gradients stay apart."""
        if not self._trains(tensor):
            return tensor
        if (source := self._source(tensor)) not in self._copies:
            with self.level.suspended():
                views = tensor.detach().expand(self.level.samples, *tensor.shape)
                views.requires_grad = True
            self.uses.append(Use(views, [(source, Dense)], views, _torch.writes_to(views)))
            self._copies[source] = self.level.wrap(views)
        return self._copies[source]

    def _chunk(self, tensor: Tensor) -> Tensor:
        return self.level.unwrap(self._copy(tensor))

    def _is_shared(self, value: object) -> bool:
        return not (is_per_sample(value) or self._trains(value))

    def _cover(self, rule: Rule, arguments: dict[str, Any]) -> Tensor | None:
        for role, value in arguments.items():
            is_parameter = role in ("weight", "bias") and self._trains(value)
            if not (role == "input" or is_parameter or self._is_shared(value)):
                return None
        arguments["input"] = self._chunk(arguments["input"])
        try:
            with self.level.suspended():
                return self.level.wrap(self._record(rule, arguments))
        except Unsupported:
            return None

    def _record(self, rule: Rule, arguments: dict[str, Any]) -> Tensor:
        """Apply `rule` to a whole chunk, with stand-ins for its trainable parameters."""
        sources = {}
        for role in ("weight", "bias"):
            if self._trains(arguments.get(role)):
                sources[role] = self._source(arguments[role])
                arguments[role] = torch.nn.Parameter(arguments[role].detach())
        input, result = arguments["input"], rule.apply(**arguments)
        output = result.output.clone() if _torch.is_view(result.output) else result.output
        if makers := [(source, getattr(result, role)) for role, source in sources.items()]:
            self.uses.append(Use(get_gradient_edge(output), makers, input, _torch.writes_to(input)))
        return output.view(result.shape)

    def _recur(self, recurrent: Callable[..., Any], args: Any, kwargs: dict[str, Any]) -> Any:
        is_packed = len(args) > 3 and isinstance(args[3], list | tuple)
        if kwargs or is_packed or any(map(is_per_sample, leaves(args[2:]))):
            raise Unsupported

        def linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
            output = self._record(RULES[F.linear], {"input": input, "weight": weight, "bias": bias})
            self.nbytes += output.nbytes  # with its gradient and the gates, about a step's worth
            return output

        chunks = map_tensors(self._chunk, args[:2])
        with self.level.suspended():
            return map_tensors(self.level.wrap, recurrent(linear, *chunks, *args[2:]))


@lru_cache(4096)
def _describe(func: Any) -> tuple[str, bool, bool]:
    """Return an operation's name, whether it only asks about a tensor, and whether it may draw."""
    name = name_of(func)
    if getattr(func, "__name__", "") in ("__get__", "__set__", "__delete__"):
        return name, name not in _TRANSPOSES, False
    return name, name in _QUERIES, bool(_RANDOM.search(name))


def _opened(func: Any) -> FunctionType:
    """Return a Python function of torch that shows the recorder its steps, and not itself."""
    checks = ("has_torch_function", "has_torch_function_variadic")
    namespace = func.__globals__ | dict.fromkeys(checks, lambda *_: False)
    return FunctionType(func.__code__, namespace, func.__name__, func.__defaults__)
