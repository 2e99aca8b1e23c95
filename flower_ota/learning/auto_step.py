"""`learning-rate = auto`: Adam's rate for each array, from the model and the received gradients.

The rate starts from the arrays' shapes and the inputs' size. It grows while successive gradients
agree. A step that has passed the minimum along its own line is taken back to it, and a long
overshoot lowers the rate. All of this uses public values and received signals only.
"""

import math
from dataclasses import dataclass

import numpy as np

from flower_ota.learning.auto_bound import dot
from flower_ota.privacy.statistic import TURN
from flower_ota.radio.parameters import ratio

_RATE, _ROUNDS = 1.3, 30
"""An array starts at _RATE/√(layers · fan-in). Beyond _ROUNDS that falls as 1/√rounds."""
_LEAST_FAN_IN, _SHALLOW = 32, 2
_MOST_BOOST = 10.0
"""How much faster the weights of a small input may move than those of an average one."""
_LOUD = 2.0
"""A unit whose inputs add up to an RMS above this was not initialised for them."""
_USUAL = 0.6
"""That RMS under torch's own initialisation, for inputs of RMS 1."""
_FRESH_KURTOSIS = 3.3
"""Uniform and normal draws stay below this. Trained weights have heavier tails."""
_FEWEST_ROUNDS_TO_SURVEY = 8
_AGREEMENT = 0.8
"""The cosine between successive gradients, less their noise, from which the rate grows."""
_MOST_BACK, _HARMLESS = 0.8, 0.4
"""The largest share of a step that is taken back, and the share that leaves the rate alone."""
_COHERENT = 0.3
"""The mean gradient's norm, in clips, from which the step's error outweighs the samples' own."""
_RECOVERY = 1.3
"""A rate below its start grows by this after each step that does not overshoot."""


