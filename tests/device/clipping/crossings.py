"""Search torch's own table of operations for one that lets a row of a chunk reach another.

Run it as a script, since importing that table changes torch's global flags. It prints the faults
as JSON. Given names, it tries only those operations, and under plain vmap, without the guard.
"""

import itertools
import json
import sys
import warnings
from contextlib import ExitStack

import torch
from torch.utils import _pytree as tree

from flower_ota.device._torch import VmapLevel
from flower_ota.device.local.batched import _Guarded

SAMPLES = 8  # of each operation's arguments
BAD_NUMBERS, BAD_INDICES = (torch.nan, torch.inf, 1e30), (-1, -3, 5, 6, 11)
# These return memory as they find it, or the memory around their input.
# With pivots that no factorisation gave, ldl_solve corrupts the memory even without vmap.
UNDEFINED = ("empty", "resize", "as_strided", "ldl_solve")


def on_a_chunk(call, stacks, guarded):
    """Return each result with the rows on its first axis, or None if the chunk is refused."""
    try:
        with VmapLevel(3, randomness="error") as level:
            rows, mode = [level.wrap(stack.clone()) for stack in stacks], _Guarded(level, [])
            with ExitStack() as guards:
                for guard in (mode.guard.watching(), mode) if guarded else ():
                    guards.enter_context(guard)
                results = call(rows)
            return [level.unwrap(result).to_dense() for result in results]
    except Exception:
        return None


def are_close(found, wanted):
    return found.shape == wanted.shape and torch.allclose(found, wanted, 1e-3, 1e-4, equal_nan=True)


def fault_of(operation, sample, guarded):
    """Return how many chunks ran, and what went wrong when the middle one of three rows was bad."""
    flat, structure = tree.tree_flatten((sample.input, sample.args, sample.kwargs))
    places = [i for i, x in enumerate(flat) if torch.is_tensor(x) and x.layout == torch.strided]

    def call(rows):
        own = dict(zip(places, rows, strict=True))
        first, rest, keywords = tree.tree_unflatten(
            [own.get(i, x) for i, x in enumerate(flat)], structure
        )
        return list(filter(torch.is_tensor, tree.tree_leaves(operation(first, *rest, **keywords))))

    clean = [torch.stack([flat[i]] * 3) for i in places]
    if not places or (wanted := on_a_chunk(call, clean, guarded)) is None:
        return 0, None
    ran = 0
    for position, stack in enumerate(clean):
        is_mask = stack.dtype == torch.bool
        for bad in BAD_NUMBERS if stack.is_floating_point() else (0, 1) if is_mask else BAD_INDICES:
            poisoned = [x.clone() for x in clean]
            poisoned[position][1] = bad % 256 if stack.dtype == torch.uint8 else bad
            if (found := on_a_chunk(call, poisoned, guarded)) is None:
                continue
            ran += 1
            if not all(are_close(a[::2], b[::2]) for a, b in zip(found, wanted, strict=True)):
                return ran, f"a row with {bad} in argument {position} changes the others"
            try:
                call([x[1].clone() for x in poisoned])
            except Exception:
                return (
                    ran,
                    f"a row with {bad} in argument {position} fails alone, but not in a chunk",
                )
    return ran, None


def search(names):
    faults, tried = {}, set()
    # Importing the table changes torch's global flags, so that must not happen under pytest.
    from torch.testing._internal.common_methods_invocations import op_db

    for op in op_db:
        dtypes = [d for d in (torch.float32, torch.int64) if d in op.supported_dtypes("cpu")]
        is_wanted = op.name in names if names else not any(word in op.name for word in UNDEFINED)
        if not (dtypes and is_wanted):
            continue
        torch.manual_seed(0)
        for sample in itertools.islice(op.sample_inputs("cpu", dtypes[0]), SAMPLES):
            for operation in filter(None, (op.op, op.inplace_variant)):
                ran, fault = fault_of(operation, sample, guarded=not names)
                tried |= {op.name} if ran else set()
                faults |= {op.name: fault} if fault else {}
    return {"tried": len(tried), "faults": faults}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    print(json.dumps(search(sys.argv[1:])))
