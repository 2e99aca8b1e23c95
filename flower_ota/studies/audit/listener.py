"""The attacker's receiver: the linear filter that hears one device best."""

from dataclasses import replace

import numpy as np

from flower_ota.power.beam import unit
from flower_ota.radio.air import symbols
from flower_ota.radio.model import AirModel
from flower_ota.radio.parameters import TransmitParameters, ratio
from flower_ota.settings import Settings
from flower_ota.studies.audit.observer import behind_combiner, coalitions, less_secrets


class Listener:
    """Listens to one device in one round. Arrays have the shape (trials, slices, …).

    Attributes
    ----------
    honest
        Who keeps their secrets. On each slice, those devices collude whose secrets help the most.
    filter, precision
        As `listen_to` gives them for the attacked device.
    """

    def __init__(self, settings: Settings, model: AirModel, device: int) -> None:
        self.tx = tx = model.tx
        self._trusted = model.antennas if settings.observer == "combiner" else 0
        self._h = self._observed(model.true, slice(None))
        self._noise_power = max(model.noise_power, 1e-9)
        sets = coalitions(tx.scale.shape[-1], settings.colluders * tx.shared, device)
        self.honest = sets[0]
        if len(sets) > 1:
            self.honest = sets[np.argmax([self.listen_to(device, one)[1] for one in sets], axis=0)]
        self.filter, self.precision = self.listen_to(device, self.honest)

    @property
    def without_clip(self) -> TransmitParameters:
        """The parameters with which an encoder's output is sent."""
        return replace(self.tx, clip=None)

    def _observed(self, values: np.ndarray, groups: slice) -> np.ndarray:
        """Return what the observer gets of `values`, whose last axis runs over the antennas."""
        if not self._trusted or self.tx.combiner is None:
            return values
        return behind_combiner(values, self.tx.combiner[..., groups, :], self._trusted)

    def listen_to(self, device: int, honest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the filter v, with vᴴh = 1, that hears a device best, and 1/variance behind it."""
        tx, h = less_secrets(self.tx, honest), self._h[..., device, :]
        jamming = self._h * (tx.scale * tx.sigma)[..., None]
        jamming = jamming if tx.shared else jamming[..., [device], :]
        if tx.masks is not None:
            m = tx.masks[..., None]
            arrivals, total = self._h * tx.scale[..., None] * (m != 0), m.mT @ m
            masking = np.sqrt(total) * (arrivals - m * ratio(m.mT @ arrivals, total))
            jamming = np.concatenate([jamming, masking], axis=-2)
        if h.shape[-1] > 1 and tx.shared and jamming.any():
            # v = Σ⁻¹h, along the singular directions of the jamming. More of it along h itself does
            # not turn v, and puts h among them.
            spanning = np.concatenate([jamming, unit(h)[..., None, :]], axis=-2)
            _, singular, directions = np.linalg.svd(spanning, full_matrices=False)
            along = np.vecdot(directions, h[..., None, :]) / (self._noise_power + singular**2)
            v = (along[..., None, :] @ directions)[..., 0, :]
        else:
            v = h
        v = v * ratio(1.0, np.vecdot(v, h).real)[..., None]
        jammed = np.sum(np.abs(np.vecdot(v[..., None, :], jamming)) ** 2, axis=-1)
        return v, ratio(1.0, self._noise_power * np.vecdot(v, v).real + jammed)

    def estimate(
        self, blocks: dict[int, np.ndarray], device: int, v: np.ndarray, known: np.ndarray
    ) -> np.ndarray:
        """Return a device's x as the filter gives it, less what the others put there.

        `known` holds their x, without their noise: (trials, slices, devices, length).
        """
        tx, is_complex = self.tx, np.iscomplexobj(self._h)
        y = blocks.get(group := 0 if tx.shared else device)
        if y is None:
            return np.zeros((*self.precision.shape, tx.length))
        y = self._observed(y.mT, slice(group, group + 1)).mT if is_complex else y[..., None, :]
        if tx.shared:
            others = np.delete(np.arange(self._h.shape[-2]), device)
            known = known[..., others, :]
            y = y - self._h[..., others, :].mT @ (symbols(known) if is_complex else known)
        return np.einsum("...n,...ne->...e", v.conj(), y, order="C").view(float)[..., : tx.length]
