"""Cut batches into chunks, and send each sample down a path that can take it."""

from collections.abc import Hashable

from torch import nn

from flower_ota.device.clipping.fast import Unsupported
from flower_ota.device.clipping.fast.branches import Branches
from flower_ota.device.clipping.fast.chunks import FastPath, suits
from flower_ota.device.clipping.fast.selftest import fast_path_works
from flower_ota.device.clipping.job import Job
from flower_ota.device.clipping.loop import add_singly
from flower_ota.device.clipping.sums import Rows, Sums
from flower_ota.device.isolation.global_rng import GlobalRngState
from flower_ota.device.log import FAILURES
from flower_ota.device.trees import Batch, count_of, form_of, rows_of

_PIECES = 8  # that a chunk is cut into when it raises, to find the samples that did
_PATIENCE = 3  # samples that only the loop can run, before an unproven fast path is given up
# Up to so many samples, and so much memory for their gradients, the loop beats ghost clipping.
_FEW, _FEW_RECURRENT, _FEW_BYTES = 3, 8, 4 << 20

Piece = tuple[Batch, Sums]


class Routes:
    """Keeps a `Route` for each form of sample that one job meets."""

    def __init__(self) -> None:
        self._routes: dict[Hashable, Route] = {}
        self._draws = False  # whether a sample has been seen to draw random numbers

    def add(self, job: Job, batch: Batch, sums: Sums) -> None:
        """Do what `add_singly` does, on the fast path wherever that is sure of the same result."""
        count = count_of(batch)
        if not (self._routes and self._suits_loop(job, count)):
            self._add_by_route(job, batch, sums)
            return
        for row in range(count):
            sample = (batch, sums) if count == 1 else _piece(batch, sums, slice(row, row + 1))
            failed, error = job.failed, job.error
            add_singly(job, *sample)
            if job.failed > failed:
                # vmap skips some checks. Whether a sample counts must not hang on its batch's size.
                job.failed, job.error = failed, error
                self._add_by_route(job, *sample)

    def _add_by_route(self, job: Job, batch: Batch, sums: Sums) -> None:
        form = form_of(batch, first_axis=1)
        if form not in self._routes:
            fast = FastPath(job, batch) if fast_path_works() and suits(job) else None
            self._routes[form] = Route(job, fast)
        before = None if job.stateless or self._draws else GlobalRngState()
        self._routes[form].add(batch, sums)
        if before and before.has_moved:
            self._draws = True

    def _suits_loop(self, job: Job, count: int) -> bool:
        """Whether the loop is quicker on so few samples, and gives them the same random numbers."""
        if job.stateless or count * job.param_bytes > _FEW_BYTES:
            return False
        if self._draws:
            return count == 1 and all(
                r.fast and r.fast.draws_as_loop for r in self._routes.values()
            )
        is_recurrent = count > _FEW and any(isinstance(m, nn.RNNBase) for m in job.modules)
        return count <= (_FEW_RECURRENT if is_recurrent else _FEW)


class Route:
    """Tries samples of one form on the fast path, and gives the loop those that it cannot take.

    It gives the fast path up for good if that refuses the model, or if it fails on several samples
    that the loop can run before it has ever worked.
    """

    def __init__(self, job: Job, fast: FastPath | None) -> None:
        self.job, self.fast = job, fast
        self._proven = False
        self._misses = 0

    def add(self, batch: Batch, sums: Sums) -> None:
        """Add every sample of `batch` to `sums`, or count it as failed."""
        start, count = 0, count_of(batch)
        while start < count:
            stop = start + self.fast.chunk_size() if self.fast else count
            whole = not start and stop >= count
            pending = [(batch, sums) if whole else _piece(batch, sums, slice(start, stop))]
            while pending:
                pending += reversed(self._attempt(*pending.pop()))
            start = stop

    def _attempt(self, chunk: Batch, sums: Sums) -> list[Piece]:
        """Add what can be added now, and return the rest in smaller chunks."""
        if self.fast is None:
            add_singly(self.job, chunk, sums)
            return []
        branches = Branches()
        try:
            measured = self.fast.measure(chunk, branches)
        except Unsupported:
            if not branches.asked:  # so every sample of this shape would end here
                self.fast = None
            live = (chunk, sums) if branches.live is None else _piece(chunk, sums, branches.live)
            add_singly(self.job, *live)
        except FAILURES:
            return self._narrow(chunk, sums)
        else:  # outside the `try`, so that nothing can be added twice
            self._proven = True
            live_rows = branches.live
            self.job.worked += count_of(chunk) if live_rows is None else int(live_rows.sum())
            self.fast.add(measured, live_rows, sums)
        return [_piece(chunk, sums, rows) for rows in branches.others]

    def _narrow(self, chunk: Batch, sums: Sums) -> list[Piece]:
        """Cut up a chunk that raised. For a single sample, the loop tells whose fault it was."""
        count, worked = count_of(chunk), self.job.worked
        if count > 1:
            size = -(-count // _PIECES)
            return [_piece(chunk, sums, slice(row, row + size)) for row in range(0, count, size)]
        add_singly(self.job, chunk, sums)
        self._misses += self.job.worked - worked
        if self._misses >= _PATIENCE and not self._proven:
            self.fast = None
        return []


def _piece(chunk: Batch, sums: Sums, rows: Rows) -> Piece:
    return rows_of(chunk, rows), sums.at(rows)
