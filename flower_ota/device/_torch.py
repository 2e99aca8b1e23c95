"""All that flower-ota takes from outside torch's public API. Any release may change these parts."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge
from torch.nn.modules import module as torch_module
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd
from torch.nn.modules.instancenorm import _InstanceNorm
from torch.utils._python_dispatch import TorchDispatchMode

AnyBatchNorm, AnyDropout, AnyInstanceNorm = _BatchNorm, _DropoutNd, _InstanceNorm
WEIGHT_NORM = getattr(torch, "_weight_norm", None)
CHECKPOINT_GENERATORS = (
    "_checkpoint_without_reentrant_generator",
    "_checkpoint_without_reentrant_generator_impl",
)
"""What `torch.utils.checkpoint` runs around a function, by its names in different releases."""


def global_hooks() -> list[Callable[..., Any]]:
    """Return the hooks that run on every module."""
    kinds = ("forward_pre", "forward", "backward_pre", "backward")
    tables = [getattr(torch_module, f"_global_{kind}_hooks") for kind in kinds]
    return [hook for table in tables for hook in table.values()]


def forward_hooks(module: nn.Module) -> list[Callable[..., Any]]:
    """Return the hooks that run before or after a module's `forward`, the global ones included."""
    return [
        *torch_module._global_forward_pre_hooks.values(),
        *torch_module._global_forward_hooks.values(),
        *module._forward_pre_hooks.values(),
        *module._forward_hooks.values(),
    ]


def has_backward_hooks(modules: Iterable[nn.Module], parameters: Iterable[Tensor]) -> bool:
    """Whether a hook may change gradients. Only a plain backward pass is sure to call it."""
    return bool(
        torch_module._global_backward_hooks
        or torch_module._global_backward_pre_hooks
        or any(module._backward_hooks or module._backward_pre_hooks for module in modules)
        or any(map(gradient_hooks, parameters))
    )


def gradient_hooks(tensor: Tensor) -> dict | None:
    """Return the table that `register_hook` fills."""
    return tensor._backward_hooks


def accumulation_hooks(tensor: Tensor) -> dict | None:
    """Return the table that `register_post_accumulate_grad_hook` fills."""
    return tensor._post_accumulate_grad_hooks


def own_parameters(layer: nn.Module) -> dict[str, Any]:
    """Return a layer's parameters by name, with None for an absent bias."""
    return layer._parameters


def uncompiled(model: nn.Module) -> nn.Module | None:
    """Return the module inside torch.compile's wrapper, or None for any other module."""
    return model._modules.get("_orig_mod") if isinstance(model._modules, dict) else None


def script_attributes(module: Any) -> Iterator[tuple[Any, Callable[[], None]]]:
    """Yield each value that a TorchScript module holds outside Python, and how to put it back."""
    for name in module._concrete_type.get_attributes():
        value = module._c.getattr(name)
        yield value, partial(module._c.setattr, name, value)


def is_control_flow(func: object) -> bool:
    """Whether `func` is an operator such as torch.cond."""
    return type(func).__module__.startswith("torch._higher_order_ops")


def namespace_of(func: object) -> str | None:
    """Return where a registered operator belongs, such as "aten", or None for other functions."""
    if isinstance(func, torch._ops.OpOverloadPacket):
        return func._qualified_op_name.partition("::")[0]
    return getattr(func, "namespace", "") if isinstance(func, torch._ops.OperatorBase) else None


def writes_to(tensor: Tensor) -> int:
    """Return how often a tensor has been changed in place."""
    return tensor._version


def is_view(tensor: Tensor) -> bool:
    """Whether a tensor is a view of another."""
    return tensor._base is not None


def leave_graph(tensor: Tensor) -> None:
    """Detach a tensor in place, even if it is a view."""
    if tensor._base is None:
        tensor.detach_()
    else:
        tensor._base.detach_()
        torch._C._swap_tensor_impl(tensor, tensor.data)


