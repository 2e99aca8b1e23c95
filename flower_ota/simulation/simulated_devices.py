"""All devices of a task in this process, computed together where that changes no result."""

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor, nn

from flower_ota import protocol
from flower_ota.device.clipping.fast.devices import try_clipped_sums
from flower_ota.device.clipping.sequential import is_stateless
from flower_ota.device.contribution import contribute, objective_of, seed_of
from flower_ota.device.isolation.global_rng import GlobalRngState
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.local.batched import OneAtATime, local_updates
from flower_ota.device.local.sgd import LocalSGD
from flower_ota.device.log import FAILURES, described
from flower_ota.device.models import place_of, unwrapped
from flower_ota.device.preflight.greeting import public_facts
from flower_ota.device.probe import Probe
from flower_ota.device.weights import load_arrays
from flower_ota.federation.arrays import Arrays, Layout
from flower_ota.federation.replies import Replies, Reply
from flower_ota.federation.session import Work
from flower_ota.protocol import Hello, Request
from flower_ota.round.rounds import Chunk
from flower_ota.settings import Settings
from flower_ota.tasks.pool import Copies, Pool
from flower_ota.tasks.workload import Workload

_ARRANGED_NUMBERS = 1 << 20


class SimulatedDevices:
    """Answers as one node for each device would, without messages. A node is a device's number."""

    def __init__(self, workload: Workload, settings: Settings) -> None:
        self._task = task = workload.task
        if isinstance(task.data, Copies):
            task.data.make_all()
        self._parts = list(map(workload.device_data, range(settings.devices)))
        self._pool, self._model = Pool(self._parts), workload.initial_model(settings.seed)
        self._config = local_config(settings)
        self._batched = True

    def greet(self, nodes: Sequence[int], request: Request, arrays: Arrays) -> Replies:
        """Return each device's `Hello`. The model is tried only until it works on one of them."""
        replies, shared = dict[int, Reply](), Hello(None, 0, [], problem="not tried yet")
        for node in nodes:
            part = self._parts[node]
            if len(part) and shared.problem:
                try:
                    shared = Hello.decode(self._answer(node, request, arrays)[1]) or shared
                except FAILURES as error:  # no sample can cause one
                    return dict.fromkeys(nodes, Reply(error=described(error)))
            facts = public_facts(part, request.unit)
            # The workload has compared the tables' columns already.
            replies[node] = Reply(note=replace(shared, device=str(node), columns=None, **facts))
        return replies

    def signals(self, work: Work, devices: np.ndarray) -> Generator[Chunk, None, None]:
        """Yield what `devices` put on the air, in their order, a bounded chunk at a time."""
        suits = self._pool.suits(work.request)[devices]
        starts = np.flatnonzero(np.diff(suits, prepend=~suits[:1]))
        for start, run in zip(starts, np.split(devices, starts[1:]), strict=False):
            done = 0
            if suits[start] and self._batched and work.request.clipping != "loop":
                for block in self._together(work, run):
                    yield run[done : done + len(block)], block
                    done += len(block)
            yield from self._one_by_one(work, run[done:])

    def _one_by_one(self, work: Work, devices: np.ndarray) -> Iterator[Chunk]:
        if not len(devices):
            return
        layout, signal = work.layout, np.empty(work.layout.dimension)
        start = layout.flatten(work.arrays) if work.request.unit == "device" else None
        for device in devices.tolist():
            try:
                sent = layout.sent(self._answer(device, work.request, work.arrays)[0])
            except FAILURES as error:
                sent, work.failed[device] = {}, described(error)
            yield np.array([device]), layout.signal(sent, start, out=signal)[None]

    def _answer(self, device: int, request: Request, arrays: Arrays) -> tuple[Arrays, str | None]:
        # Clipping leaves a model as it was. Local training may not, so it gets a new one.
        model = self._model if request.unit == "sample" else self._task.model_fn()
        config = self._config | {protocol.KEY: request.encode()}
        return contribute(config, arrays, model, self._parts[device], self._task.loss_fn, device)

    def _together(self, work: Work, devices: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the signals of the first devices, for as long as one pass can stand for many."""
        request, pool = work.request, self._pool
        tensors, model = load_arrays(self._model, work.arrays), unwrapped(self._model)
        with objective_of(request, model, self._task.loss_fn, tensors, pool.whole) as objective:
            model, loss_fn = objective.model, objective.loss_fn
            batches = pool.batches(devices, request, objective.samples)
            if request.unit == "sample":
                blocks = try_clipped_sums(model, loss_fn, batches, objective.clip)
            else:
                seeds = (seed_of(request, str(device)) for device in devices.tolist())
                updates = local_updates(model, loss_fn, LocalSGD.of(self._config), batches, seeds)
                blocks = map(Tensor.neg_, updates)  # a signal is the step back, like a gradient
            moves = _moves(model, objective.tensors, work.layout)
            if request.unit == "device" or not is_stateless(model, loss_fn):
                blocks = self._repeatable(blocks, request.seed, len(devices))
            for block in blocks:
                yield from _arranged(block.numpy(force=True), moves, work.layout.dimension)

    def _repeatable(
        self, blocks: Iterator[Tensor], seed: int | None, count: int
    ) -> Iterator[Tensor]:
        """Compute each block on random numbers of its own, and stop if a seeded one uses any.

        They could not be those that its devices draw alone, and a seed promises one result.
        """
        place = place_of(self._model)
        while count:
            with SampleRng(seed, place):
                before = None if seed is None else GlobalRngState(place)
                block = None
                with suppress(OneAtATime):
                    block = next(blocks)
                if block is None or (before and before.has_moved):
                    self._batched = False
                    return
            count -= len(block)
            yield block
        next(blocks, None)  # which logs the samples that failed


def local_config(settings: Settings) -> dict[str, Any]:
    """Return what the server tells the devices about local training."""
    return {"lr": settings.local_learning_rate, "local-epochs": settings.local_epochs}


_Moves = list[tuple[slice, slice]]


def _moves(model: nn.Module, tensors: Mapping[str, Tensor], layout: Layout) -> _Moves:
    """Pair each transmitted array's place in a signal with its columns in a block, if it learns."""
    columns, end = {}, 0
    for parameter in model.parameters():
        if parameter.requires_grad:
            columns[id(parameter)] = slice(end, end := end + parameter.numel())
    found = [(place, columns.get(id(tensors[name]))) for name, place in layout.places.items()]
    if layout.votes:
        source = columns[id(model.weight)] if isinstance(model, Probe) else slice(end, end + 1)
        start = layout.dimension - layout.votes
        found.append((slice(start, start + source.stop - source.start), source))
    return [(place, source) for place, source in found if source]


def _arranged(block: np.ndarray, moves: _Moves, dimension: int) -> Iterator[np.ndarray]:
    """Yield the rows of a block as signals. Usually they are that already."""
    if sum(place.stop - place.start for place, source in moves if place == source) == dimension:
        yield block[:, :dimension]
        return
    size = max(1, _ARRANGED_NUMBERS // dimension)
    for rows in np.split(block, range(size, len(block), size)):
        signals = np.zeros((len(rows), dimension))
        for place, source in moves:
            signals[:, place] = rows[:, source]
        yield signals
