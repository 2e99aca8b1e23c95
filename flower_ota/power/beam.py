"""Receive beamforming: the combiner under which the weakest device is as strong as it can be."""

from functools import cache
from typing import Protocol

import numpy as np

_STARTS = 8
_SHARPNESS = np.geomspace(1, 100, 50)
_STEP, _MOMENTUM = 0.3, 0.8
_NUMBERS_AT_ONCE = 1 << 16
_BITS = 40
"""The ascent can magnify the last bits of a channel, in which a run and a sweep's trial differ.
So it sees only this many."""
_TIE = 1 - 1e-9
"""Starts that end this close to the best are tied, as all are for one sender. The first wins, since
rounding would otherwise choose the beam's phase, and with it the noise."""


class Beamformer(Protocol):
    """Chooses the combiner f of a block. The ledger charges for whatever it returns."""

    def __call__(self, channels: np.ndarray, /) -> np.ndarray:
        """Return f, of shape (..., antennas), given a_k·h_k, of shape (..., devices, antennas).

        a_k is the largest amplitude that power and privacy allow device k, or 0 if it does not
        send. The alignment will be the least |fᴴ a_k h_k| among the senders, for f of length 1.
        """


def max_min(channels: np.ndarray) -> np.ndarray:
    """Ascend a soft minimum of the log gains, ever sharper, from several starts.

    Examples
    --------
    >>> channels = np.array([[2, 0], [0, 1j]])
    >>> (abs(channels @ max_min(channels).conj()) ** 2).round(1)  # 1/(1/4 + 1/1)
    array([0.8, 0.8])
    """
    *leading, devices, antennas = channels.shape
    flat = channels.reshape(-1, devices, antennas)
    size = max(_NUMBERS_AT_ONCE // (_STARTS * max(devices, antennas)), 1)
    beams = [_ascend(flat[start : start + size]) for start in range(0, len(flat), size)]
    return np.concatenate(beams).reshape(*leading, antennas)


def principal(channels: np.ndarray) -> np.ndarray:
    """Return the beam with the largest summed gain, which may miss some devices altogether."""
    return np.linalg.svd(channels, full_matrices=False)[2][..., 0, :]


def unit(vectors: np.ndarray) -> np.ndarray:
    """Scale to length 1 along the last axis. Zero stays zero."""
    length = np.sqrt(np.vecdot(vectors, vectors).real)[..., None]
    return vectors / np.where(length > 0, length, 1.0)


def _ascend(channels: np.ndarray) -> np.ndarray:
    """Return the best beam of each block, for channels of shape (blocks, devices, antennas)."""
    lengths = np.linalg.norm(channels, axis=-1)[:, None]  # (blocks, 1, devices)
    silent = np.where(lengths > 0, 1e-30, np.inf)
    silent[(lengths == 0).all(axis=-1)] = 1.0
    weakest = np.where(lengths > 0, lengths, np.inf).min(axis=-1, keepdims=True)
    channels = _coarse(channels / weakest)
    adjoint, directions = channels.conj().mT, unit(channels)
    beams = unit(_starts(channels.shape[-1]) @ directions.conj().mT @ directions)
    velocity = np.zeros_like(beams)
    for sharpness in _SHARPNESS:
        responses = beams @ adjoint  # (blocks, starts, devices)
        gains = responses.real**2 + responses.imag**2 + silent
        softmin = (gains.min(axis=-1, keepdims=True) / gains) ** sharpness
        softmin /= softmin.sum(axis=-1, keepdims=True)
        ascent = (softmin / gains * responses) @ channels - beams
        steepness = np.sqrt(np.vecdot(ascent, ascent).real)[..., None]
        velocity = _MOMENTUM * velocity + ascent * (
            _STEP / sharpness / np.maximum(steepness / 2, 1)
        )
        beams = unit(beams + velocity)
    least = (np.abs(beams @ adjoint) ** 2 + silent).min(axis=-1)
    best = (least >= _TIE * least.max(axis=-1, keepdims=True)).argmax(axis=-1)
    return beams[np.arange(len(beams)), best]


def _coarse(channels: np.ndarray) -> np.ndarray:
    """Round the real and imaginary parts to `_BITS` binary digits."""
    mantissas, exponents = np.frexp(np.ascontiguousarray(channels, complex).view(float))
    return np.ldexp(np.rint(mantissas * 2.0**_BITS), exponents - _BITS).view(complex)


@cache
def _starts(antennas: int) -> np.ndarray:
    """Fixed directions, so that a channel gets the same beam alone and in a batch."""
    return np.random.default_rng(0).standard_normal((_STARTS, 2 * antennas)).view(complex)
