"""The digital baseline: what a block can carry without error, and rounding to it."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Rates:
    """How many entries of each slice a device sends, with how many levels: (..., 1, devices)."""

    carried: np.ndarray
    levels: np.ndarray

    @classmethod
    def at(cls, snr: np.ndarray, width: int) -> "Rates":
        """Code across the slices, at their capacity of ½·log₂(1 + SNR·h²) bits a channel use.

        `snr` has shape (..., slices, devices). Below one bit an entry, fewer entries are sent.
        """
        bits = np.minimum(np.log2(1 + snr).mean(axis=-2, keepdims=True) / 2, 52)
        return cls(np.floor(width * np.minimum(bits, 1)), np.maximum(np.floor(2**bits), 2))


def quantise(
    values: np.ndarray, carried: np.ndarray, levels: np.ndarray, uniform: np.ndarray
) -> np.ndarray:
    """Round the first `carried` values at random, without bias, and drop the rest.

    The levels span the values' own range. Those are already noised, so that gives nothing away.
    """
    values = np.where(np.arange(values.shape[-1]) < carried[..., None], values, 0.0)
    peak = np.abs(values).max(axis=-1, keepdims=True)
    step = np.where(peak > 0, 2 * peak, 1.0) / (levels[..., None] - 1)
    rounded = np.floor((values + peak) / step + uniform) * step - peak
    return np.where(np.arange(values.shape[-1]) < carried[..., None], rounded, 0.0)
