"""Ghost clipping: one backward pass, to the layers' outputs only.

The layers' inputs and output gradients give each sample's norm, and then the weighted sum.
"""

from collections import defaultdict
from typing import NamedTuple

import torch
from torch import Tensor, nn

from flower_ota.device import _torch
from flower_ota.device.clipping.fast import Unsupported, direct
from flower_ota.device.clipping.fast.branches import Branches
from flower_ota.device.clipping.fast.computed import pulled_back
from flower_ota.device.clipping.fast.gradients import merged
from flower_ota.device.clipping.fast.recorder import Recorder
from flower_ota.device.clipping.job import Job
from flower_ota.device.clipping.sums import DENSE_BYTES, Gradients, Sums, add_clipped
from flower_ota.device.clipping.voting import Scaled
from flower_ota.device.trees import Batch, count_of, leaves, map_tensors

_CHUNK_BYTES = 32 << 20
_MAX_ERROR = 512  # of a squared norm, in units of eps; beyond it a gradient is written out


class Measured(NamedTuple):
    """The gradients of a chunk's samples, by parameter, and their squared norms."""

    gradients: dict[str, Gradients]
    squares: Tensor
    margin: Tensor  # NaN or negative after overflow, underflow or cancellation


class FastPath:
    """Clips chunks of one shape, and sizes each from the memory that the last one needed."""

    def __init__(self, job: Job, batch: Batch) -> None:
        self.job = job
        inputs, targets = batch
        known = 0
        if job.stack and type(inputs) is Tensor:
            known = direct.sample_bytes(job.stack, job.placed((inputs[:0], None))[0])
        is_stock = bool(known) and job.stateless
        self._direct = is_stock and direct.keeps_samples_apart(job.stack, job.loss_fn, targets)
        self._spares_inputs = bool(known)
        self._shares: bool | None = None  # whether weights can be computed once, if that is known
        self.draws_as_loop = True  # whether a sample alone gets the same random numbers in both
        self._sample_bytes = known or _guessed_bytes(job, batch)

    def chunk_size(self) -> int:
        """Return the samples to take next."""
        return max(1, _CHUNK_BYTES // self._sample_bytes)

    def measure(self, chunk: Batch, branches: Branches) -> Measured | None:
        """Run a pass. The result holds for the samples that stay live in `branches`."""
        try:
            with torch.enable_grad():
                gradients = self._by_parameter(chunk, branches)
        finally:
            shared_random_numbers = self.job.reset()
        if shared_random_numbers:
            raise Unsupported
        for name in gradients.keys() & self.job.factors:
            gradients[name] = Scaled(gradients[name], self.job.factors[name])
        with torch.no_grad():
            return _measured(gradients, self.job.clip) if gradients else None

    def _by_parameter(self, chunk: Batch, branches: Branches) -> dict[str, Gradients]:
        if self._direct:
            return direct.direct_gradients(self.job, self._own(chunk))
        count, draws = count_of(chunk), torch.get_rng_state()
        recorder = Recorder(self.job, count, branches, self._shares is not False)
        try:
            gradients = self._recorded(recorder, chunk)
        except Exception:
            if self._shares or not recorder.has_shared:
                raise
            # The code may write a sample into what it has computed from weights, as in `h += x`.
            if self.job.reset():
                raise Unsupported from None
            torch.set_rng_state(draws)
            branches.clear()
            recorder = Recorder(self.job, count, branches, False)
            gradients = self._recorded(recorder, chunk)
        self._shares = recorder.shares
        self.draws_as_loop &= recorder.draws_as_loop
        return gradients

    def _own(self, chunk: Batch) -> Batch:
        """Return a chunk that a pass may write to, on the model's device."""
        inputs, targets = self.job.placed(chunk)
        if not self._spares_inputs or inputs.is_inference():
            inputs = map_tensors(Tensor.clone, inputs)
        return inputs, map_tensors(Tensor.clone, targets)

    def _recorded(self, recorder: Recorder, chunk: Batch) -> dict[str, Gradients]:
        losses = recorder.losses(self._own(chunk))
        if not losses.requires_grad:
            raise Unsupported
        real = [leaf for _, leaf in recorder.leaves.values() if leaf.requires_grad]
        wanted: list = [use.edge for use in recorder.uses] + real
        grads = torch.autograd.grad(losses.sum(), wanted, allow_unused=True)
        if any(grad is not None for grad in grads[len(recorder.uses) :]):
            raise Unsupported  # a parameter was used where the recorder could not see it
        uses, computed = defaultdict(list), []
        with torch.no_grad():
            for use, grad in zip(recorder.uses, grads, strict=False):
                if grad is None:
                    continue
                if _torch.writes_to(use.input) != use.version:
                    raise Unsupported
                for source, make in use.makers:
                    if isinstance(source, str):
                        uses[source].append(make(grad))
                    else:
                        computed.append((source, make(grad)))
            unseen = sum(part.nbytes for _, part in computed)
            for name, part in pulled_back(computed, recorder.leaves, len(losses)):
                uses[name].append(part)
            gradients = {name: merged(parts) for name, parts in uses.items()}
        held = recorder.nbytes + unseen + sum(part.nbytes for part in gradients.values())
        self._sample_bytes = max(1, held // len(losses))
        return gradients

    @torch.no_grad()
    def add(self, measured: Measured | None, live: Tensor | None, sums: Sums) -> None:
        """Clip the gradients of the `live` samples, and add them to `sums`."""
        if measured is None:
            return
        gradients, squares, margin = measured
        self.job.learns = True
        if margin.min().item() >= 0:  # all are finite, so a weight of zero removes a sample
            squares = squares if live is None else squares.masked_fill_(~live, torch.inf)
            sums.add(gradients, self._weights(squares))
            return
        sure, doubtful = margin >= 0, ~(margin >= 0)
        if live is not None:
            sure, doubtful = sure & live, doubtful & live
        if sure.any():
            sums.add(gradients, self._weights(squares[sure]), sure)
        if doubtful.any():
            size = max(1, DENSE_BYTES // max(1, self.job.param_bytes))
            for rows in doubtful.nonzero()[:, 0].split(size):
                grads = {name: part.dense(rows) for name, part in gradients.items()}
                add_clipped(grads, self.job.clip, sums.at(rows))

    def _weights(self, squares: Tensor) -> Tensor:
        clip = min(self.job.clip, torch.finfo(squares.dtype).max)
        return squares.rsqrt_().mul_(clip).clamp_(max=1)


def _guessed_bytes(job: Job, batch: Batch) -> int:
    """Return a cautious guess of the memory for one sample, to hold until it is measured."""
    data = sum(part.nbytes for part in leaves(batch)) // count_of(batch)
    guess = 4 * (1 + job.param_bytes + 16 * data)  # a written-out gradient, and some activations
    tokens = [part[0].numel() for part in leaves(batch[0]) if not part.is_floating_point()]
    from_transformers = any(type(m).__module__.startswith("transformers.") for m in job.modules)
    if not (tokens and from_transformers):
        return guess
    # A pass through these has a high fixed cost, and each token's needs follow from the weights.
    layers = (module for module in job.modules if not isinstance(module, nn.Embedding))
    values = sum(sum(p.shape) for layer in layers for p in layer.parameters(recurse=False))
    return max(guess // 8, 8 * values * max(tokens))


def _measured(gradients: dict[str, Gradients], clip: float) -> Measured:
    parts = [part.squared_norms() for part in gradients.values()]
    squares = _total([square for square, _ in parts])
    info = torch.finfo(squares.dtype)
    if clip < info.tiny**0.25 or len({square.dtype for square, _ in parts}) > 1:
        return Measured(gradients, squares, torch.full_like(squares, -1))  # these could underflow
    errors = _total([squares, *(error for _, error in parts if error is not None)])
    margin = squares.clamp(min=min(clip * clip, info.max)).sub_(errors, alpha=1 / _MAX_ERROR)
    return Measured(gradients, squares, margin)


def suits(job: Job) -> bool:
    """Whether the fast path may be tried. It would see nothing of TorchScript."""
    scripted = any(isinstance(module, torch.jit.ScriptModule) for module in job.modules)
    return not (scripted or job.hooked or any(p.is_complex() for p in job.params.values()))


def _total(tensors: list[Tensor]) -> Tensor:
    return sum(tensors[1:], tensors[0])
