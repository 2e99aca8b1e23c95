"""Run a scheme's `encode` on the devices. It is not trusted, so its price ignores what it does.

Under the rule "device", the encoder sees only a sum that has its noise already. Under "channel", it
sees the private sum, and nothing may leave but its result, which the transmitter shrinks to a
public radius. One rule holds for a whole run, since an encoder's state could otherwise carry a sum
into a round that has not paid for it.
"""

import copy
import logging
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from flower_ota.errors import InputError
from flower_ota.randomness import own_globals

RULES = ("device", "channel")
ENCODER = (
    "The scheme's encoder sees the private sums. The guarantee covers all that it sends, but not "
    "what it may hand on through files, C extensions or libraries' globals."
)
"""The caveat of the rule "channel". It also marks a ledger on which that rule has been used."""
Trial = tuple[int, ...]
"""A trial's place on the leading axes. It is () in a single run."""
Encode = Callable[[Trial, int, np.ndarray], np.ndarray]
"""Maps a trial, a device and its signal to what the device sends."""

log = logging.getLogger("flower_ota.device")


class Encoders:
    """Each device's own copy of a scheme. What a copy stores is private, and is never saved.

    Attributes
    ----------
    noise_at, length
        The pricing rule, and how many real entries a device sends.
    draws_globally
        Whether each call needs the global random generators seeded for itself, which is slow.
    """

    def __init__(self, scheme: Any, noise_at: str, length: int) -> None:
        self.noise_at, self.length, self.draws_globally = noise_at, length, False
        self._scheme, self._fresh = scheme, copy_of(scheme)
        self._copies: dict[tuple[Trial, int], Any] = {}
        self._has_logged = False

    def fresh(self) -> Any:
        """Return a copy of the scheme as it was when the run began."""
        return copy_of(self._fresh)

    @contextmanager
    def at_work(
        self, info_of: Callable[[Trial, int], Any], source: np.random.Generator
    ) -> Iterator[Encode]:
        """Yield the function that encodes in one round. `source` seeds the global generators.

        Formal guarantee: that function returns `length` finite numbers, and raises nothing that the
        signal could cause. Under "channel", whatever a call writes outside its own copy is undone,
        as far as a `Snapshot` reaches.
        """
        with own_globals(source), self._isolation() as undo:

            def encode(trial: Trial, device: int, signal: np.ndarray) -> np.ndarray:
                if (trial, device) not in self._copies:
                    self._copies[trial, device] = self.fresh()
                own, info = self._copies[trial, device], info_of(trial, device)
                try:
                    with ExitStack() as around:
                        around.enter_context(np.errstate(all="ignore"))
                        if self.draws_globally:
                            around.enter_context(own_globals(source))
                        return real_vector(own.encode(signal.copy(), info), self.length)
                except KeyboardInterrupt:
                    raise
                except BaseException as error:
                    self._note(error)
                    return np.zeros(self.length)
                finally:
                    undo()

            yield encode

    @contextmanager
    def _isolation(self) -> Iterator[Callable[[], None]]:
        """Yield the function that undoes what one device has left for others or the server."""
        if self.noise_at == "device":  # all that an encoder has seen is paid for
            yield lambda: None
            return
        from flower_ota.device.isolation.global_rng import GlobalRngState
        from flower_ota.device.isolation.snapshot import Snapshot

        shared = Snapshot(self._scheme.encode, self._scheme, self._fresh)
        generators = GlobalRngState()

        def undo() -> None:
            shared.restore()
            if generators.has_moved:
                generators.restore()

        yield undo

    def _note(self, error: BaseException) -> None:
        """Tell the devices' private log, once. The failure may depend on the data."""
        if not self._has_logged:
            self._has_logged = True
            log.warning("encode failed with %s, so a device was silent.", type(error).__name__)


def copy_of(scheme: Any) -> Any:
    """Return a deep copy of a scheme, or say why there can be none."""
    try:
        return copy.deepcopy(scheme)
    except Exception as error:
        raise InputError(
            f"scheme: each device and each trial needs a copy of it, and copying failed ({error}). "
            "Keep open files, locks and generators out of its attributes."
        ) from error


def real_vector(values: Any, length: int) -> np.ndarray:
    """Return a copy of `length` finite real numbers, or raise a ValueError that says what it is."""
    array = np.array(values)
    if array.shape != (length,) or array.dtype.kind not in "biuf":
        raise ValueError(f"it returned {array.dtype} values of shape {array.shape}")
    array = array.astype(float, copy=False)
    if not np.isfinite(array).all():
        raise ValueError("it returned NaN or infinity")
    return array
