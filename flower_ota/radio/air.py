"""The air: it fades, adds and disturbs. This is the trust boundary.

`Transmission`s go in, and only `Received` signals come out. An import rule keeps every module but
the release and the audit away from this one and from the transmitters.
"""

from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from flower_ota.radio.model import AirModel
from flower_ota.radio.parameters import Received, Uplink
from flower_ota.radio.transmitter import Transmission
from flower_ota.randomness import Randomness, Stream, own_globals

_DRAW_AHEAD = 100_000
"""From this many numbers, a round's noise is drawn in a thread while the devices compute."""


class Air:
    """Carries blocks, adding noise of variance `noise_power` to each real entry at each antenna."""

    def __init__(self, randomness: Randomness, noise_power: float, uplink: Uplink | None) -> None:
        self._randomness, self.noise_power, self._uplink = randomness, noise_power, uplink
        self._ahead: dict[tuple[int, ...], Future[np.ndarray]] = {}

    def prepare(self, serial: int, shared: bool, channel: np.ndarray, length: int) -> None:
        """Start drawing the noise of a shared block, if there is a lot of it."""
        slices, _, antennas = channel.shape[-3:]
        if shared and slices * antennas * length > _DRAW_AHEAD:
            key = (serial, 0, slices, antennas, length, np.iscomplexobj(channel))
            pool = ThreadPoolExecutor(1)
            self._ahead = {key: pool.submit(self._noise, *key)}
            pool.shutdown(wait=False)

    def carry(self, sent: Iterable[Transmission], model: AirModel) -> Iterator[Received]:
        """Yield y = Σ h x + z for each group, over the model's true channel.

        Formal guarantee: z is Gaussian with the variance N0 in every real entry. It is drawn by the
        round's serial number and the group, so no two blocks share any. A user's uplink is handed
        the same z.
        """
        if not model.tx.shared:
            for chunk in sent:
                for place, device in enumerate(chunk.devices.tolist()):
                    alone = Transmission(chunk.devices[[place]], chunk.x[..., place : place + 1, :])
                    yield self._block(device, [alone], model)
        elif model.tx.alignment.any():
            yield self._block(0, sent, model)

    def _block(self, group: int, sent: Iterable[Transmission], model: AirModel) -> Received:
        """Return one group's block. The three products differ only in speed and memory."""
        tx, gains = model.tx, model.true
        antennas, is_complex = gains.shape[-1], np.iscomplexobj(gains)
        key = (tx.serial, group, tx.entries.slices, antennas, tx.length, is_complex)
        y = self._ahead.pop(key).result() if key in self._ahead else self._noise(*key)
        if self._uplink:
            with own_globals(self._randomness.generator(Stream.UPLINK, tx.serial, group)):
                y = _through(self._uplink, sent, gains, y)
        for chunk in () if self._uplink else sent:
            h, x = gains[..., chunk.devices, :], chunk.x
            if is_complex:
                y += h.mT @ symbols(x)
            elif len(chunk.devices) == 1:
                y += np.multiply(x, h, out=x)[..., 0, :]
            else:
                y += np.einsum("...k,...kn->...n", h[..., 0], x)
        if antennas == model.antennas:
            return Received(group, y)
        return Received(group, y[..., : model.antennas, :], y[..., model.antennas :, :])

    def _noise(
        self, serial: int, group: int, slices: int, antennas: int, length: int, is_complex: bool
    ) -> np.ndarray:
        """Return z: (..., slices, length), or (..., slices, antennas, ⌈length/2⌉) and complex."""
        shape = (slices, antennas, length + length % 2) if is_complex else (slices, length)
        z = self._randomness.normal(Stream.NOISE, serial, group, size=int(np.prod(shape)))
        if self.noise_power != 1 or not z.flags.writeable:
            z = z * np.sqrt(self.noise_power)
        z = z.reshape(*z.shape[:-1], *shape)
        return z.view(complex) if is_complex else z


def symbols(x: np.ndarray) -> np.ndarray:
    """Put two real entries in each complex symbol."""
    if x.shape[-1] % 2:
        x = np.concatenate([x, np.zeros_like(x[..., :1])], axis=-1)
    return np.ascontiguousarray(x).view(complex)


def _through(
    uplink: Uplink, sent: Iterable[Transmission], gains: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Hand a user's uplink one device at a time, without the axes that this radio does not use."""
    is_complex = np.iscomplexobj(gains)
    flat = gains.shape[-3] == 1 and not is_complex

    def pairs() -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for chunk in sent:
            for place, device in enumerate(chunk.devices):
                h, x = gains[..., device, :], chunk.x[..., place, :].copy()
                if is_complex:
                    yield h, symbols(x)[..., None, :]
                else:
                    yield (h[..., 0, 0], x[..., 0, :]) if flat else (h[..., 0], x)

    return np.array(uplink(pairs(), noise[..., 0, :] if flat else noise)).reshape(noise.shape)