def leaf_at(edge: GradientEdge) -> Tensor | None:
    """Return the tensor at a place in autograd's graph, if no operation has made it."""
    return getattr(edge.node, "variable", None)


def operation_at(edge: GradientEdge) -> str:
    """Return the name of the operation that has made the tensor there, such as "Mul"."""
    return edge.node.name().partition("Backward")[0]


def outputs_at(edge: GradientEdge) -> list[GradientEdge]:
    """Return the places of all that this operation has made."""
    return [GradientEdge(edge.node, index) for index in range(len(edge.node._input_metadata))]


def layout_at(edge: GradientEdge) -> tuple[torch.Size, torch.dtype]:
    """Return the shape and the dtype of the tensor there."""
    metadata = edge.node._input_metadata[edge.output_nr]
    return torch.Size(metadata.shape), metadata.dtype


def slopes_at(edge: GradientEdge, ones: Tensor) -> list[tuple[GradientEdge, Tensor]]:
    """Return that operation's inputs, and their gradients before any broadcast is summed."""
    node: Any = edge.node
    grads = node(ones)
    pairs = zip(node.next_functions, grads if isinstance(grads, tuple) else [grads], strict=True)
    return [(GradientEdge(*source), grad) for source, grad in pairs if source[0] is not None]


def backward(edges: list[GradientEdge], grads: list[Tensor], leaves: tuple[Tensor, ...]) -> tuple:
    """Do `torch.autograd.grad` and keep the graph. That would import sympy to check `grads`."""
    run = torch.autograd.graph._engine_run_backward
    return run(tuple(edges), tuple(grads), True, False, leaves, True, accumulate_grad=False)


def is_per_sample(value: object) -> bool:
    """Whether `value` is a tensor that vmap has wrapped, and may differ from sample to sample."""
    return isinstance(value, Tensor) and torch._C._functorch.is_batchedtensor(value)


class KernelWatch(TorchDispatchMode):
    """Reports each kernel that computes on a tensor in this thread, from Python or from C++.

    It is started and stopped around every operation, for which `with` would be too slow.
    """

    def __init__(self, report: Callable[[object], None]) -> None:
        super().__init__()
        self._report = report

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # which would import it

    def start(self) -> None:
        """Begin to report."""
        torch._C._push_on_torch_dispatch_stack(self)

    def stop(self) -> bool:
        """Cease to report. Return whether no other mode has been entered since the start."""
        later = []
        while (mode := torch._C._pop_torch_dispatch_stack(None)) is not self:
            later.append(mode)
        for mode in reversed(later):
            torch._C._push_on_torch_dispatch_stack(mode)
        return not later

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        only_makes = func.overloadpacket.__name__ in ("empty", "lift_fresh", "detach")
        if not only_makes:  # as `torch.from_numpy` and `nn.Parameter` do
            self._report(func)
        with torch._C.DisableTorchFunction():
            return func(*args, **(kwargs or {}))


class VmapLevel:
    """One level of vmap, in which a wrapped chunk looks like a single sample.

    Only the batched paths use this, and their self-test tries it first.
    """

    def __init__(self, samples: int, randomness: str = "different") -> None:
        self.samples, self._randomness = samples, randomness
        self._api: Any = torch._C._functorch

    def __enter__(self) -> Self:
        from torch._functorch.vmap import vmap_increment_nesting

        with ExitStack() as undo:
            if self._api._is_vmap_fallback_enabled():  # its backward pass has a quadratic cost
                undo.callback(self._api._set_vmap_fallback_enabled, True)
                self._api._set_vmap_fallback_enabled(False)
            self._level = undo.enter_context(vmap_increment_nesting(self.samples, self._randomness))
            self._undo = undo.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._undo.close()

    def is_innermost(self) -> bool:
        """Whether the code has not begun a vmap or another transform of its own."""
        return self._api.current_level() == self._level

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
