"""The channel models of 3GPP TR 38.901, drawn by Sionna. Import this only where they are used.

A trial is one drop: each device keeps its place, its large-scale parameters and its rays. From
block to block it moves at its speed, or else so many wavelengths that the rays' phases are new.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.constants import speed_of_light

from flower_ota.channels.fading import Doppler
from flower_ota.channels.path_loss import PathLoss
from flower_ota.randomness import Randomness, Stream

with torch.random.fork_rng(range(torch.cuda.device_count())):  # the import reseeds torch
    from sionna.phy import config
    from sionna.phy.channel import tr38901

_CELLS = {"umi": (tr38901.UMi, 10.0), "uma": (tr38901.UMa, 25.0)}
"""Each cell's model, and the height of its base station in metres."""
_DEVICE_HEIGHT, _NEAREST = 1.5, 10.0
_GROUP = 16  # devices in one call of Sionna
_SAMPLES = 512  # blocks × antennas in one call, each of which takes some 500 rays for a device
_STEP = 200.0  # the fewest wavelengths that a device moves from block to block
_SMALL = 1 << 14  # the most coefficients of a trial that are kept for the next scheme
_ON_CPU = {"precision": "single", "device": "cpu"}
_LOCK = threading.RLock()

Drop = tuple[int, tuple[float, ...]]
"""A trial's seed, and its devices' distances."""


@dataclass(frozen=True)
class Standard:
    """Small-scale fading with E[h²] = 1, from the model `name`. The units are Hz and seconds.

    Of `placement`, only the devices' distances and the reference distance count.
    """

    name: str
    carrier: float
    delay_spread: float
    spacing: float
    placement: PathLoss
    doppler: Doppler | None = None

    @property
    def memory(self) -> float:
        """The lag from which `predict` no longer changes."""
        return self.doppler.memory if self.doppler else 0.0

    def draw(
        self, randomness: Randomness, blocks: np.ndarray, antennas: int = 1, subcarriers: int = 1
    ) -> np.ndarray:
        rows, devices = tuple(blocks[:, 0].tolist()), blocks.shape[1]
        trial = _kept_trial if blocks.size * antennas * subcarriers <= _SMALL else _trial
        g = self.each_drop(
            randomness, devices, lambda drop: trial(self, drop, rows, antennas, subcarriers)
        )
        return g[..., 0, 0] if antennas == subcarriers == 1 else g

    def predict(self, current: np.ndarray, lags: np.ndarray) -> np.ndarray:
        if not self.doppler:
            return np.ones((1, 1))
        # This is exact for Rayleigh fading from all around, and stands in for the other profiles.
        remembered = self.doppler.correlation(lags[:, None]) ** 2
        return 1 + remembered * (np.abs(current[..., None, :]) ** 2 - 1)

    def each_drop(
        self, randomness: Randomness, devices: int, draw: Callable[[Drop], np.ndarray]
    ) -> np.ndarray:
        """Stack what `draw` returns for each trial. Trials with equal numbers are drawn once."""
        numbers = randomness.uniform(Stream.FADING, size=1)
        distances = np.maximum(self.placement.place(randomness, devices), _NEAREST)
        distances = np.broadcast_to(distances, (*randomness.shape, devices)).reshape(-1, devices)
        distinct, first, places = np.unique(numbers.ravel(), return_index=True, return_inverse=True)
        drops = zip((distinct * 2**53).astype(np.int64).tolist(), distances[first], strict=True)
        drawn = np.array([draw((seed, tuple(where))) for seed, where in drops])
        return drawn[places.reshape(randomness.shape)]


@dataclass(frozen=True)
class CellLoss:
    """The path loss and shadowing of the drops that `fading` draws in a UMi or UMa cell.

    The gain is 1 at the reference distance, without line of sight and without shadowing.
    """

    fading: Standard

    def draw(self, randomness: Randomness, devices: int) -> np.ndarray:
        """Return the amplitude factors: (..., devices)."""
        fading = self.fading
        with _LOCK:
            reference = np.array([fading.placement.reference])
            cell = _placed(fading, 1, np.random.default_rng(0), reference, los=False)
            with _seeded(0):
                loss_db = cell.sample_lsp().pathloss.item()
        gains = fading.each_drop(randomness, devices, lambda drop: _cell_gains(fading, drop))
        return gains * 10 ** (loss_db / 20)


@lru_cache(maxsize=256)
def _cell_gains(fading: Standard, drop: Drop) -> np.ndarray:
    with _LOCK:
        return np.concatenate(
            [_large(_placed(fading, 1, rng, where), seed) for rng, seed, where in _groups(drop)]
        )


