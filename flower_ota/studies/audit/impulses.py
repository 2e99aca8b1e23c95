"""Measure the air: what a round exposes, found with no formula for the radio.

A formula can be right for a radio that the code does not build. So unit impulses go through the
real transmitters and air, one for each entry of each source of noise, and one for each entry of a
device's signal. The responses give the covariance Σ of all that is received, and the linear map M
from the signal to it. Two neighbouring signals are then sent along the direction that Σ hides
worst, and the spend is ½·δyᵀ Σ⁻¹ δy.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from flower_ota.radio import transmitter
from flower_ota.radio.air import Air
from flower_ota.radio.model import AirModel
from flower_ota.radio.parameters import Received, TransmitParameters, Uplink
from flower_ota.randomness import Randomness, Stream
from flower_ota.round.rounds import Rounds
from flower_ota.studies.audit.canaries import HUGE
from flower_ota.studies.audit.observer import behind_combiner, coalitions, less_secrets

TOLERANCE = 1e-6
"""By what fraction a measured cost may exceed a charge, for the rounding of the measurement."""
COALITIONS = 3
"""The most sets of colluders that are tried against a device in a round."""

_Draw = tuple[int, ...]
"""The name of a draw of noise: its stream and its index."""


class Tap(Air):
    """The air, with a copy kept of the last round's `model`, and of what all receivers got."""

    def __init__(self, air: Air) -> None:
        vars(self).update(vars(air))
        self.blocks: dict[int, np.ndarray] = {}

    def carry(
        self, sent: Iterable[transmitter.Transmission], model: AirModel
    ) -> Iterator[Received]:
        self.blocks, self.model = {}, model
        for block in super().carry(sent, model):
            self.blocks[block.group] = _of_all_receivers(block)
            yield block


def _of_all_receivers(block: Received) -> np.ndarray:
    overheard = block.overheard
    return block.y.copy() if overheard is None else np.concatenate([block.y, overheard], axis=-2)


def measure_round(
    rounds: Rounds, index: int, devices: Iterable[int], present: np.ndarray | bool = True
) -> tuple[np.ndarray | None, np.ndarray]:
    """Play a round of one trial, and return what it cost `devices` and what they were charged.

    The randomness of `rounds` has the shape (1,). A user's uplink is measured along with the rest
    if it is linear. If not, impulses say nothing about it, and the costs are None. A scheme's
    encoder is taken to do its worst: to pass on all that it sees, or to turn its whole output
    round.
    """
    method, devices = rounds.radio.method, list(devices)
    tap = rounds.air = Tap(rounds.air)
    spent_before, paid = rounds.ledger.spent, rounds.open(index)
    noise_at, statistic = paid.release.gate.noise_at, paid.release.statistic
    dimension = rounds.dimension if noise_at else paid.plan.entries.dimension
    silence = np.zeros((1, len(rounds.sizes), dimension))
    paid.finish(silence[:, 0], lambda senders: [(senders, silence[:, senders])], present)
    charges, tx = rounds.ledger.spent_since(spent_before)[0, devices], tap.model.tx
    if not tx.senders.size:
        return np.zeros(len(devices)), charges

    if noise_at == "channel":
        tx = replace(tx, clip=None)
    else:  # the power limit and rounding to bits can only hide more, and are not linear
        tx = replace(tx, radius=np.full_like(tx.radius, np.inf), rates=None)
    trusted = tap.model.antennas if method.observer == "combiner" else 0
    bench = _Bench(tx, tap.model, rounds.radio.uplink, trusted)
    if not bench.is_linear():
        return None, charges

    spends, roots = np.zeros(len(rounds.sizes)), dict[bytes, np.ndarray]()
    neighbours = statistic.bound, method.neighbours == "replace"
    for device in np.intersect1d(devices, tx.senders).tolist():
        if noise_at == "device":
            own = _EncoderBench(tx, tap.model, None, 0, device, dimension)
            spends[device] = own.spend(device, own.noise_root(), *neighbours)
            continue
        sets = coalitions(len(spends), method.colluders, device)
        for honest in np.random.default_rng(index).permutation(sets)[:COALITIONS]:
            if (key := honest.tobytes()) not in roots:
                roots[key] = replace(bench, tx=less_secrets(tx, honest)).noise_root()
            if noise_at == "channel":
                spend = bench.spend_of_any_output(device, roots[key])
            else:
                spend = bench.spend(device, roots[key], *neighbours)
            spends[device] = max(spends[device], spend)
    rate = 1.0 if noise_at == "channel" else statistic.rate
    return rounds.ledger.price(rate).cost(spends)[devices], charges


