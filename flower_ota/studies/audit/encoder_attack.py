"""The attack on a scheme's own encoder, which may be nonlinear, random, or keep state.

The attacker tries copies of the encoder on pairs of neighbouring signals, and plays the pair whose
outputs differ most. It is told what the other devices' encoders have sent, and takes that off what
is received. The rest is scored along the expected difference. Its entries and their squares go to
the estimator as well, which can then find what a fresh copy does not show.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from flower_ota.radio import transmitter
from flower_ota.radio.encoders import Encode, Encoders, Trial, real_vector
from flower_ota.radio.model import AirModel
from flower_ota.radio.parameters import Chunk, ratio
from flower_ota.round.rounds import Round
from flower_ota.settings import Settings
from flower_ota.studies.audit.canaries import HUGE
from flower_ota.studies.audit.listener import Listener

_DRAWS = 16  # of the devices' noise, over which an output is averaged
_WATCHED = 24  # entries of the output


class WatchedEncoders(Encoders):
    """The devices' encoders, which keep the last round's `outputs`, by trial and device."""

    def __init__(self, encoders: Encoders) -> None:
        vars(self).update(vars(encoders))
        self.outputs: dict[tuple[Trial, int], np.ndarray] = {}

    @contextmanager
    def at_work(
        self, info_of: Callable[[Trial, int], Any], source: np.random.Generator
    ) -> Iterator[Encode]:
        self.outputs = {}
        with super().at_work(info_of, source) as encode:

            def watched(trial: Trial, device: int, signal: np.ndarray) -> np.ndarray:
                self.outputs[trial, device] = encode(trial, device, signal)
                return self.outputs[trial, device]

            yield watched


@dataclass(frozen=True)
class Strategy:
    """A round's pair of signals, (2, d), and the encoder's mean outputs for them, (2, length).

    It is chosen once for both worlds. Otherwise chance in that choice would tell them apart.
    """

    signals: np.ndarray
    outputs: np.ndarray

    @classmethod
    def against(
        cls, paid: Round, settings: Settings, device: int, canary: float | None
    ) -> "Strategy":
        """Try the pairs in the first trial in which `device` sends. `canary` is as in `pairs`."""
        assert paid.coding
        assert paid.coding.encoders
        encoders, dimension = paid.coding.encoders, paid.rounds.dimension
        tx, clip = paid.rounds.transmit_parameters(paid.plan), settings.first_clip
        trial = (int(paid.plan.senders[:, device].argmax()),)
        sigma = np.broadcast_to(tx.encoder_sigma, tx.scale[:, :1].shape)[trial][0, device]
        noise = sigma * np.random.default_rng(0).normal(size=(_DRAWS if sigma else 1, dimension))
        info_of = paid.coding.informer(paid.plan, tx)

        def mean_output(signal: np.ndarray) -> np.ndarray:
            total = np.zeros(encoders.length)
            for draw in noise:
                with suppress(Exception, SystemExit), np.errstate(all="ignore"):
                    output = encoders.fresh().encode(signal + draw, info_of(trial, device))
                    output = real_vector(output, encoders.length)
                    total += output / max(np.sqrt(np.mean(output**2)), 1)
            return total / len(noise)

        # Spread over all entries, one sample can flip every sign.
        directions = np.ones(dimension) / np.sqrt(dimension), np.eye(dimension)[0]
        ends = [(-1.0, 1.0)] if settings.neighbours == "replace" else [(0.0, 1.0)]
        if canary is not None and settings.neighbours != "replace":
            ends.append((-0.5, 0.5))  # beside another sample, which points the other way
        pairs = [clip * (canary or 1) * np.outer(end, u) for u in directions for end in ends]
        tried = [cls(pair, np.array([mean_output(signal) for signal in pair])) for pair in pairs]
        best = max(tried, key=lambda one: np.linalg.norm(one.outputs[1] - one.outputs[0]))
        return best if canary else cls(HUGE * best.signals, best.outputs)


class EncoderAttack:
    """One round, as the attacker plays and reads it."""

    def __init__(
        self, settings: Settings, model: AirModel, device: int, strategy: Strategy
    ) -> None:
        self._listener, self._strategy = Listener(settings, model, device), strategy
        self._tx, self._device = model.tx, device

    def signals(self, senders: np.ndarray, drawn: np.ndarray) -> Iterator[Chunk]:
        """Yield what the devices compute, given the trials in which the canary takes part."""
        own = self._strategy.signals[drawn.astype(int)]
        yield senders, own[:, None] * (senders == self._device)[:, None]

    def read(self, blocks: dict[int, np.ndarray], encoders: WatchedEncoders) -> np.ndarray:
        """Return the score, and then the weighted entries and their squares: (trials, features)."""
        tx, listener, entries = self._tx, self._listener, self._tx.entries
        trials, _, devices = tx.scale.shape
        outputs = np.zeros((trials, devices, encoders.length))
        for (trial, device), output in encoders.outputs.items():
            outputs[trial][device] = output
        unclipped = listener.without_clip
        known = transmitter.modulate(entries.cut(outputs), np.arange(devices), unclipped)
        scale = tx.scale[..., self._device]
        heard = listener.estimate(blocks, self._device, listener.filter, known)
        output = entries.join(heard[..., : entries.width] * ratio(1.0, scale)[..., None])

        precision = listener.precision * scale**2
        if encoders.noise_at == "device":  # which adds a variance of up to 1 to an output
            precision = precision / (1 + precision)
        weights = entries.join(np.repeat(precision[..., None], entries.width, axis=-1))
        without, with_canary = self._strategy.outputs
        deviations = weights * (output - (without + with_canary) / 2)
        squares = weights * (weights * output**2 - 1) / (1 + weights)
        score = deviations @ (with_canary - without)
        return np.column_stack([score, deviations[:, :_WATCHED], squares[:, :_WATCHED]])
