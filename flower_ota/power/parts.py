"""The radio that a set of settings describes, with any parts of the user's own."""

import inspect
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from flower_ota import plugins
from flower_ota.channels.channel import Channel
from flower_ota.channels.fading import Doppler, Fading, Rician, Trace
from flower_ota.channels.path_loss import LargeScale, PathLoss
from flower_ota.channels.state import Impairments
from flower_ota.channels.traces import read_trace
from flower_ota.errors import InputError
from flower_ota.power.beam import Beamformer, max_min
from flower_ota.power.link import Link
from flower_ota.power.own_scheme import OwnScheme
from flower_ota.power.policies import POLICIES, PowerPolicy
from flower_ota.radio.entries import Entries
from flower_ota.radio.model import Observer
from flower_ota.radio.parameters import Uplink
from flower_ota.radio.terms import charged_rate, impairments_of, observer_of
from flower_ota.randomness import Randomness, Stream, own_globals
from flower_ota.settings import Method
from flower_ota.settings.conditions import CELLS
from flower_ota.settings.limits import MAX_GAINS, MAX_MOVING, MAX_RECEIVED, check_size

_LEAST_NORM_WEIGHT = 0.1
"""β. The norm channel is as loud as an average entry, and takes 1% or more of power and budget."""
_MOST_NORM_WEIGHT = 0.33
"""Under `gradient-bound = auto`, norm channels take under a tenth, however narrow the slices."""
_VOTE = 0.3
"""β of the vote by which `clip = auto` steers. It takes 8% of the power and budget."""