class _Scripted(Randomness):
    """Gives each draw of noise the values in `script`, and notes the size of any other draw."""

    def __init__(self, count: int, script: dict[_Draw, np.ndarray]) -> None:
        super().__init__(0, shape=(count,))
        self._script, self.sizes = script, dict[_Draw, int]()

    def normal(self, stream: Stream, *index: int, size: int) -> np.ndarray:
        self.sizes[stream, *index] = size
        return self._script.get((stream, *index), np.zeros((*self.shape, size))).copy()


@dataclass(frozen=True)
class _Bench:
    """The transmitters and the air of one round. Each row of an array is an experiment.

    `trusted` counts the antennas that lie behind a trusted combiner.
    """

    tx: TransmitParameters
    model: AirModel
    uplink: Uplink | None
    trusted: int

    @property
    def dimension(self) -> int:
        """The entries of a signal."""
        return self.tx.entries.dimension

    def spend_of_any_output(self, device: int, root: np.ndarray) -> float:
        """Return ½·δyᵀ Σ⁻¹ δy between two outputs that are huge, and opposite on every slice."""
        huge = np.full((1, self.dimension), HUGE**3)
        shift = self._send(device, huge) - self._send(device, -huge)
        return float(np.sum(solve_triangular(root, shift.T, trans="T") ** 2) / 2)

    def spend(self, device: int, root: np.ndarray, clip: float, replacing: bool) -> float:
        """Return ½·δyᵀ Σ⁻¹ δy for a device's worst neighbours. `root` is R, with RᵀR = Σ."""

        def whitened(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            shifts = self._send(device, one) - self._send(device, other)
            return solve_triangular(root, shifts.T, trans="T").T

        whole = self.tx.clip is not None
        clip = float(np.max(self.tx.clip)) if self.tx.clip is not None else clip
        # An impulse and its opposite have one norm, so their norm channels cancel.
        impulses = clip / 2 * np.eye(self.dimension)
        worst = np.linalg.svd(whitened(impulses, -impulses), full_matrices=False)[0][:, :1].T
        # In clips. Other samples lie along the canary, so the norm moves as far as the sum.
        shorter, longer = 2.0 - replacing, 3.0
        if whole:  # the transmitter clips. The norms differ, so the norm channel or vote moves
            shorter, longer = -(1 - 1e-9) * replacing, HUGE
        shift = whitened(shorter * clip * worst, longer * clip * worst)
        return float(np.sum(shift**2) / 2)

    def noise_root(self) -> np.ndarray:
        """Return the triangular R with RᵀR = Σ. Forming Σ itself would lose half the digits."""
        responses = self._disturb(np.eye(self._noise_entries))
        # What gets no noise at all is to expose any signal on it without bound.
        floor = 1e-100 * np.eye(responses.shape[1])
        return np.asarray(np.linalg.qr(np.concatenate([responses, floor]), mode="r"))

    def is_linear(self) -> bool:
        """Tell whether the uplink's answer to a sum is the sum of its answers to the parts.

        The parts are the noise and all devices' signals, faint and loud.
        """
        if self.uplink is None:
            return True
        rng, levels = np.random.default_rng(0), np.array([1e-3, 1.0, 1e6])[:, None]
        size, senders = self._noise_entries, self.tx.senders
        noise = levels * rng.normal(size=(len(levels), size))
        expected = noise @ self._disturb(np.eye(size))
        shape = (len(senders), self.tx.entries.slices, self.tx.length)
        signals = rng.normal(size=shape) / np.sqrt(np.mean(np.abs(self.model.true) ** 2))
        one_by_one = signals * np.eye(len(senders))[:, :, None, None]
        of_signals = self._carry(one_by_one, np.zeros((len(senders), size))).sum(axis=0)
        sums = levels[..., None, None] * signals
        of_both = self._carry(0 * sums, noise) + levels * of_signals
        is_linear_in_noise = _is_close(self._disturb(noise), expected)
        return is_linear_in_noise and _is_close(self._carry(sums, noise), of_both)

    def _carry(self, x: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """Return what arrives of transmissions x: (experiments, senders, slices, entries)."""
        sent = [transmitter.Transmission(self.tx.senders, x.swapaxes(1, 2).copy())]
        return self._observe(sent, self._scripted(noise))

    @property
    def _noise_sizes(self) -> dict[_Draw, int]:
        silent = _Scripted(1, {})
        self._receive(silent)
        return silent.sizes

    @property
    def _noise_entries(self) -> int:
        return sum(self._noise_sizes.values())

    def _scripted(self, noise: np.ndarray) -> _Scripted:
        """Cut all draws of noise, which lie side by side, apart."""
        sizes = self._noise_sizes
        draws = np.split(noise, np.cumsum(list(sizes.values()), dtype=int), axis=-1)
        return _Scripted(len(noise), dict(zip(sizes, draws, strict=False)))

    def _disturb(self, noise: np.ndarray) -> np.ndarray:
        """Return what arrives without any signal, given all draws of noise side by side."""
        return self._receive(self._scripted(noise))

    def _send(self, device: int, signals: np.ndarray) -> np.ndarray:
        """Return what arrives without any noise, given one device's signals."""
        return self._receive(_Scripted(len(signals), {}), {device: signals})

    def _receive(
        self, noise: _Scripted, signals: dict[int, np.ndarray] | None = None
    ) -> np.ndarray:
        """Return what the observer gets if the transmitters are given these signals."""
        tx, (count,) = self._repeated(*noise.shape), noise.shape
        silence, signals = np.zeros((count, tx.entries.dimension)), signals or {}
        chunks = ((np.array([k]), signals.get(k, silence)[:, None].copy()) for k in tx.senders)
        return self._observe(transmitter.transmit(chunks, tx, noise), noise)

    def _repeated(self, count: int) -> TransmitParameters:
        """Return the transmit parameters for `count` experiments."""
        tx, entries = self.tx, self.tx.entries
        if entries.order is not None and entries.order.ndim > 1:
            entries = replace(entries, order=np.repeat(entries.order, count, axis=0))
        return replace(tx, entries=entries, scale=np.repeat(tx.scale, count, axis=0))

    def _observe(self, sent: Iterable[transmitter.Transmission], noise: _Scripted) -> np.ndarray:
        """Return all that the observer gets in the round, as real numbers."""
        tx, (count,) = self._repeated(*noise.shape), noise.shape
        model, real = replace(self.model, tx=tx, true=np.repeat(self.model.true, count, axis=0)), []
        for block in Air(noise, model.noise_power, self.uplink).carry(sent, model):
            y = _of_all_receivers(block)
            if self.trusted and tx.combiner is not None:
                y = behind_combiner(y.mT, tx.combiner[..., [block.group], :], self.trusted)
            real.append(np.ascontiguousarray(y).view(float).reshape(count, -1))
        return np.concatenate(real, axis=-1)


@dataclass(frozen=True)
class _EncoderBench(_Bench):
    """An observer who is handed all that one device's encoder sees, for a signal of `entries`."""

    device: int
    entries: int

    @property
    def dimension(self) -> int:
        return self.entries

    def _receive(
        self, noise: _Scripted, signals: dict[int, np.ndarray] | None = None
    ) -> np.ndarray:
        signal = (signals or {}).get(self.device, np.zeros(self.entries))
        tx = self._repeated(*noise.shape)
        return transmitter.encoder_input(signal, self.device, tx, "device", noise)


def _is_close(found: np.ndarray, expected: np.ndarray) -> bool:
    errors = np.linalg.norm(found - expected, axis=-1)
    return bool(np.all(errors <= 1e-9 * np.linalg.norm(expected, axis=-1)))
