"""Which devices send on each slice, with what weights, and where the antennas point."""

from dataclasses import dataclass, replace

import numpy as np

from flower_ota.channels.state import State
from flower_ota.errors import InputError
from flower_ota.power import selection
from flower_ota.power.beam import principal, unit
from flower_ota.power.inversion import best_alignment
from flower_ota.power.link import Link
from flower_ota.power.parts import Radio
from flower_ota.radio.digital import Rates
from flower_ota.radio.exposure import Exposure
from flower_ota.radio.parameters import ratio

_UNLIMITED = 1e9
"""c·γ of a digital link without privacy. Its power limit bounds the rate, not the numbers."""
_FAINTEST = 1e-100
"""The least weight. Devices that do not send have it, so that nothing is divided by zero."""


@dataclass(frozen=True)
class Beam:
    """The channel through a combiner f. One antenna is the case f = 1.

    Attributes
    ----------
    combiner
        f, of shape (..., slices, groups, antennas), or None where the air is real.
    gains
        |fᴴh|, which each device inverts: (..., slices, devices).
    observed
        What the observer may read of a device for each unit that leaves the combiner. It is 1 if
        that tells it all.
    phases
        The turn by which each device makes fᴴh real, where that needs one.
    """

    combiner: np.ndarray | None
    gains: np.ndarray
    observed: np.ndarray
    phases: np.ndarray | None = None

    def exposure(
        self,
        link: Link,
        weights: np.ndarray,
        sigma: np.ndarray | float,
        masks: np.ndarray | None = None,
    ) -> Exposure:
        """Return the exposure of devices that arrive with `weights` times their group's c."""
        return link.exposure(weights[..., None] * self.observed, sigma, masks)


