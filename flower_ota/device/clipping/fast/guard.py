"""Keep the rows of a chunk apart while the user's code runs on all of them under vmap.

A row is a sample in clipping, and a device in local training. Each has to get what it would get
alone. vmap sees to most of that, and the guard to the rest:

1. An operation that turns the rows' values into one value for all never runs on the chunk.
2. Nor does one whose rule in vmap is known to be unsafe.
3. No code may touch the chunk where the guard cannot see it.
4. Any error or refusal discards the chunk, even if the user's code catches it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor

from flower_ota.device import _torch
from flower_ota.device._torch import is_per_sample
from flower_ota.device.clipping.fast import Unsupported
from flower_ota.device.trees import is_plain, leaves, map_tensors

# Given so many arguments that differ by row, vmap joins the rows' tensors or skips a range check,
# so that a bad index could reach a neighbour. The tests search torch's own table for others.
_UNSAFE = {"embedding": 2, "index_fill": 1, "one_hot": 1}
# These answer for the whole chunk. Rule 1 would catch them, but torch.distributions needs speed.
_FOR_EACH_ROW = {"_is_all_true": torch.all, "_is_any_true": torch.any}
# These would hand the rows' values to Python, or act on the graph of the whole chunk.
REFUSED = {
    *("item", "tolist", "numpy", "__array__", "__int__", "__float__", "__index__"),
    *("backward", "grad", "register_hook", "retain_grad"),
}
# The exceptions to rule 1, which read no value of a row: only its shape, its dtype or its device.
_READS_LAYOUT = {
    *("shape", "size", "ndim", "dim", "ndimension", "numel", "nelement", "__len__", "__hash__"),
    *("stride", "is_contiguous", "layout", "is_sparse", "is_nested", "is_quantized", "is_mkldnn"),
    *("dtype", "type", "result_type", "is_floating_point", "is_complex", "is_signed"),
    *("element_size", "itemsize", "nbytes", "is_same_size", "names", "has_names"),
    *("device", "get_device", "is_cpu", "is_cuda", "is_mps", "is_xpu", "is_xla", "is_meta"),
    *("to", "type_as", "reshape_as", "new", "new_tensor"),
}
_PLAIN = {Tensor, torch.nn.Parameter}  # a subclass may redefine any operation


class Guard:
    """Watches one pass over a chunk. A `TorchFunctionMode` hands it each operation.

    Parameters
    ----------
    level
        The level of vmap that hides the rows.
    decide
        Takes each row's condition at an `if`, and returns the turn to take.
    """

    def __init__(self, level: _torch.VmapLevel, decide: Callable[[Tensor], bool]) -> None:
        self.level, self._decide = level, decide
        self._unseen = _torch.KernelWatch(self._refuse_unseen)
        self._error: Exception | None = None
        self._is_inside = False  # an operation

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Run the user's code. At its end, raise the first error, whether or not it was caught."""
        self._unseen.start()
        try:
            yield
        finally:
            self._unseen.stop()
            if self._error:
                raise self._error

    def operation(self, handle: Callable[..., Any], func: Any, types: Any, *rest: Any) -> Any:
        """Let the mode `handle` a call of `__torch_function__`, and remember any error."""
        is_outermost, self._is_inside = not self._is_inside, True
        try:
            is_only_watcher = self._unseen.stop() if is_outermost else True
            if not (is_only_watcher and self.level.is_innermost() and _PLAIN.issuperset(types)):
                raise Unsupported("the code has a transform, a mode or a tensor class of its own")
            return handle(func, types, *rest)
        except Exception as error:
            self._error = self._error or error
            raise
        finally:
            if is_outermost:
                self._is_inside = False
                self._unseen.start()

    def _refuse_unseen(self, kernel: object) -> None:
        self._error = self._error or Unsupported(f"{kernel} runs out of sight, as in TorchScript")

    def call(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Do an operation for all rows: under vmap, or row by row. Or raise Unsupported."""
        name, given = name_of(func), leaves((args, kwargs) if kwargs else args)
        differing = sum(map(is_per_sample, given))
        if not differing or name in _READS_LAYOUT:
            return func(*args, **kwargs)
        if name == "__bool__" or (name == "item" and args[0].dtype == torch.bool):
            return self._decide(self.level.unwrap(args[0].reshape(()).bool()))
        if name == "requires_grad" and func.__name__ == "__get__":  # the wrapper never does
            return self.level.contents(args[0]).requires_grad
        if name in REFUSED or not _is_torchs(func) or any(map(_is_code, given)):
            raise Unsupported(f"{name} would see the whole chunk")
        func = _FOR_EACH_ROW.get(name, func)
        writes = _writes(name, kwargs)
        if differing < _UNSAFE.get(name.removesuffix("_"), differing + 1):
            try:
                result = func(*args, **kwargs)
            except RuntimeError as error:
                if writes or "vmap fallback" not in str(error):
                    raise
            else:
                if name == "__setitem__" or _stays_apart(result, [] if writes else given):
                    return result
        if writes:
            raise Unsupported(f"{name} cannot write to each row apart")
        return self._row_by_row(func, args, kwargs)

    def _row_by_row(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Call `func` for each row, and wrap its results as vmap would."""
        level = self.level
        wrapped = filter(is_per_sample, leaves((args, kwargs)))
        chunks = {id(tensor): level.unwrap(tensor) for tensor in wrapped}

        def call(rows: tuple[Tensor, ...]) -> Any:
            own = dict(zip(chunks, rows, strict=True))
            given, keywords = map_tensors(lambda part: own.get(id(part), part), (args, kwargs))
            result = func(*given, **keywords)
            if result is None or not all(isinstance(leaf, Tensor) for leaf in leaves(result)):
                raise Unsupported("only tensors can differ from row to row")
            return result

        with level.suspended():
            results = list(map(call, zip(*map(Tensor.unbind, chunks.values()), strict=True)))
            stacks = map(torch.stack, zip(*map(leaves, results), strict=True))
            return map_tensors(lambda _: level.wrap(next(stacks)), results[0])


def _stays_apart(result: Any, given: list[Any]) -> bool:
    """Whether each part of a result differs by row, or only views a tensor that was `given`."""
    if is_per_sample(result) or result is NotImplemented:
        return True
    shared = [part for part in leaves(result) if not is_per_sample(part)]
    if not shared:
        return result is not None
    memories = {_memory_of(part) for part in given} - {None}
    return memories.issuperset(map(_memory_of, shared))


def _memory_of(value: object) -> object:
    is_shared = isinstance(value, Tensor) and not is_per_sample(value) and is_plain(value)
    return value.untyped_storage() if isinstance(value, Tensor) and is_shared else None


def _writes(name: str, kwargs: dict[str, Any]) -> bool:
    is_in_place = name.endswith("_") and (not name.endswith("__") or name.startswith("__i"))
    has_output = bool(kwargs.get("inplace")) or kwargs.get("out") is not None
    return is_in_place or has_output or name == "__setitem__"


def _is_code(argument: object) -> bool:
    """Whether an operation could call this argument, out of the guard's sight."""
    return callable(argument) and not isinstance(argument, type)


@lru_cache(4096)
def _is_torchs(func: Any) -> bool:
    """Whether an operation is torch's own. Another may bring its own rule for vmap."""
    if isinstance(func, FunctionType | MethodType):
        return getattr(func, "__globals__", {}).get("__name__", "").startswith("torch.")
    return _torch.namespace_of(func) in (None, "aten")


@lru_cache(4096)
def name_of(func: Any) -> str:
    """Return the name of an operation, or of the attribute that it reads or sets."""
    name = getattr(func, "__name__", "").partition(".")[0]  # aten's are like "add_.Tensor"
    is_attribute = name in ("__get__", "__set__", "__delete__")
    return getattr(func.__self__, "__name__", "") if is_attribute else name
