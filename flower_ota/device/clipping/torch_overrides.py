"""Switch off, for the length of a call, what makes torch less exact or hides its steps."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch.utils import checkpoint

from flower_ota.device import _torch

_lock = threading.Lock()
_calls: list[None] = []  # in progress, on any thread
_undo = ExitStack()


@contextmanager
def plain_torch(place: torch.device) -> Iterator[None]:
    """Run eagerly, in true float32, and without recomputing activations.

    These switches belong to the process, so the first call in sets them and the last one out
    puts them back. None changes what a model computes, beyond rounding.
    """
    try:
        with _lock:
            _calls.append(None)
            if len(_calls) == 1:
                _switch()
        # An enclosing autocast would also lower the precision of the norms.
        kind = place.type
        casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        with torch.autocast(kind, enabled=False) if casts else nullcontext():
            yield
    finally:
        with _lock:
            _calls.pop()
            if not _calls:
                _undo.close()


def _switch() -> None:
    if "torch._dynamo" in sys.modules:  # or else nothing is compiled, and the import is slow
        _undo.enter_context(torch.compiler.set_stance("force_eager"))
    # A recomputation would run outside vmap, and a reentrant one hides its parameters.
    for name in _torch.CHECKPOINT_GENERATORS:
        _set(checkpoint, name, _do_nothing_around)
    if function := getattr(checkpoint, "CheckpointFunction", None):
        _undo.callback(delattr, function, "apply")  # which uncovers the inherited one
        function.apply = staticmethod(_run_plainly)
    # This is for inference, but the test for it reads the values of a padding mask.
    _undo.callback(
        torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
    )
    torch.backends.mha.set_fastpath_enabled(False)
    _use_full_float32()


def _do_nothing_around(*_: Any, **__: Any) -> Iterator[None]:
    yield


def _run_plainly(function: Callable[..., Any], _preserve_rng_state: bool, *args: Any) -> Any:
    return function(*args)


def _use_full_float32() -> None:
    """Forbid TF32 and bfloat16 inside float32 kernels, whose rounding depends on the batch.

    Since 2.9, torch has a switch for each kind of kernel beside its two older ones, and reading an
    older one raises while they disagree. The user's code may do that, as `cudnn.flags()` does, so
    both sets are changed. Setting an older switch overwrites the newer, so those are put back last.
    """
    backends: Any = torch.backends
    cpu, gpu, on_cuda = backends.mkldnn, backends.cudnn, torch.cuda.is_initialized()
    has_newer = hasattr(cpu, "matmul")
    kernels = [cpu.matmul, cpu.conv, backends.cuda.matmul] if has_newer else []
    kernels += [gpu.conv, gpu.rnn] if has_newer and on_cuda else []
    for kernel in kernels:
        _undo.callback(setattr, kernel, "fp32_precision", kernel.fp32_precision)
    if (matmul := _older(torch.get_float32_matmul_precision, "highest")) != "highest":
        _undo.callback(torch.set_float32_matmul_precision, matmul)
        torch.set_float32_matmul_precision("highest")
    if on_cuda:
        _undo.callback(setattr, gpu, "allow_tf32", _older(lambda: gpu.allow_tf32, True))
        gpu.allow_tf32 = False
    for kernel in kernels:
        if kernel.fp32_precision not in ("none", "ieee"):
            kernel.fp32_precision = "ieee"


def _older(read: Callable[[], Any], default: object) -> Any:
    """Read an older switch. If that raises, the user has set the newer ones instead."""
    try:
        return read()
    except RuntimeError:
        return default


def _set(owner: object, name: str, value: object) -> None:
    if hasattr(owner, name):
        _undo.callback(setattr, owner, name, getattr(owner, name))
        setattr(owner, name, value)