@dataclass(frozen=True)
class Structure:
    """The shapes of the transmitted arrays in their order, and which multiply the inputs."""

    shapes: list[tuple[int, ...]]
    is_first: list[bool]

    @property
    def fan_in(self) -> np.ndarray:
        """The inputs of a unit in each matrix or kernel, and 0 for other arrays."""
        return np.array([math.prod(shape[1:]) * (len(shape) > 1) for shape in self.shapes])

    @property
    def layers(self) -> int:
        """The number of matrices and kernels, or 1 if there is none."""
        return max(int(np.count_nonzero(self.fan_in)), 1)

    def first_layer(self, vector: np.ndarray) -> list[np.ndarray]:
        """Return views of the arrays that multiply the inputs, each (..., units, fan-in)."""
        parts = zip(self._parts(vector), self.shapes, self.is_first, strict=True)
        return [p.reshape(*p.shape[:-1], shape[0], -1) for p, shape, is_first in parts if is_first]

    def _parts(self, vector: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return np.split(vector, ends, axis=-1)[:-1]

    def rms(self, weights: np.ndarray) -> np.ndarray:
        """Return the RMS of each array's entries: (..., arrays)."""
        squares = [dot(part, part) / max(part.shape[-1], 1) for part in self._parts(weights)]
        return np.sqrt(np.concatenate(squares, axis=-1))

    def spread(self, values: np.ndarray, entries: int) -> np.ndarray:
        """Turn a value for each array, (..., arrays), into one for each entry. The votes get 1."""
        sizes = [math.prod(shape) for shape in self.shapes]
        padded = np.concatenate([values, np.ones_like(values[..., :1])], axis=-1)
        return padded.repeat([*sizes, entries - sum(sizes)], axis=-1)


class AutoStep:
    """Works on weights and gradients as they would be if the inputs had an RMS of 1.

    Attributes
    ----------
    state
        `input_scale` is the inputs' RMS, and `surveyed` whether that is settled. `first_rates` has
        each array's start, `rate_factor` multiplies them, and `pace` is the next growth of its
        logarithm. `input_energies` sums the squared gradients of each input's weights.
        The `last_` entries describe the step before, in the loss's own units.
    """

    def __init__(self, structure: Structure, rounds: int, shape: tuple[int, ...], votes: int):
        self._structure, self._rounds, ones = structure, rounds, np.ones((*shape, 1))
        self._haste = min(max(_ROUNDS / rounds, 1), 2)  # a short run has to find its rate sooner
        surveys = votes and any(structure.is_first) and rounds >= _FEWEST_ROUNDS_TO_SURVEY
        self.state = {
            **dict.fromkeys(("input_scale", "rate_factor", "pace"), ones),
            **dict.fromkeys(("first_rates", "input_energies"), 0 * ones),
            **dict.fromkeys(("last_step", "last_gradient", "last_noise"), 0 * ones),
            "surveyed": ones * (not surveys),
        }

    def stretch(self, entries: int) -> np.ndarray:
        """Return the inputs' RMS at the first layer's weights, and 1 at all other entries."""
        scales = np.where(self._structure.is_first, self.state["input_scale"], 1.0)
        return self._structure.spread(scales, entries)

    def survey(self, weights: np.ndarray, arrow: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Read the inputs' RMS off the mean `arrow`, and shrink an untrained layer that they swamp.

        The RMS is taken to be as near to 1 as the arrow's `noise` allows.
        """
        structure = self._structure
        angle, length = np.arctan2(arrow[..., 1:], arrow[..., :1]), np.sqrt(dot(arrow, arrow))
        certain = np.sign(angle) * np.maximum(np.abs(angle) - ratio(noise, length), 0)
        scale = np.where(length > 3 * noise, np.exp(certain * TURN / (2 * np.pi)), 1.0)
        self.state |= {"input_scale": scale, "surveyed": np.ones_like(scale)}
        rms = structure.rms(weights)
        gain, kurtosis = (
            rms * np.sqrt(structure.fan_in),
            ratio(structure.rms(weights**2), rms**2) ** 2,
        )
        is_untrained = (gain < _LOUD) & (kurtosis < _FRESH_KURTOSIS) & np.array(structure.is_first)
        loudness = scale * gain
        is_swamped = is_untrained & (loudness > _LOUD) & (scale > _LOUD)
        shrink = np.where(is_swamped, ratio(_USUAL, loudness), 1.0)
        return weights * structure.spread(shrink, weights.shape[-1])

    def rates(self, weights: np.ndarray, trust: np.ndarray) -> np.ndarray:
        """Return each entry's rate in a round of this `trust`. The first call settles their start.

        Without noise all weights move together, and a long step can switch a deep model's units
        off.
        """
        if not self.state["first_rates"].any():
            self.state["first_rates"] = self._first_rates(weights)
        rates = self._structure.spread(self.state["first_rates"], weights.shape[-1])
        # Adam moves all weights alike, so a small input would hardly move the output. The sizes of
        # the inputs show in their gradients.
        energies = self.state["input_energies"]
        boosts = np.sqrt(ratio(energies.mean(axis=-1, keepdims=True), energies))
        for rows in self._structure.first_layer(rates):
            rows *= np.minimum(boosts, _MOST_BOOST)[..., None, :]
        caution = np.minimum(np.sqrt(trust), _SHALLOW / self._structure.layers)
        return rates * self.state["rate_factor"] * caution

    def _first_rates(self, weights: np.ndarray) -> np.ndarray:
        structure = self._structure
        fan_in, rms = structure.fan_in, structure.rms(weights)
        is_table = (rms * np.sqrt(fan_in) > _LOUD) & ~np.array(structure.is_first)  # an embedding
        sizes = np.where(is_table, rms, 1 / np.sqrt(np.maximum(fan_in, _LEAST_FAN_IN)))
        # A bias or a gain goes with the matrix before it.
        owners = np.maximum.accumulate(np.arange(len(fan_in)) * (fan_in > 0))
        patience = min(_ROUNDS / self._rounds, 1)
        return sizes[..., owners] * _RATE * math.sqrt(patience / structure.layers)

    def review(
        self, gradient: np.ndarray, noise: np.ndarray, clip: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Judge the last step by the `gradient` at its end, whose entries have this `noise`.

        Returns the move that takes its overshoot back, the gradient there, and the share of the
        momentum to keep. All are in the loss's own units, as is the `clip`.
        """
        old, was_sent = self.state, gradient != 0
        step, before = old["last_step"], old["last_gradient"] * was_sent
        count = np.count_nonzero(was_sent, axis=-1, keepdims=True)
        energy = _signal_energy(gradient, noise, count)
        energy_before = _signal_energy(before, old["last_noise"], count)

        # Along the step, the slope of a quadratic loss is 0 at this share of it, from its end.
        slope, slope_before = dot(gradient, step), dot(before, step)
        uphill = np.maximum(slope - 2 * noise * np.sqrt(dot(step, step)), 0)
        back = np.minimum(ratio(uphill, slope + np.maximum(-slope_before, 0)), _MOST_BACK)
        coherence = energy / (energy + (_COHERENT * clip) ** 2)
        harm = coherence * np.maximum(back - _HARMLESS, 0) / (1 - _HARMLESS)

        product = dot(gradient, before)
        product_variance = (
            noise**2 * (energy_before + count * old["last_noise"] ** 2)
            + old["last_noise"] ** 2 * energy
        )
        needed = np.maximum(_AGREEMENT**2 * energy * energy_before, 3**2 * product_variance)
        agrees = (product > np.sqrt(needed)) & (slope < 0)
        factor = old["rate_factor"] * (1 - harm) * np.exp(agrees * old["pace"] * self._haste)
        recovered = np.maximum(factor, np.minimum(factor * _RECOVERY, 1))
        pace = np.minimum(old["pace"] + 0.5, 1) * agrees  # after a pause, it starts from 0
        gradient = gradient + back * (before - gradient)
        squares = (np.sum(rows**2, axis=-2) for rows in self._structure.first_layer(gradient))
        self.state = old | {
            "input_energies": old["input_energies"] + sum(squares) / clip**2,
            "rate_factor": np.where(slope < 0, recovered, factor),
            "pace": np.where(dot(before, before) > 0, pace, old["pace"]),
            "last_gradient": np.where(was_sent, gradient, old["last_gradient"]),
            "last_noise": np.hypot((1 - back) * noise, back * old["last_noise"]),
        }
        return -back * step, gradient, np.maximum(1 - 2 * back * coherence, 0)


def _signal_energy(gradient: np.ndarray, noise: np.ndarray, count: np.ndarray) -> np.ndarray:
    """Estimate the squared norm without the noise, one standard deviation on the high side."""
    return np.maximum(dot(gradient, gradient) - count * noise**2, 0) + np.sqrt(2 * count) * noise**2
