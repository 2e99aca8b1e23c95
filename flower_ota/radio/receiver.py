"""The receiver: from the received signals and public values to an estimate of the mean signal."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from flower_ota.radio.parameters import Received, TransmitParameters, ratio, squared_norm


@dataclass(frozen=True)
class Estimate:
    """What the server learns in a round.

    Attributes
    ----------
    mean
        The mean signal for each sample, of shape (..., d), with 0 for entries that nobody sent.
    norms, norm_readings
        ‖y‖/c without the norm channel, and that channel over c: (..., slices, groups).
    """

    mean: np.ndarray
    norms: np.ndarray
    norm_readings: np.ndarray


def receive(blocks: Iterable[Received], tx: TransmitParameters) -> Estimate | None:
    """Add y/c over the groups, and divide each entry by the samples that were sent on it.

    This takes nothing but what has left the air, so it costs no privacy.
    """
    width, rates = tx.entries.width, tx.rates
    total: np.ndarray | None = None
    norms, norm_readings = np.zeros((2, *tx.alignment.shape))
    heard = 0.0 if rates else tx.samples.sum(axis=-1, keepdims=True)
    over_alignment = ratio(1.0, tx.alignment)
    for block in blocks:
        group, y = block.group, combine(block, tx)
        y *= over_alignment[..., group, None]
        sums = y[..., :width]
        norms[..., group] = np.sqrt(squared_norm(sums))
        if tx.norm_weight:
            norm_readings[..., group] = y[..., width]
        total = sums if total is None else np.add(total, sums, out=total)
        if rates:
            carried = np.arange(width) < rates.carried[..., group, None]
            heard = heard + carried * tx.samples[..., group, None]
    if total is None:
        return None
    total *= ratio(1.0, np.asarray(heard))
    return Estimate(tx.entries.join(total), norms, norm_readings)


def combine(block: Received, tx: TransmitParameters) -> np.ndarray:
    """Return fᴴy as real entries, of shape (..., slices, length)."""
    if tx.combiner is None:
        return block.y
    beam = tx.combiner[..., block.group, None, :]
    return (beam.conj() @ block.y)[..., 0, :].view(float)[..., : tx.length]
