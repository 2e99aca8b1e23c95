"""The plain loop: one ordinary backward pass for each sample. It works for any model.

This defines what clipping computes. The fast paths are tested against it, and it uses none of them.
"""

from collections.abc import Callable, Iterable
from contextlib import ExitStack

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from flower_ota.device import _torch
from flower_ota.device.clipping.job import Job
from flower_ota.device.clipping.precision import FullPrecision
from flower_ota.device.clipping.sums import Sums
from flower_ota.device.clipping.torch_overrides import plain_torch
from flower_ota.device.clipping.voting import VotingSums
from flower_ota.device.log import FAILURES
from flower_ota.device.trees import Batch, count_of, map_tensors, rows_of, widened
from flower_ota.privacy.statistic import VOTES

AddBatch = Callable[[Job, Batch, Sums], None]
"""`add_singly`, or a faster function with the same result."""


def add_batches(job: Job, batches: Iterable[Batch], sums: Sums, add_batch: AddBatch) -> None:
    """Add every sample of `batches` to `sums`, or count it as failed."""
    if not job.params:
        return
    place = next(iter(job.params.values())).device
    sums = VotingSums(sums, job.poll) if job.poll else sums
    with torch.inference_mode(False), plain_torch(place):
        for index, batch in enumerate(filter(count_of, batches)):
            if not (index and isinstance(batches, list)):  # no code runs between a list's items
                job.remember()
            if isinstance(sums, VotingSums):
                sums.enrol(count_of(batch), job.summed[VOTES])
            add_batch(job, batch, sums)
        job.waiting.flush()


def add_singly(job: Job, batch: Batch, sums: Sums) -> None:
    """Add each sample's clipped gradient to `sums`, by way of `job.waiting`, or count it as failed.

    What a sample adds has a norm of at most the clip, and depends on no other sample.
    """
    count = count_of(batch)
    for row in range(count):
        sample = batch if count == 1 else rows_of(batch, slice(row, row + 1))
        if gradient := _try_gradient(job, sample):
            job.learns = True
            job.waiting.add(gradient, sums, row)


def _try_gradient(job: Job, sample: Batch) -> dict[str, Tensor] | None:
    """Run the user's code on a copy of one sample. No error or state outlives the call."""
    try:
        with torch.enable_grad():
            gradient = _gradient(job, map_tensors(Tensor.clone, job.placed(sample)))
    except FAILURES as error:
        job.failed, job.error = job.failed + 1, job.error or error
        return None
    finally:
        job.reset()
    job.worked += 1
    return gradient


def _gradient(job: Job, sample: Batch) -> dict[str, Tensor]:
    """Return the gradient of one sample, for the parameters on which its loss depends."""
    with FullPrecision(job.params) as precision:
        loss = job.loss(sample)
    if not loss.requires_grad:
        return {}
    # The graph is retained because part of it may be older than this pass.
    if nodes := _custom_nodes(loss):
        grads = _accumulated(loss, nodes, precision)
    else:
        tensors = [leaf for _, leaf in precision.leaves.values()]
        grads = list(torch.autograd.grad(loss, tensors, allow_unused=True, retain_graph=True))
    found: dict[str, Tensor] = {}
    for (name, _), grad in zip(precision.leaves.values(), grads, strict=True):
        if grad is not None:
            grad = grad.detach().to_dense()
            grad = widened(grad) * job.factors[name] if name in job.factors else grad
            found[name] = found[name] + grad if name in found else grad
    return found


def _accumulated(loss: Tensor, nodes: list, precision: FullPrecision) -> list[Tensor | None]:
    """Return the gradients by way of `.grad`, where a custom backward may leave some of them."""

    def enter(*_: object) -> None:
        precision.__enter__()

    with ExitStack() as undo:
        for _, leaf in precision.leaves.values():
            leaf.grad = None
            if hooks := _torch.accumulation_hooks(leaf):  # an optimiser's, which must not step
                undo.callback(hooks.update, dict(hooks))
                hooks.clear()
        for node in nodes:  # a custom backward is the user's code, so it gets float32 too
            undo.enter_context(node.register_prehook(enter))
            undo.enter_context(node.register_hook(lambda *_: precision.__exit__(None, None, None)))
        loss.backward(retain_graph=True)
    return [leaf.grad for _, leaf in precision.leaves.values()]


def _custom_nodes(loss: Tensor) -> list:
    """Return the nodes of the graph that come from an autograd.Function."""
    nodes: list = [loss.grad_fn] if loss.grad_fn else []
    seen: set = {None}
    for node in nodes:  # which grows on the way
        for following, _ in node.next_functions:
            if following not in seen:
                seen.add(following)
                nodes.append(following)
    return [node for node in nodes if isinstance(node, BackwardCFunction)]