@dataclass(frozen=True)
class Radio:
    """The replaceable parts, and the settings from which the rest is built."""

    method: Method
    policy: PowerPolicy
    fading: Fading
    uplink: Uplink | None
    beamformer: Beamformer
    scheme: OwnScheme | None = None

    @classmethod
    def of(cls, method: Method, **own: Any) -> "Radio":
        """Load the parts that `method` names, except those given under their setting's name."""

        def part(setting: str, built_in: Any, *methods: str) -> Any:
            name = getattr(method, setting) or ""
            if setting not in own and ":" not in name:
                return built_in
            found = own[setting] if setting in own else plugins.load(name, setting)
            if isinstance(found, type):
                with own_globals(Randomness(method.seed).generator(Stream.PLUGINS)):
                    found = found()
            if not all(callable(getattr(found, needed, None)) for needed in methods):
                raise InputError(f"{setting}: {name} needs {' and '.join(methods)} methods.")
            return found

        fading = part("fading", _built_in_fading(method, own.get("trace")), "draw", "predict")
        if method.antennas * method.subcarriers > 1:
            try:
                inspect.signature(fading.draw).bind(None, None, antennas=1, subcarriers=1)
            except TypeError:
                raise InputError(
                    f"fading: {method.fading} is written for one antenna and one subcarrier. Give "
                    "its draw() the keywords antennas and subcarriers, or leave both settings at 1."
                ) from None
        # What a round leaves of its slot is lost, so the best policy asks for all of each.
        policy = "static" if method.accountant == "pld" else method.power
        scheme = part("scheme", None)
        return cls(
            method,
            part("power", POLICIES.get(policy), "__call__"),
            fading,
            part("uplink", None, "__call__"),
            part("beamformer", max_min, "__call__"),
            OwnScheme.of(scheme, method) if method.scheme else None,
        )

    @property
    def devices(self) -> int | None:
        """How many devices the settings describe one by one, if they do."""
        if isinstance(self.fading, Trace):
            return self.fading.gains.shape[1]
        return next(iter(self.method.per_device.values()), None)

    @property
    def has_plugins(self) -> bool:
        """Whether the user's code draws the channel, or plans the rounds."""
        method = self.method
        names = method.fading, method.power, method.beamformer, method.scheme
        return any(":" in (name or "") for name in names)

    @property
    def ideal(self) -> bool:
        """Whether there is no fading, no noise and no power limit."""
        return self.method.power == "ideal"

    @property
    def digital(self) -> bool:
        """Whether the devices add all the noise, and send bits."""
        return self.method.access == "digital" and not self.ideal

    @property
    def snr(self) -> np.ndarray:
        """The power limit for one entry, P/(d·N0): for all devices, or for each."""
        return 10 ** (np.asarray(self.method.snr_db) / 10)

    @property
    def adapts_bound(self) -> bool:
        """Whether `gradient-bound = auto` is at work."""
        return self.method.gradient_bound == "auto" and self.needs_bound

    @property
    def needs_bound(self) -> bool:
        """Whether the power rests on G, as it does if an analog channel carries the sums."""
        return self.method.is_analog and not self.noise_at

    @property
    def limits_energy(self) -> bool:
        """Whether `power-limit = run` is at work. Digital blocks are always sent at full power."""
        return self.method.power_limit == "run" and self.method.is_analog

    @cached_property
    def impairments(self) -> Impairments | None:
        """The errors and the eavesdropper, if there are any."""
        return impairments_of(self.method)

    @cached_property
    def observer(self) -> Observer:
        """The adversary, for the planners' use."""
        return observer_of(self.method)

    @property
    def noise_at(self) -> str | None:
        """The rule by which the scheme's encoder is priced, if there is one."""
        return self.scheme.noise_at if self.scheme else None

    @property
    def has_own_transceiver(self) -> bool:
        """Whether a scheme designs the transceiver, or encodes what it sends."""
        return bool(self.scheme and (self.scheme.designs or self.scheme.noise_at))

    @property
    def charged_rate(self) -> float:
        """The sampling rate at which the rounds that train are priced."""
        return charged_rate(self.method.batch_fraction, self.noise_at)

    @property
    def eavesdropper(self) -> int:
        """How many antennas the air has beside the server's."""
        return self.impairments.eavesdropper if self.impairments else 0

    @cached_property
    def overhears(self) -> bool:
        """Whether the observer may learn more than the combiner is planned to pass on."""
        is_estimated = bool(self.impairments and self.method.training_symbols)
        return self.reads_antennas or is_estimated or self.eavesdropper > 0

    @property
    def reads_antennas(self) -> bool:
        """Whether the server's own antennas tell it more than its combiner does."""
        method = self.method
        several = method.antennas > 1 and not self.ideal
        return several and method.access == "noma" and method.observer == "antennas"

    def check(self, rounds: int, devices: int) -> None:
        """Refuse a run that would not fit in memory, or that the trace does not cover."""
        method = self.method
        factors = {"rounds": rounds, "devices": devices}
        if not self.ideal:
            factors |= {"antennas": method.antennas, "model-blocks": method.model_blocks}
            # Rician fading draws the echoes first, and there may be more of them.
            has_echoes = isinstance(self.fading, Rician) and method.subcarriers > 1
            if has_echoes and np.size(method.delay_profile) > method.subcarriers:
                factors["echoes in delay-profile"] = np.size(method.delay_profile)
            else:
                factors["subcarriers"] = method.subcarriers
        check_size("the channel of a run", factors, MAX_GAINS)
        if method.surface_elements and not self.ideal:
            factors = {"slices": method.subcarriers * method.model_blocks, "devices": devices}
            factors |= {"antennas": method.antennas, "surface-elements": method.surface_elements}
            check_size("the surface's channel", factors, MAX_GAINS)
        if self.eavesdropper:
            slices = method.subcarriers * method.model_blocks
            factors = {"devices": devices, "slices": slices}
            factors["eavesdropper-antennas"] = self.eavesdropper
            check_size("the eavesdropper's channel", factors, MAX_GAINS)
        if method.uses_sionna and method.speed_kmh is not None and not self.ideal:
            factors = {"rounds": rounds, "model-blocks": method.model_blocks}
            factors["antennas"] = method.antennas
            if method.access != "noma" and method.model_blocks > 1:  # the blocks between count too
                factors["devices"] = devices
            check_size("a 3GPP channel at a speed", factors, MAX_MOVING, "leave out speed-kmh")
        if isinstance(self.fading, Trace):
            self._check_trace(self.fading, rounds, devices)

    def _check_trace(self, trace: Trace, rounds: int, devices: int) -> None:
        method, (rows, columns) = self.method, trace.gains.shape[:2]
        blocks = rounds * method.model_blocks * (1 if method.access == "noma" else devices)
        found = f"{method.trace} is read as {rows} rows and {columns} columns"
        if wanted := {devices, *method.per_device.values()} - {columns}:
            count = wanted.pop()
            fixes = [f"set devices = {columns}"]
            if columns > count:
                fixes.append(
                    f"pick some with trace-select, or with devices[0:{count}] in trace-axes"
                )
            fixes.append("give the file's order in trace-axes, such as devices,blocks")
            raise InputError(
                f"{found}, but the run needs a column for each of {count} devices. Either "
                f"{'; or '.join(fixes)}."
            )
        if 1 < rows < blocks:
            raise InputError(
                f"{found}, but the run needs a row for each of {blocks} blocks. Set blocks = "
                f"{rows} or less, or let one row serve all, with blocks[0] in trace-axes."
            )

    def entries(self, dimension: int) -> Entries:
        """Return how a vector of `dimension` entries is cut up. A digital codeword is one piece."""
        method, analog, scheme = self.method, self.method.is_analog, self.scheme
        slices = method.subcarriers * method.model_blocks if analog else 1
        # A decoder reads whole symbols, so the norm channel must not share one with an entry.
        in_pairs = bool(scheme and scheme.decodes and self.link(1).norm_weight)
        length = scheme.length(dimension) if scheme else dimension
        entries = Entries.of(
            length, method.keep_fraction, slices, method.votes, self.adapts_bound, in_pairs
        )
        if analog and (antennas := method.antennas + self.eavesdropper) > 1:
            factors = {"entries sent": entries.size, "antennas": antennas}
            check_size("what a block delivers", factors, MAX_RECEIVED, "keep-fraction")
        return entries

    def slices(self, entries: Entries) -> int:
        """Return how many of the channel's slices carry these entries."""
        if self.digital:
            return min(self.method.subcarriers * self.method.model_blocks, entries.kept)
        return entries.slices

    def link(self, width: int) -> Link:
        """Return the link budget of a slice of `width` entries. N0 is the unit of power."""
        method, norm_weight = self.method, 0.0
        if method.clip == "auto" and method.unit == "device":
            norm_weight = _VOTE
        elif self.adapts_bound:
            norm_weight = min(max(_LEAST_NORM_WEIGHT, width**-0.5), _MOST_NORM_WEIGHT)
        elif method.gradient_bound == "pilot" and self.needs_bound:
            norm_weight = max(_LEAST_NORM_WEIGHT, width**-0.5)
        has_noise = bool(method.sigma) or method.power == "artificial-noise" or method.masked
        phase_error = self.impairments.phase_error if self.impairments else 0.0
        tells_apart = method.access == "noma" and (self.overhears or phase_error > 0)
        is_odd = (width + bool(norm_weight)) % 2 == 1
        return Link(
            clip=method.first_clip,
            power=self.snr * width,
            noise_power=0.0 if self.ideal else 1.0,
            shared=method.access == "noma",
            dimension=width,
            norm_weight=norm_weight,
            csi_error=0.0 if self.digital else method.csi_error,
            sensitivity=2.0 if method.neighbours == "replace" else 1.0,
            filler=has_noise and is_odd and bool(tells_apart),
            colluders=method.colluders,
            coherence=float(np.sinc(phase_error / np.pi)),
        )

    def channel(self, randomness: Randomness, rounds: int, devices: int) -> Channel:
        """Draw the channel of a run."""
        method = self.method
        self.check(rounds, devices)
        if self.ideal:
            steady = Rician(np.inf, 1.0)
            return Channel(
                steady,
                PathLoss(),
                randomness,
                rounds=rounds,
                devices=devices,
                shared=True,
                keeps_phases=bool(self.scheme),
            )
        path_loss: LargeScale = _path_loss(method)
        if method.fading in CELLS:
            path_loss = _tr38901(method).CellLoss(self.fading)
        # The two older rules for G take every model to have E[h²] = 1, and keep their results.
        older = method.gradient_bound in ("pilot", "paper") and not self.limits_energy
        return Channel(
            self.fading,
            path_loss,
            randomness,
            rounds=rounds,
            devices=devices,
            shared=method.access == "noma",
            csi_error=method.csi_error,
            oracle=method.predictor == "oracle",
            antennas=method.antennas,
            subcarriers=method.subcarriers,
            span=method.model_blocks,
            unit_power=isinstance(self.fading, Rician) or method.uses_sionna,
            assume_unit_power=older,
            impairments=self.impairments,
            elements=method.surface_elements,
            element_gain=10 ** (method.surface_db / 20),
            keeps_phases=self.scheme is not None,
        )


