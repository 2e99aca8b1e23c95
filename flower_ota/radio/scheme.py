"""What the author of a scheme sees. docs/schemes.md is the guide.

On each slice, the server's antennas receive

    y = Σ_k h_k·b_k·(x_k + σ_k·w_k) + z,

where x_k is device k's signal in complex symbols, or what `encode` has made of it, and w_k and z
are Gaussian noise. A *slice* is one subcarrier of one coherence block. A scheme sees one run at a
time, so no array here has an axis for trials.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class Transceiver:
    """A round's design: how each device transmits, and how the server combines its antennas.

    Attributes
    ----------
    b
        Each device's complex transmit coefficient, which broadcasts to (slices, devices). A device
        with 0 on all slices sits the round out, and is not charged.
    f
        The combiner, which broadcasts to (slices, antennas). It is scaled so that fᴴy estimates
        the sum of the signals.
    sigma
        The standard deviation of the noise that each device adds to each real entry, before b. It
        broadcasts to (slices, devices). Without it, the setting `sigma` holds.
    phases
        The phase of each element of the surface, in radians: (elements,). Without them, all are 0.

    Examples
    --------
    >>> h = np.array([[2, 1j]])  # one slice, two devices, one antenna
    >>> inversion = Transceiver(b=0.5 / h, f=1 / 0.5)
    >>> (inversion.f * h * inversion.b).real
    array([[1., 1.]])
    """

    b: ArrayLike
    f: ArrayLike = 1.0
    sigma: ArrayLike | None = None
    phases: ArrayLike | None = None


@dataclass(frozen=True, eq=False)
class RoundInfo:
    """All that is public about a round. Its arrays are copies, so writing to them changes nothing.

    Attributes
    ----------
    round, rounds
        This round, from 1, and the number of rounds that train.
    sizes
        How many samples each device adds up, on average: (devices,). It is 1 under unit = device.
    dimension, clip, bound
        d, the entries of a device's signal. γ, the largest norm of one sample's part in it. And G,
        the norm that the mean of those parts is expected to have.
    noise_power
        N0, the variance of each real entry of z. It is 1, and so the unit of all powers.
    h
        The complex channel as estimated, without the surface: (slices, devices, antennas).
    surface
        What each element adds to h at a phase of 0: (slices, devices, antennas, elements). The
        whole channel is `h + surface @ np.exp(1j * phases)`.
    max_gain
        The largest |b| within the power limit: (slices, devices). It is 0 where a device cannot
        send, because it is not sampled, out of reach or out of budget.
    allowance, remaining
        The most that each device may be charged in this round, and what is left of its budget:
        (devices,). Both are infinite in a run without privacy.
    price
        Maps a `Transceiver` to what it would cost each device, in the units of `allowance`.
    state
        Arrays that the server keeps from round to round, under names of your choice. Checkpoints
        keep them too. `encode` gets a copy.
    device
        In `encode`, the number of the device. Elsewhere it is None.
    transceiver
        In `encode` and `decode`, the design as it is carried out, after any turning down.
    """

    round: int
    rounds: int
    sizes: np.ndarray
    dimension: int
    clip: float
    bound: float
    noise_power: float
    h: np.ndarray
    surface: np.ndarray
    max_gain: np.ndarray
    allowance: np.ndarray
    remaining: np.ndarray
    price: Callable[[Transceiver], np.ndarray]
    state: dict[str, np.ndarray]
    device: int | None = None
    transceiver: Transceiver | None = None
    entropy: tuple[int, ...] = field(default=(0,), repr=False)

    @cached_property
    def rng(self) -> np.random.Generator:
        """A generator that follows the run's seed. Each round, method and device has its own."""
        return np.random.default_rng(self.entropy)


@dataclass(frozen=True, eq=False)
class Reception:
    """What the server has received in a round, for `decode`.

    Attributes
    ----------
    combined
        fᴴy as real entries, in the order of the signal or of the encoder's output: (length,).
    y
        Every antenna's complex symbols: (slices, antennas, symbols). An encoder's output fills the
        slices in order, with each two entries as one symbol's real and imaginary part.
    senders
        Which devices have sent: (devices,).
    entries
        Maps symbols of shape (slices, symbols), such as your own combination of y, to real entries
        in the order of `combined`.
    """

    combined: np.ndarray
    y: np.ndarray
    senders: np.ndarray
    entries: Callable[[np.ndarray], np.ndarray]


class Scheme:
    """Who sends, how loudly, in what code, and how the server decodes.

    A scheme is any object with some of the methods below, and need not inherit from this class. It
    is never trusted: whatever it does, the run keeps its ε.

    design(info) -> Transceiver
        On the server. A design that asks for too much power or budget is turned down. Without this
        method, the built-in power control is used.
    encode(signal, info) -> array
        On one device, from its sum of shape (d,) to the real entries that it sends. Give those a
        mean power of at most 1, or they are shrunk to that. Each device has its own copy of the
        scheme, in which it may keep state.
    length(d) -> int
        How many entries `encode` returns, if not d.
    decode(received, info) -> array
        On the server, from a `Reception` to an estimate of the mean signal, of shape (d,). Without
        this method, that is fᴴy over the senders' samples.

    Attributes
    ----------
    noise_at
        What protects the data from `encode`. With "device", Gaussian noise is added to the sum
        first. With "channel", the channel's noise has to hide the encoder's whole output.

    Examples
    --------
    >>> import flower_ota
    >>> class Inversion(Scheme):
    ...     def design(self, info):
    ...         h = info.h[..., 0]
    ...         c = np.min(np.abs(h) * info.max_gain, axis=-1, keepdims=True)
    ...         return Transceiver(b=c / h, f=1 / c)
    >>> flower_ota.run(scheme=Inversion(), epsilon=3, quiet=True).summary["epsilon_spent"] <= 3
    True
    """

    noise_at: Literal["device", "channel"] = "device"

    if TYPE_CHECKING:  # a method that exists would count as the scheme's own

        def design(self, info: RoundInfo) -> Transceiver: ...
        def encode(self, signal: np.ndarray, info: RoundInfo) -> ArrayLike: ...
        def length(self, d: int) -> int: ...
        def decode(self, received: Reception, info: RoundInfo) -> ArrayLike: ...
