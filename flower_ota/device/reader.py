"""The sample's boundary while it is read: no error, state or random number passes to the next."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, suppress

import torch

from flower_ota.device.clipping import keepers
from flower_ota.device.entropy import Entropy
from flower_ota.device.loaders import Samples
from flower_ota.device.sample import Sample, copy_of
from flower_ota.device.state import DataState

log = logging.getLogger("flower_ota.device")

_NO_ROW = 1 << 62
_KEPT_ERRORS = 4


class Reader:
    """Reads samples one at a time, and leaves out those that fail.

    Parameters
    ----------
    entropy
        Seeds the random generators for each sample. Without it, they are left alone.
    floats
        The dtype for Python's floats.

    Attributes
    ----------
    failed, errors
        The positions of the samples that could not be read, and the first few errors. Like the
        log, they must stay on the device.
    """

    def __init__(
        self, samples: Samples, entropy: Entropy | None = None, floats: torch.dtype = torch.float64
    ) -> None:
        self.samples, self.entropy, self._floats = samples, entropy, floats
        self.failed: list[int] = []
        self.errors: list[BaseException] = []
        self.runs_code = samples.collate is not None or type(samples.source) not in (list, tuple)
        self._opened = self._warned = False

    def __iter__(self) -> Iterator[Sample]:
        with ExitStack() as self._exit:
            if self.runs_code:
                self._watch()
            for position, row in enumerate(map(int, self.samples.rows)):
                if (sample := self._read(position, row)) is not None:
                    yield sample
        if self.failed:
            log.warning(
                "%d of %d samples could not be read, and count as zero. The first, row %d: %s",
                *(len(self.failed), len(self.samples), self.samples.rows[self.failed[0]]),
                described(self.errors[0]),
            )

    def _read(self, position: int, row: int) -> Sample | None:
        source, collate = self.samples.source, self.samples.collate
        if self.runs_code and self.entropy:
            self.entropy.for_sample(row, self._state.generators)
        try:
            sample = source[row] if collate is None else collate([source[row]])
            return copy_of(sample, self._floats, collated=collate is not None)
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            self.failed.append(position)
            self.errors += [error][: _KEPT_ERRORS - len(self.errors)]
            return None
        finally:
            if self.runs_code:
                self._forget()

    def _watch(self) -> None:
        self._state = DataState(self.samples.source, self.samples.collate)
        for generator in self._state.generators if self.entropy else ():
            self._exit.callback(keepers.keep_generator(generator))

    def _forget(self) -> None:
        filled_in = not self._warned and self._state.filled_in()
        grown = not self._warned and self._state.grown
        self._state.restore()
        if filled_in and not self._opened:
            self._open()
        elif filled_in or grown:
            self._warned = True
            log.warning(
                "The data set, a transform or collate_fn stores something while a sample is read. "
                "That is undone after each sample, so that none can change the next. If it is a "
                "cache, fill it beforehand or use functools.cache."
            )

    def _open(self) -> None:
        """Let a data set that opens its files on first use do so, by asking for no real row.

        What it sets up before it fails cannot come from a sample, so it may stay.
        """
        self._opened, opened = True, []
        try:
            self.samples.source[_NO_ROW]
        except (Exception, SystemExit):
            opened = self._state.filled_in()
        self._state.restore()
        for namespace, name, value in opened:
            namespace[name] = value
        self._watch()


def described(error: BaseException) -> str:
    """Return an error's type and text, even if making the text fails."""
    with suppress(Exception):
        return f"{type(error).__name__}: {error}"
    return type(error).__name__
