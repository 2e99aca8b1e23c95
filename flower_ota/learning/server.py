"""The edge server: what it makes of an estimate. It never sees a single device's signal."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from flower_ota.learning import auto_bound
from flower_ota.learning.auto_clip import AutoClip
from flower_ota.learning.auto_step import AutoStep, Structure
from flower_ota.learning.optimizer import Average, Optimizer
from flower_ota.learning.sample_clip import SampleClip
from flower_ota.power.parts import Radio
from flower_ota.privacy.statistic import Poll, Statistic
from flower_ota.radio.parameters import TransmitParameters, ratio
from flower_ota.radio.receiver import Estimate

_LEAST_BOUND = 1e-9
"""The smallest G under `pilot` and `paper`, in clips."""


class EdgeServer:
    """Updates the model, and the estimates on which the next plan rests.

    Attributes
    ----------
    bounds
        Each device's G: (..., devices).
    auto_bound
        What chooses G, under `gradient-bound = auto`.
    """

    def __init__(
        self, radio: Radio, rounds: int, shape: tuple[int, ...], structure: Structure
    ) -> None:
        method, trials = radio.method, shape[:-1]
        self._method, self._rounds, self.optimizer = method, rounds, Optimizer(method, rounds)
        fixed, first = method.gradient_bound, method.first_clip
        self.bounds = np.full(shape, first if isinstance(fixed, str) else fixed)
        follows_devices = method.clip == "auto" and method.unit == "device"
        self._device_clip = AutoClip(first, rounds, trials) if follows_devices else None
        self._sample_clip = SampleClip(first, trials) if method.votes else None
        self.auto_bound, self._auto_step, self._average = None, None, None
        if radio.adapts_bound:
            self.auto_bound = auto_bound.AutoBound(method, rounds, trials)
        if method.learning_rate == "auto":
            self._auto_step = AutoStep(structure, rounds, trials, method.votes)
        if method.averaging:
            self._average = Average(self.optimizer.first_averaged, rounds)
        parts = (
            self._device_clip,
            self._sample_clip,
            self.auto_bound,
            self._auto_step,
            self._average,
        )
        self._parts = [part for part in parts if part]

    @property
    def statistic(self) -> Statistic:
        """What the next round asks of each sample."""
        method = self._method
        return Statistic(method.first_clip, method.batch_fraction, method.votes, self.poll)

    @property
    def poll(self) -> Poll | None:
        """What the samples are asked next, unless they do not vote, or the survey comes first."""
        found = self._auto_step.state if self._auto_step else {"surveyed": 1, "input_scale": 1}
        if not (self._sample_clip and np.all(found["surveyed"])):
            return None
        return replace(self._sample_clip.poll, input_scale=found["input_scale"])

    @property
    def chosen(self) -> dict[str, float]:
        """What the automatic clip and step of a single run have come to."""
        found: dict[str, np.ndarray] = {}
        if self._device_clip:
            found["clip"] = self._device_clip.state["clip"]
        if poll := self.poll:
            found["clip"] = poll.clip
        if self._auto_step:
            found |= {key: self._auto_step.state[key] for key in ("rate_factor", "input_scale")}
        return {key: float(value.max()) for key, value in found.items()}

    @property
    def bound_range(self) -> tuple[float, np.ndarray | float]:
        """The least and the largest G that an estimate may come to, whatever is received."""
        clip = self._method.first_clip
        if self.auto_bound:
            return auto_bound.LEAST * clip, self.auto_bound.ceiling
        return _LEAST_BOUND * clip, clip

    @property
    def clip(self) -> np.ndarray | float:
        """γ, of shape (..., 1, 1) if it moves."""
        return self._device_clip.state["clip"] if self._device_clip else self._method.first_clip

    @property
    def threshold(self) -> np.ndarray | None:
        """The norm on which the devices vote, if they do."""
        return self._device_clip.state["threshold"] if self._device_clip else None

    @property
    def state(self) -> dict[str, np.ndarray]:
        """All that the server remembers, beside the model."""
        parts = {key: value for part in self._parts for key, value in part.state.items()}
        return {"bounds": self.bounds, **parts, **self.optimizer.state}

    def restore(self, state: Mapping[str, np.ndarray]) -> None:
        """Go on from the `state` of an earlier server, which may have known fewer devices."""
        rest = dict(state)
        for part in self._parts:
            part.state = {key: rest.pop(key, new) for key, new in part.state.items()}
        if self._device_clip:
            self.bounds[...] = self._device_clip.state["clip"][..., 0]
        if self.auto_bound:
            self.bounds[...] = self.auto_bound.bound
        if (bounds := rest.pop("bounds", None)) is not None:
            self.bounds[..., : bounds.shape[-1]] = bounds
        self.optimizer.state = rest

    def note_noisiness(self, noisiness: np.ndarray | None) -> None:
        """Let G follow how noisy the radio is, if it does."""
        if self.auto_bound and noisiness is not None:
            self.auto_bound.note(noisiness)
            self.bounds = np.ones_like(self.bounds) * self.auto_bound.bound

    def update(
        self, index: int, model: np.ndarray, found: Estimate, tx: TransmitParameters
    ) -> np.ndarray:
        """Return the model after step `index`, from 0. Its entries for the votes stay 0."""
        method, gradient = self._method, found.mean
        heard = tx.samples.sum(axis=(-2, -1))[..., None] > 0
        entry_noise = tx.noise_std[..., None]
        clip = np.reshape(self.clip, (*np.shape(self.clip)[:-2], 1))
        noise = entry_noise * np.sqrt(tx.entries.kept) / clip
        unit: np.ndarray | float = 1.0  # of the received gradient, in the loss's own
        if method.votes:
            votes, poll = gradient[..., -method.votes :].copy(), self.poll
            gradient[..., -method.votes :] = 0
            if poll:
                unit = self._count(votes[..., :1], poll, tx, noise)
            elif self._auto_step:
                return self._auto_step.survey(model, votes, entry_noise)
        self._follow_norms(index, found, tx, noise)

        optimizer, auto = self.optimizer, self._auto_step
        stretch = auto.stretch(model.shape[-1]) if auto else 1.0
        if method.regularization and method.regularizer_at == "server":
            gradient += 2 * method.regularization * model / (unit * stretch)
        received, clip = gradient * unit, clip * unit
        if auto:
            back, gradient, momentum_kept = auto.review(received, entry_noise * unit, clip)
            optimizer.damp(momentum_kept)
            rates = auto.rates(model, optimizer.trust(noise)) / stretch
            model = model + back / stretch
            in_clips = gradient * (method.first_clip / clip)
            moved = optimizer.step(index, model, in_clips, noise, heard, rates)
            auto.state["last_step"] = (moved - model) * stretch
        else:  # Adam, and the default step of 0.5/clip, work in clips
            scale = unit if method.optimizer == "sgd" and method.learning_rate else 1.0
            moved = optimizer.step(index, model, gradient, noise, heard, scale)
        if self._average:
            return self._average.add(index, moved, received, noise * clip)
        return moved

    def _follow_norms(
        self, index: int, found: Estimate, tx: TransmitParameters, noise: np.ndarray
    ) -> None:
        """Move G, or the devices' clip. If that was too large, shorten the estimate in place."""
        if self._device_clip:
            found.mean[...] *= self._device_clip.update(found, tx, noise)
            self.bounds = np.ones_like(self.bounds) * self._device_clip.state["clip"][..., 0]
        elif self.auto_bound:
            self.auto_bound.update(index, found, tx)
            self.bounds = np.ones_like(self.bounds) * self.auto_bound.bound
        elif tx.norm_weight or self._method.gradient_bound == "paper":
            self._update_bounds(found, tx)

    def _count(
        self, vote: np.ndarray, poll: Poll, tx: TransmitParameters, noise: np.ndarray
    ) -> np.ndarray:
        """Move the samples' clip, and return what a unit of this round's signal stands for.

        A round that clipped far too low counts as if it had had the next round's clip.
        """
        assert self._sample_clip
        slices = tx.entries.slices
        samples = tx.samples.sum(axis=(-2, -1))[..., None] / slices
        sharers = 1 if tx.entries.mixed else slices  # else the vote has one slice's power only
        self._sample_clip.update(
            vote,
            noise=np.where(samples > 0, tx.noise_std[..., None], 1e9 * poll.length),
            most=self.bounds.mean(axis=-1, keepdims=True) / np.sqrt(sharers),
            swamping=noise * np.sqrt(samples / self._method.batch_fraction / self._rounds),
        )
        return np.maximum(self._sample_clip.poll.clip / poll.clip, 1) / poll.gain

    def _update_bounds(self, found: Estimate, tx: TransmitParameters) -> None:
        """Estimate G, on the high side, for the groups that were heard."""
        method, norms = self._method, found.norms
        if tx.norm_weight:
            by_norm_channel = (
                np.maximum(found.norm_readings, 0) + np.sqrt(tx.variance)
            ) / tx.norm_weight
            # ‖y‖/c is right for a device alone in its block. In a shared one, signals can cancel.
            norms = by_norm_channel if tx.shared else np.minimum(norms, by_norm_channel)
            # Devices differ and gradients change, so leave room: more where power is plentiful.
            norms = norms * np.maximum(1.2, 10 ** (np.asarray(method.snr_db) / 20) / 100)
        bounds = ratio(norms, tx.samples)
        if (slices := tx.entries.slices) > 1:
            precision = ratio(tx.samples**2, tx.variance)
            mean = ratio(
                (precision * bounds).sum(-2, keepdims=True), precision.sum(-2, keepdims=True)
            )
            bounds = mean * np.sqrt(slices)
        bounds = np.clip(bounds[..., 0, :], *self.bound_range)
        self.bounds = np.where(tx.samples.any(axis=-2), bounds, self.bounds)


class MeanServer:
    """The server in the centring round, whose "model" is the mean of inputs of length 1."""

    clip, threshold, statistic = 1.0, None, Statistic(bound=1.0, is_mean=True)

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.bounds = np.ones(shape)

    def update(
        self, index: int, model: np.ndarray, found: Estimate, tx: TransmitParameters
    ) -> np.ndarray:
        """Return the estimate, moved into the unit ball, where the true mean lies."""
        return found.mean / np.maximum(np.linalg.norm(found.mean, axis=-1, keepdims=True), 1)