@dataclass(frozen=True)
class Setup:
    """One round's channel and loads, and the choices that precede its power.

    Attributes
    ----------
    sizes, bounds
        The expected number of each device's samples in the round, and its G.
    loads
        The expected norm of each device's signal on a slice: (..., 1, devices).
    weights
        Each device's alignment over its group's.
    serial
        The number that the round's charge will have.
    """

    radio: Radio
    link: Link
    state: State
    sizes: np.ndarray
    bounds: np.ndarray
    loads: np.ndarray
    weights: np.ndarray
    rates: Rates | None = None
    serial: int = 1

    @classmethod
    def of(
        cls,
        radio: Radio,
        link: Link,
        state: State,
        sizes: np.ndarray,
        bounds: np.ndarray,
        weights: np.ndarray,
    ) -> "Setup":
        """Start from the devices' numbers of samples D, and the norms G of their mean gradients."""
        method, rates = radio.method, None
        if radio.digital:  # the channel sets the rates; the numbers then neither fade nor add up
            worst, antennas = state.gains * (1 - method.csi_error), state.coefficients.shape[-1]
            snr = np.asarray(link.power) / link.dimension * antennas * worst**2
            rates = Rates.at(snr, link.dimension, floats=1 + bool(link.norm_weight))
            gains = 1.0 * (rates.carried > 0)
            state = State(state.index, gains[..., None], gains)
        sizes, slices = sizes * method.batch_fraction, state.gains.shape[-2]
        loads = (np.maximum(sizes, 1) * bounds / np.sqrt(slices))[..., None, :]
        return cls(radio, link, state, sizes, bounds, loads, weights, rates)

    @property
    def overhears(self) -> bool:
        """Whether the observer may learn more than the combiner is planned to pass on."""
        return self.radio.overhears

    def beam(self, members: np.ndarray, limits: np.ndarray | None = None) -> Beam:
        """Point the antennas for the power limits, and for any `limits` on the spends too."""
        beam = self._pointed(members, limits)
        if not self.overhears:
            return beam
        # Masks and other antennas need each device's phase, as it has turned its signal.
        heard = (
            self.state.heard if beam.phases is None else self.state.heard * beam.phases[..., None]
        )
        observed = self.radio.observer.reads(heard, beam.combiner, self.serial)
        return replace(beam, observed=observed * ratio(1.0, beam.gains)[..., None])

    def _pointed(self, members: np.ndarray, limits: np.ndarray | None) -> Beam:
        """Return the beam of the server's own antennas."""
        h = self.state.coefficients
        if not np.iscomplexobj(h):
            return Beam(None, self.state.gains, np.ones(1))
        if not self.link.shared:
            return Beam(unit(h), np.linalg.norm(h, axis=-1), np.ones(1))
        if h.shape[-1] == 1:
            return self._through(np.ones_like(h[..., 0, :]))
        answer = self.radio.beamformer(self._weighted(members, limits))
        try:
            combiner = np.broadcast_to(np.asarray(answer, complex), h[..., 0, :].shape)
        except (TypeError, ValueError):
            combiner = np.array(np.nan)
        if not np.isfinite(combiner).all():
            raise InputError(
                "beamformer: it has to return finite weights of shape (..., antennas), here "
                f"{h[..., 0, :].shape}, not {answer!r:.60}."
            )
        return self._through(unit(combiner))

    def reach(self, gains: np.ndarray, sigma: np.ndarray | float) -> np.ndarray:
        """Return the largest alignment of its group that each device's power limit allows."""
        if self.radio.digital:
            return gains * _UNLIMITED / self.link.clip
        return self.link.reach(gains, self.loads, sigma) / self.weights

    def inverted(
        self, gains: np.ndarray, members: np.ndarray, limits: np.ndarray | None = None
    ) -> "Setup":
        """Set the weights with which the devices arrive over `gains`, as `inversion` says.

        Under `partial`, any `limits` on the spends count beside the power limits.
        """
        method, link = self.radio.method, self.link
        if method.inversion == "full" or self.radio.digital:
            return self
        if method.inversion == "phase":
            amplitudes = members * gains * np.sqrt(self.radio.snr) * self.weights
        else:
            most = link.reach(gains, self.loads, method.sigma)
            if limits is not None:
                artificial = link.group_sum(members) * method.sigma**2
                most = np.minimum(most, self._allowed_by(limits, gains, artificial))
            most, noise = members * most, link.dimension * link.noise_power
            alignment = best_alignment(most, self.sizes, noise, self._spread, link.shared)
            amplitudes = np.minimum(most, alignment)
        weights = ratio(amplitudes, amplitudes.max(axis=-1, keepdims=True))
        return replace(self, weights=np.maximum(weights, _FAINTEST))

    def spend_at_full_power(self, beam: Beam, members: np.ndarray) -> np.ndarray:
        """Return each device's spend if only power limits the round: (..., 1, devices)."""
        sigma = self.radio.method.sigma
        alignment = self.link.group_min(self.reach(beam.gains, sigma), members)
        spends = beam.exposure(self.link, members * self.weights, sigma).spends(alignment)
        return spends.max(axis=-2, keepdims=True)  # one sample can lie wholly in any slice

    def noisiness(self, beam: Beam, members: np.ndarray) -> np.ndarray:
        """Return ν: the norm of the channel's noise in the mean gradient at full power, over G.

        It has the shape (..., 1), and is 0 if nobody sends.
        """
        link = self.link
        alignment = link.group_min(self.reach(beam.gains, 0.0), members)
        variance = ratio(link.noise_power, alignment**2).sum(axis=-1)
        samples = np.sum(members * self.weights * self.sizes, axis=-1)
        squared_norm = ratio(link.dimension * variance, samples**2).sum(axis=-1, keepdims=True)
        return np.sqrt(squared_norm) / self.bounds[..., :1]

    def truncate(self, members: np.ndarray, limits: np.ndarray) -> np.ndarray:
        """Leave devices out of the slices on which they are weak.

        With `auto` and a shared beam, devices and beam are chosen together: sets of devices are
        suggested by their strength and by the principal beam, each gets the best beam for it, and
        each beam keeps the devices that give it the least error.
        """
        threshold, state = self.radio.method.truncation, self.state
        if threshold == "off" or self.radio.digital:
            return members
        if threshold != "auto":
            return members & (state.gains >= threshold)

        def choose(gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return self._least_error(members, gains, limits)

        kept, error = choose(self.beam(members, limits).gains)
        if state.coefficients.shape[-1] > 1 and self.link.shared:
            broad = self._through(principal(unit(self._weighted(members, limits))))
            for gains in (state.gains, broad.gains):
                other, its_error = choose(self.beam(choose(gains)[0], limits).gains)
                kept, error = np.where(its_error < error, other, kept), np.minimum(its_error, error)
        return kept

    def _least_error(
        self, members: np.ndarray, gains: np.ndarray, limits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        link, sizes = self.link, self.sizes
        private = self._allowed_by(limits, gains) / self.weights
        with np.errstate(divide="ignore", over="ignore"):
            noise = (
                link.dimension * link.noise_power / np.minimum(self.reach(gains, 0), private) ** 2
            )
        return selection.truncate(members, noise, sizes * self.weights, self._spread, link.shared)

    def _allowed_by(
        self, limits: np.ndarray, gains: np.ndarray, artificial: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """Return the amplitude behind the combiner at which each device spends its limit."""
        allowed = self.link.alignment(limits, artificial)
        if not self.overhears:
            return allowed
        lengths = self.lengths(gains)
        if self.radio.method.masked:
            uncovered = (lengths**2 - gains**2) / (1 + self._likely_cover(self.state.gains > 0))
            lengths = np.sqrt(gains**2 + uncovered)
        return np.minimum(allowed, 1e150) * ratio(gains, lengths)

    @property
    def _spread(self) -> np.ndarray:
        """The squared distance of a device's mean gradient from the global one, on a slice.

        It is unknown, so this is the worst, G²: local gradients that point every which way.
        """
        return np.mean((self.loads / np.maximum(self.sizes, 1)) ** 2, axis=-1, keepdims=True)

    def _likely_cover(self, members: np.ndarray) -> np.ndarray | float:
        """Guess how far masks will exceed N0, beside the combiner: (..., slices, 1).

        The weakest device limits their strength to about its SNR at all antennas.
        """
        masks, link = self.radio.method.masks, self.link
        if not self.radio.method.masked:
            return 0.0
        snr = (
            np.asarray(link.power)
            / link.entries
            * np.linalg.norm(self.state.coefficients, axis=-1) ** 2
        )
        return np.minimum(link.group_min(snr, members), np.inf if isinstance(masks, str) else masks)

    def lengths(self, gains: np.ndarray | float) -> np.ndarray:
        """Return the length of each channel to the observer, given the combiner's `gains`."""
        state = self.state
        if self.radio.reads_antennas:
            gains = state.gains * np.sqrt(state.coefficients.shape[-1])
        overheard = 0.0 if state.overheard is None else np.linalg.norm(state.overheard, axis=-1)
        margin = self.radio.observer.margin(self.serial, state.gains.shape[-2])
        return np.hypot(gains + margin, overheard)

    def _weighted(self, members: np.ndarray, limits: np.ndarray | None) -> np.ndarray:
        """Return a_k·h_k, where a_k is the smaller of what power and what privacy allow."""
        allowed = self.reach(np.ones(1), self.radio.method.sigma)
        if limits is not None and self.overhears:
            private = np.minimum(self.link.alignment(limits), 1e150) / self.weights
            lengths = self.lengths(0.0) / np.sqrt(1 + self._likely_cover(members))
            allowed = np.minimum(allowed, ratio(private, lengths))
        return (members * allowed)[..., None] * self.state.coefficients

    def _through(self, combiner: np.ndarray) -> Beam:
        combined = (self.state.coefficients @ combiner.conj()[..., None])[..., 0]
        phases = np.exp(-1j * np.angle(combined))
        return Beam(combiner[..., None, :], np.abs(combined), np.ones(1), phases)
