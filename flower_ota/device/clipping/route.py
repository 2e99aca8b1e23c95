"""Cut batches into chunks, and send each sample down the path that it would take alone."""

from flower_ota.device.clipping.branches import Branches
from flower_ota.device.clipping.fast import FastPath
from flower_ota.device.clipping.inputs import count_of, rows_of
from flower_ota.device.clipping.job import FAILURES, Batch, Job, Unsupported
from flower_ota.device.clipping.loop import add_singly

_PIECES = 8  # that a chunk is cut into when it raises, to find the samples that did
_PATIENCE = 3  # samples that only the loop can run, before an unproven fast path is given up


class Route:
    """The way of the samples of one shape, and what has been learned about it."""

    def __init__(self, job: Job, fast: FastPath | None) -> None:
        self.job, self.fast = job, fast
        self._proven = False
        self._misses = 0

    def add(self, batch: Batch) -> None:
        """Add every sample of `batch` to the job, or count it as failed."""
        start, count = 0, count_of(batch)
        while start < count:
            stop = start + self.fast.chunk_size() if self.fast else count
            pending = [rows_of(batch, slice(start, stop))]
            while pending:
                pending += reversed(self._attempt(pending.pop()))
            start = stop

    def _attempt(self, chunk: Batch) -> list[Batch]:
        """Add what can be added now, and return the rest in smaller chunks."""
        if self.fast is None:
            add_singly(self.job, chunk)
            return []
        branches = Branches()
        try:
            parts = self.fast.sums(chunk, branches)
        except Unsupported:
            if not branches.asked:  # so every sample of this shape would end here
                self.fast = None
            add_singly(self.job, chunk if branches.live is None else rows_of(chunk, branches.live))
        except FAILURES:
            return self._narrow(chunk)
        else:
            self._proven = True
            self.job.worked += (
                count_of(chunk) if branches.live is None else int(branches.live.sum())
            )
            for sums in parts:
                self.job.add(sums)
        return [rows_of(chunk, rows) for rows in branches.others]

    def _narrow(self, chunk: Batch) -> list[Batch]:
        """Cut up a chunk that raised. For a single sample, the loop tells whose fault it was."""
        count, worked = count_of(chunk), self.job.worked
        if count > 1:
            size = -(-count // _PIECES)
            return [rows_of(chunk, slice(row, row + size)) for row in range(0, count, size)]
        add_singly(self.job, chunk)
        self._misses += self.job.worked - worked
        if self._misses >= _PATIENCE and not self._proven:
            self.fast = None
        return []
