"""Schemes for the tests, honest and not. They use public names only."""

import numpy as np

from flower_ota import Transceiver


class Inversion:
    def design(self, info):
        h, can_send = info.h[..., 0], info.max_gain > 0
        reach = np.where(can_send, np.abs(h) * info.max_gain, np.inf)
        c = reach.min(axis=-1, keepdims=True)
        return Transceiver(b=c / h, f=1 / c)


class Signs:
    def __init__(self, noise_at="device"):
        self.noise_at = noise_at

    def encode(self, signal, info):
        return np.sign(signal)

    def decode(self, received, info):
        return np.sign(received.combined) / np.sqrt(len(received.combined))


class Wild:
    """Any amplitudes, phases, beam, noise and surface, far too loud or too faint."""

    def design(self, info):
        rng, (slices, devices, antennas) = info.rng, info.h.shape
        b = rng.normal(size=(slices, 2 * devices)).view(complex) * 10 ** rng.uniform(-2, 4)
        b *= rng.random((slices, devices)) < 0.8
        is_known = self._takes_noise(info)
        return Transceiver(
            b=b * info.max_gain,
            f=rng.normal(size=(slices, 2 * antennas)).view(complex),
            sigma=is_known * rng.choice([0, 1]) * rng.exponential(3, (slices, devices)),
            phases=rng.uniform(0, 7, info.surface.shape[-1]),
        )

    @staticmethod
    def _takes_noise(info):
        try:
            return info.price(Transceiver(b=1, sigma=1)) is not None
        except ValueError:  # with an estimated channel
            return False


class WildSigns(Wild):
    noise_at = "device"

    def encode(self, signal, info):
        return np.sign(signal)


class WildCode(Wild):
    noise_at = "channel"

    def encode(self, signal, info):
        return 1e6 * np.sign(signal)
