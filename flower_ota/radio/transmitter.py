"""The devices' transmitters. Only they and the air ever hold what a single device sends."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from flower_ota.radio.digital import quantise
from flower_ota.radio.encoders import Encode
from flower_ota.radio.masks import Masks
from flower_ota.radio.parameters import Chunk, TransmitParameters, squared_norm
from flower_ota.randomness import Randomness, Stream

_NUMBERS_IN_CACHE = 1 << 17


@dataclass(frozen=True)
class Transmission:
    """What some devices put on the air: x, of shape (..., slices, devices, length)."""

    devices: np.ndarray
    x: np.ndarray


def transmit(
    chunks: Iterable[Chunk], tx: TransmitParameters, randomness: Randomness
) -> Iterator[Transmission]:
    """Cut, shrink, scale and disturb the signals, a few devices at a time.

    What a device sends depends on its own signal, the public parameters, and its own noise and
    mask.
    """
    numbers_per_device = tx.scale[..., 0].size * tx.length
    size = max(_NUMBERS_IN_CACHE // numbers_per_device, 1)
    masks = None if tx.masks is None else Masks(tx.masks, tx, randomness)
    for chunk, signals in chunks:
        for start in range(0, len(chunk), size):
            devices = chunk[start : start + size]
            x = modulate(tx.entries.cut(signals[..., start : start + size, :]), devices, tx)
            if tx.sigma.any():
                _disturb(x, devices, tx, randomness)
            if masks:
                x += tx.scale[..., devices, None] * masks.draw(devices)
            yield Transmission(devices, x)
    if masks:
        masks.check_complete()


def encoded(
    chunks: Iterable[Chunk],
    tx: TransmitParameters,
    noise_at: str,
    encode: Encode,
    randomness: Randomness,
) -> Iterator[Chunk]:
    """Put what a scheme's encoder makes of each signal in its place. Only paid senders encode."""
    sends = np.asarray(tx.scale.any(axis=-2))
    for devices, signals in chunks:
        for place, device in enumerate(devices.tolist()):
            inputs = encoder_input(signals[..., place, :], device, tx, noise_at, randomness)
            outputs = np.zeros((*sends.shape[:-1], 1, tx.entries.dimension))
            for trial in map(tuple, np.argwhere(sends[..., device]).tolist()):
                outputs[trial] = encode(trial, device, inputs[trial])
            yield devices[[place]], outputs


def encoder_input(
    signal: np.ndarray, device: int, tx: TransmitParameters, noise_at: str, randomness: Randomness
) -> np.ndarray:
    """Return all that an encoder sees of a device's signal: (..., d).

    A signal without a finite norm becomes zero, and a whole device's update is clipped. Under the
    rule "device", the result is then a Gaussian mechanism with the deviation `encoder_sigma`.
    """
    signal = np.broadcast_to(signal, (*tx.scale.shape[:-2], signal.shape[-1])).astype(float)
    with np.errstate(all="ignore"):
        norm = np.sqrt(squared_norm(signal))[..., None]
        if tx.clip is not None:
            signal *= np.fmin(np.reshape(tx.clip, (*np.shape(tx.clip)[:-2], 1)) / norm, 1.0)
    signal[~np.isfinite(norm[..., 0])] = 0.0
    if noise_at == "device":
        noise = randomness.normal(Stream.ENCODER_NOISE, tx.serial, device, size=signal.shape[-1])
        signal += np.asarray(tx.encoder_sigma)[..., device] * noise
    return signal


def metered(sent: Iterable[Transmission], energy: np.ndarray) -> Iterator[Transmission]:
    """Add each device's true ‖x‖² to `energy`, of shape (..., devices). That is private."""
    for chunk in sent:
        energy[..., chunk.devices] += squared_norm(chunk.x).sum(axis=-2)
        yield chunk


def modulate(parts: np.ndarray, devices: np.ndarray, tx: TransmitParameters) -> np.ndarray:
    """Return x = |b|·s for each slice s, shrunk to the clip and to the slice's power limit.

    Each slice is projected onto a ball of its own, which never moves two signals further apart.
    Scaling a whole signal down to its total power limit could. The norm channel, one more entry,
    multiplies both the sensitivity and the amplitude by at most √(1 + β²). A signal without a
    finite norm becomes zero.
    """
    scale, width = tx.scale[..., devices], parts.shape[-1]
    x, shape = parts, (*scale.shape, tx.length)
    can_work_in_place = parts.shape == shape and parts.dtype == float and parts.flags.writeable
    if not can_work_in_place:
        x = np.zeros(shape)
        x[..., :width] = parts
    with np.errstate(all="ignore"):
        squares = squared_norm(x)
        whole = np.sqrt(squares.sum(axis=-2, keepdims=True))
        if not (finite := np.isfinite(whole)).all():
            x[~np.broadcast_to(finite, scale.shape)] = 0.0
            squares, whole = np.where(finite, squares, 0.0), np.where(finite, whole, 0.0)
        norms = np.sqrt(squares)
        shrink = np.fmin(tx.radius[..., devices] / norms, 1.0)
        if tx.clip is not None:
            shrink = np.fmin(shrink, tx.clip / whole)
    factor = scale * shrink
    x *= factor[..., None]
    if tx.threshold is not None and tx.clip is not None:
        # A zero update abstains, so it is silent, as a device that is removed has to be.
        vote = np.sign(whole - tx.threshold) * (whole > 0) / np.sqrt(tx.entries.slices)
        x[..., width] = tx.norm_weight * scale * tx.clip * vote
    elif tx.norm_weight:
        x[..., width] = tx.norm_weight * factor * norms
    return x


def _disturb(
    x: np.ndarray, devices: np.ndarray, tx: TransmitParameters, randomness: Randomness
) -> None:
    """Add noise of standard deviation |b|·σ to every entry, and then round any digital signal.

    The rounding sees the noised values only, so it gives nothing more away.
    """
    loudness, rates = tx.scale * tx.sigma, tx.rates
    for place, k in enumerate(devices.tolist()):
        own, size = x[..., place, :], tx.entries.slices * tx.length
        noise = randomness.normal(Stream.ARTIFICIAL_NOISE, tx.serial, k, size=size)
        own += loudness[..., k, None] * noise.reshape(own.shape)
        if rates:
            sums = own[..., : tx.entries.width]
            uniform = randomness.uniform(Stream.ROUNDING, tx.serial, k, size=tx.entries.size)
            carried, levels = rates.carried[..., k], rates.levels[..., k]
            sums[...] = quantise(sums, carried, levels, uniform.reshape(sums.shape))
            vote = own[..., tx.entries.width :]
            vote[...] = vote.astype(np.float32)