def _path_loss(method: Method) -> PathLoss:
    return PathLoss(
        method.distances,
        method.cell_radius,
        method.reference_distance,
        method.path_loss_exponent,
        method.shadowing_db,
    )


def _tr38901(method: Method) -> ModuleType:
    try:
        import flower_ota.channels.tr38901 as models
    except ImportError as error:
        raise InputError(
            f"fading = {method.fading} needs Sionna 2.2 or later, which did not import ({error}). "
            "Add the `sionna` extra: pip install 'flower-ota[sionna]'"
        ) from None
    return models


def _built_in_fading(method: Method, array: np.ndarray | None) -> Fading:
    doppler = None
    if method.speed_kmh is not None:
        doppler = Doppler.at(method.speed_kmh / 3.6, method.carrier_ghz * 1e9)
    if method.uses_sionna:
        return _tr38901(method).Standard(
            method.fading,
            carrier=method.carrier_ghz * 1e9,
            delay_spread=method.delay_spread_ns * 1e-9,
            spacing=method.subcarrier_spacing_khz * 1e3,
            placement=_path_loss(method),
            doppler=doppler,
        )
    if method.trace is not None:
        if isinstance(method.trace, str) and array is None:
            raise plugins.missing(method.trace, "trace")
        gains = read_trace(
            method.trace if array is None else array,
            method.antennas,
            method.subcarriers,
            select=method.trace_select,
            unit=method.trace_unit,
            axes=method.trace_axes,
        )
        return Trace(gains)
    kappa = {"rayleigh": 0.0, "none": np.inf}.get(method.fading, method.kappa)
    return Rician(kappa, method.rho, method.predictor, method.delay_profile, doppler)