def _trial(
    fading: Standard, drop: Drop, rows: tuple[int, ...], antennas: int, subcarriers: int
) -> np.ndarray:
    """Return g in one drop, in the blocks `rows`: (rows, devices, antennas, subcarriers)."""
    frequencies = fading.spacing * (np.arange(subcarriers) - subcarriers // 2)
    with _LOCK:
        groups = [
            np.concatenate(list(_responses(fading, *group, rows, antennas, frequencies)))
            for group in _groups(drop)
        ]
    return np.concatenate(groups, axis=1)


_kept_trial = lru_cache(maxsize=256)(_trial)


def _groups(drop: Drop) -> Iterator[tuple[np.random.Generator, int, np.ndarray]]:
    """Yield for a few devices at a time a generator, the seed of their rays, and the distances."""
    number, distances = drop
    for start in range(0, len(distances), _GROUP):
        rng = np.random.default_rng([number, start])
        yield rng, int(rng.integers(2**63)), np.array(distances[start : start + _GROUP])


def _responses(
    fading: Standard,
    rng: np.random.Generator,
    seed: int,
    distances: np.ndarray,
    rows: tuple[int, ...],
    antennas: int,
    frequencies: np.ndarray,
) -> Iterator[np.ndarray]:
    """Yield a group's g, some rows at a time. Each call of Sionna draws the same rays again."""
    if fading.name in _CELLS:
        model, batch = _placed(fading, antennas, rng, distances), []
        scale = _large(model, seed)
    else:
        model = _model(fading.name, fading.carrier, fading.delay_spread, antennas)
        batch, scale = [len(distances)], np.ones(len(distances))
    for wavelengths, steps in _moves(fading, rng, rows, antennas):
        seconds = wavelengths * speed_of_light / fading.carrier  # at 1 m/s
        with _seeded(seed):
            paths, delays = model(*batch, int(steps[-1]) + 1, 1 / seconds)
        paths = np.moveaxis(paths.numpy()[:, 0, :, 0, 0], -1, 0)[steps]  # (rows, devices, …)
        phases = np.exp(-2j * np.pi * delays.numpy()[:, 0, 0, :, None].astype(float) * frequencies)
        yield paths @ (phases / scale[:, None, None])


def _moves(
    fading: Standard, rng: np.random.Generator, rows: tuple[int, ...], antennas: int
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield for each call of Sionna the wavelengths in a step, and the steps that are rows.

    Step 0 is the same in every call. So a device that moves at a speed needs a single call.
    """
    if fading.doppler:
        stride = int(np.gcd.reduce(rows)) or 1
        yield max(stride * fading.doppler.step / (2 * np.pi), 1e-12), np.array(rows) // stride
        return
    most = max(_SAMPLES // antennas, 1)
    for start in range(0, len(rows), most):
        yield _STEP * rng.uniform(1, 2), np.arange(min(most, len(rows) - start)) + 1


def _large(cell: Any, seed: int) -> np.ndarray:
    """Return the amplitudes of path loss and shadowing that a call with this seed applies."""
    with _seeded(seed):
        drawn = cell.sample_lsp()
    loss_db, shadowing = (part.double().numpy().ravel() for part in (drawn.pathloss, drawn.sf))
    return 10 ** (-loss_db / 20) * np.sqrt(shadowing)


def _placed(
    fading: Standard,
    antennas: int,
    rng: np.random.Generator,
    distances: np.ndarray,
    los: bool | str = "random",
) -> Any:
    """Return the cell with devices outdoors, in front of the array. Each is a link of its own."""
    cell, count = _model(fading.name, fading.carrier, fading.delay_spread, antennas), len(distances)
    ground = distances * np.exp(1j * np.pi * (rng.random(count) - 0.5))
    heading = np.exp(2j * np.pi * rng.random(count))

    def vectors(plane: Any, height: float) -> torch.Tensor:
        parts = np.broadcast_arrays(np.real(plane), np.imag(plane), np.full(count, height))
        return torch.tensor(np.stack(parts, axis=-1)[:, None], dtype=torch.float32, device="cpu")

    cell.reset_topology()
    with _seeded(int(rng.integers(2**63))):
        cell.set_topology(
            ut_loc=vectors(ground, _DEVICE_HEIGHT),
            bs_loc=vectors(0, _CELLS[fading.name][1]),
            ut_orientations=vectors(0, 0),
            bs_orientations=vectors(0, 0),
            ut_velocities=vectors(heading, 0),
            in_state=torch.zeros(count, 1, dtype=torch.bool, device="cpu"),
            los=los,
        )
    return cell


@lru_cache(maxsize=8)
def _model(name: str, carrier: float, delay_spread: float, antennas: int) -> Any:
    """Build Sionna's model of the uplink from one antenna to a line of them, at 1 m/s."""
    family, _, profile = name.upper().partition("-")
    link = {"min_speed": 1.0, "max_speed": 1.0, **_ON_CPU}
    if family == "TDL":
        return tr38901.TDL(profile, delay_spread, carrier, num_rx_ant=antennas, **link)
    device, server = (
        tr38901.AntennaArray(1, columns, "single", "V", "omni", carrier, **_ON_CPU)
        for columns in (1, antennas)
    )
    if family == "CDL":
        return tr38901.CDL(profile, delay_spread, carrier, device, server, "uplink", **link)
    cell = _CELLS[name][0]
    return cell(carrier, "low", device, server, "uplink", always_generate_lsp=True, **_ON_CPU)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    """Seed Sionna's own generator for a while. Its `config.seed` would reseed torch's too."""
    generator = config.torch_rng("cpu")
    before = generator.get_state()
    generator.manual_seed(seed)
    try:
        yield
    finally:
        generator.set_state(before)
