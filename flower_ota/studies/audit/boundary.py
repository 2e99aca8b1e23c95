"""Try the sample's boundary on a user's own model and data, through the device's real code.

A sample must add one vector of at most the clip, the same whatever the others hold, and change
nothing else. A finding is a fault; the lack of one proves nothing about samples not tried.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from torch import nn

from flower_ota import protocol
from flower_ota.device._torch import AnyDropout
from flower_ota.device.contribution import contribute
from flower_ota.device.data.loaders import Data, Samples, digest
from flower_ota.device.data.reader import Reader
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.log import described, unlogged
from flower_ota.device.models import floats_of
from flower_ota.settings import Settings
from flower_ota.studies.audit.swaps import CHANGES, Change, Swapped, halves_changed, raising
from flower_ota.tasks.workload import Workload

_SAMPLES = 12
_CLIP = 1e-3  # so small that every gradient is clipped, and a wrong norm shows
_NORM_ROUNDING, _SUM_ROUNDING = 2e-4, 2e-2  # in clips
_REPEATS, _SPREADS = 5, 3
_KEY = b"audit"
_POLL = {"clip": _CLIP, "weight": 1.0, "span": 12.0, "centre": 6.0, "input_scale": 0.5}


def check_task(workload: Workload, settings: Settings, seed: int | None) -> dict[str, Any]:
    """Replace single samples of a task with awkward ones, and watch what leaves the device.

    The sums for `centring` and `clip = auto` are tried as well as that of the gradients. All
    samples take part, whatever `batch_fraction` is. This reads the private data, and its result is
    not covered by any guarantee.

    Returns
    -------
    dict
        `checks`, how many were made; `largest_move`, the most that replacing one sample moved the
        sum, in clips, of which 2 are allowed (None under unit="device", where the server clips);
        `findings`, a sentence for each fault; and `notes`, one for each thing left unchecked.
    """
    workload.check(settings)
    with unlogged(), SampleRng(seed):
        audit = _Audit(workload, settings, seed)
        try:
            audit.run()
        except Exception as error:
            audit.findings["error"] = f"A changed sample made the device fail: {described(error)}"
        workload.initial_model(seed)  # gives a model that the caller shares its weights back
    return {
        "checks": audit.checks,
        "largest_move": audit.largest_move if settings.unit == "sample" else None,
        "findings": list(audit.findings.values()),
        "notes": audit.notes,
    }


class _Audit:
    def __init__(self, workload: Workload, settings: Settings, seed: int | None) -> None:
        self.checks, self.largest_move = 0, 0.0
        self.findings: dict[str, str] = {}  # the first of each kind
        self.notes: list[str] = []
        self._settings, self._loss_fn = settings, workload.task.loss_fn
        self._rng, self._clip = np.random.default_rng(seed), min(settings.first_clip, _CLIP)
        self._asked: dict[str, Any] = {}  # the fields of the request whose sum is being tried
        self._model = workload.initial_model(seed)
        self._arrays = self._nudged(workload.arrays_of(self._model))
        self._tensors = self._model.state_dict(keep_vars=True)
        parts = map(workload.device_data, self._rng.permutation(settings.devices).tolist())
        held = next(filter(len, parts))
        self._samples = held.take(self._rng.permutation(len(held))[:_SAMPLES])

    def run(self) -> None:
        if self._settings.unit == "sample":
            self._check_stored_rows()
        self._check_release()
        if votes := self._settings.votes:
            for poll in (_POLL, None)[:votes]:  # without one, it is the survey
                self._asked = {"votes": votes, "poll": poll}
                self._check_release()
        if self._settings.centring:
            self._asked, self._clip = {"centring": True}, 1.0
            self._check_release()

    def _check_release(self) -> None:
        if self._settings.unit == "sample":
            self._check_fresh_numbers()
            for spread in self._modes():
                self._check_sums(spread)
        self._check_replies()

    def _expect(self, holds: object, kind: str, finding: str) -> None:
        self.checks += 1
        if not holds:
            self.findings.setdefault(kind, finding)

    def _check_sums(self, spread: float) -> None:
        """Compare each sample's part of the sum with what it gives alone."""
        slack, first = _SUM_ROUNDING + _SPREADS * spread, self._sum({})
        if not first.any():
            self.notes.append("No sample that was tried has a gradient, so little was checked.")
        for position in sorted({0, len(self._samples) // 2}):
            others = dict.fromkeys(set(range(len(self._samples))) - {position}, raising)
            without = self._sum({position: raising})
            for name, change in self._changes(position).items():
                total, alone = self._sum({position: change}), self._sum(others | {position: change})
                if not spread:
                    self.largest_move = max(self.largest_move, _norm(total - first))
                size = max(_norm(alone), _norm(total - without) - _SPREADS * spread)
                self._expect(
                    size <= 1 + _NORM_ROUNDING,
                    "norm",
                    f"A sample with {name} adds {size:.5g} clips to the sum, where 1 is allowed.",
                )
                gap = _norm(total - without - alone)
                self._expect(
                    gap <= slack + 2 * bool(spread),
                    "mixing",
                    f"A sample with {name} changes what the others add, by {gap:.3g} clips. Look "
                    "for state or random numbers that they share.",
                )
                drift = _norm(self._sum({}) - first)
                self._expect(
                    drift <= slack,
                    "state",
                    f"After a sample with {name}, the same data gives a sum that differs by "
                    f"{drift:.3g} clips. The model, the loss or the data set remembers samples.",
                )

    def _check_replies(self) -> None:
        """Compare all that leaves the device, apart from the values of the arrays."""
        first = self._visible({})
        for name, change in (self._changes(0) | {"an error": raising}).items():
            self._expect(
                self._visible({0: change}) == first,
                "reply",
                f"A sample with {name} shows in the device's greeting, or in the form of a reply.",
            )

    def _check_fresh_numbers(self) -> None:
        """Make sure that what is random stays unknown, even after the user's code sets seeds."""

        def after_seeding() -> np.ndarray:
            with SampleRng(0):
                return self._sum({}, key=None)

        keyed = [self._sum({}, key=b"%d" % repeat) for repeat in range(2)]
        sums = [after_seeding() for _ in range(2 * _REPEATS)] if _spread(keyed) > 0.1 else []
        self._expect(
            not sums or _spread(sums),
            "stream",
            "The samples draw in turn from a random stream that is the same in each unseeded run, "
            "so one can shift what the others draw.",
        )

    def _check_stored_rows(self) -> None:
        """A sample made from one stored row cannot change with both halves of its table."""
        first = self._read(self._samples)
        if any(self._read(self._samples) != first for _ in range(_REPEATS)):
            return
        for name, *twins in halves_changed(self._samples, self._rng):
            rows = zip(first, *map(self._read, twins), strict=True)
            self._expect(
                all(own in changed for own, *changed in rows),
                "rows",
                f"The data set makes one sample from several rows of its '{name}', as mixup or "
                "normalising by the data's own mean does. One row then changes several samples.",
            )

    def _modes(self) -> Iterator[float]:
        """Run the model as it is, and then without dropout. Yield how far chance moves the sum."""
        layers = list(self._model.modules())
        dropout = [layer for layer in layers if isinstance(layer, AnyDropout)]
        yield (spread := self._chance())
        for still in (dropout, layers):
            if not spread:
                return
            with _in_eval_mode(still):
                if not (spread := self._chance()):
                    yield 0.0
        if spread:
            self.notes.append(
                "The sum varies by chance even in eval mode, so only large moves could be seen."
            )

    def _chance(self) -> float:
        """Return how far the sum moves when the model draws other numbers, or by itself."""
        reader = Reader(self._samples, floats=floats_of(self._model))
        pairs = [sample.pair for sample in reader]
        by_model = [self._flat(pairs, b"%d" % repeat) for repeat in range(_REPEATS)]
        return max(_spread(by_model), _spread([self._sum({}) for _ in range(_REPEATS)]))

    def _changes(self, position: int) -> dict[str, Change]:
        original, other = self._swapped({}), (position + 1) % len(self._samples)
        return {
            "its own values": lambda *pair: pair,
            "another's values": lambda *_: original[other],
            **CHANGES,
        }

    def _swapped(self, changes: Mapping[int, Change]) -> Swapped:
        return Swapped(self._samples, floats_of(self._model), changes)

    def _reply(self, data: Data, number: int, key: bytes | None) -> tuple[dict, str | None]:
        settings = self._settings
        asked: dict[str, Any] = self._asked | {"clipping": settings.clipping}
        request = protocol.Request(number, settings.unit, self._clip, **asked)
        config = {protocol.KEY: request.encode(), "lr": settings.local_learning_rate}
        return contribute(config, self._arrays, self._model, data, self._loss_fn, 0, key=key)

    def _flat(self, data: Data, key: bytes | None) -> np.ndarray:
        """Return the device's sum as one vector, in clips."""
        arrays = self._reply(data, 1, key)[0]
        distinct = {id(self._tensors.get(name)): array for name, array in arrays.items()}
        return np.concatenate([a.ravel() for a in distinct.values()], dtype=float) / self._clip

    def _sum(self, changes: Mapping[int, Change], key: bytes | None = _KEY) -> np.ndarray:
        return self._flat(self._swapped(changes), key)

    def _visible(self, changes: Mapping[int, Change]) -> object:
        arrays, note = self._reply(self._swapped(changes), 1, _KEY)
        hello = self._reply(self._swapped(changes), 0, _KEY)[1] if len(self._samples) > 2 else None
        forms = {name: (a.shape, a.dtype, np.isfinite(a).all()) for name, a in arrays.items()}
        return hello, note, forms

    def _read(self, samples: Samples) -> list[str]:
        """Return a digest of each sample."""
        with SampleRng(key=_KEY) as rng:
            singles = (samples.take(slice(row, row + 1)) for row in range(len(samples)))
            found = ([t for s in Reader(one, rng) for t in s.tensors] for one in singles)
            return [digest(repr([tensor.tolist() for tensor in tensors])) for tensors in found]

    def _nudged(self, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Move the weights a little, since zeros among them would hide other gradients."""
        for name, parameter in self._model.named_parameters():
            if parameter.requires_grad and name in arrays:
                arrays[name] += 0.02 * self._rng.standard_normal(arrays[name].shape)
        return arrays


def _norm(vector: np.ndarray) -> float:
    norm = float(np.linalg.norm(vector))
    return math.inf if math.isnan(norm) else norm


def _spread(sums: list[np.ndarray]) -> float:
    """Return the largest distance between two sums, or 0 if rounding explains it."""
    largest = max(_norm(a - b) for a, b in itertools.combinations(sums, 2))
    return largest if largest > _NORM_ROUNDING / 10 else 0.0


@contextmanager
def _in_eval_mode(layers: Sequence[nn.Module]) -> Iterator[None]:
    training = [layer for layer in layers if layer.training]
    try:
        for layer in training:
            layer.training = False
        yield
    finally:
        for layer in training:
            layer.training = True
