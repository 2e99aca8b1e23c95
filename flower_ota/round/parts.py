"""The radio that a set of settings describes, with any parts of the user's own."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flower_ota import plugins
from flower_ota.errors import InputError
from flower_ota.power.link import Link
from flower_ota.power.policies import POLICIES, PowerPolicy
from flower_ota.radio.air import Uplink, analog_uplink
from flower_ota.radio.channel import Channel, PathLoss
from flower_ota.radio.fading import Fading, Rician, Trace
from flower_ota.radio.traces import read_trace
from flower_ota.randomness import Randomness
from flower_ota.settings import Method

_LEAST_PILOT = 0.1
"""β. The pilot is as loud as an average entry, and takes at least 1% of the power and budget."""


@dataclass(frozen=True)
class Radio:
    """The replaceable parts, and the settings from which the rest is built."""

    method: Method
    policy: PowerPolicy
    fading: Fading
    uplink: Uplink

    @classmethod
    def of(cls, method: Method, **own: Any) -> "Radio":
        """Load the parts that `method` names, except those given as `power`, `fading`, `uplink`."""

        def part(setting: str, built_in: Any, *methods: str) -> Any:
            name = getattr(method, setting) or ""
            found = own.get(setting) or (plugins.load(name, setting) if ":" in name else built_in)
            if isinstance(found, type):
                found = found()
            if not all(callable(getattr(found, needed, None)) for needed in methods):
                raise InputError(f"{setting}: {name} needs {' and '.join(methods)} methods.")
            return found

        kappa = {"rayleigh": 0.0, "none": np.inf}.get(method.fading, method.kappa)
        fading: Fading = Rician(kappa, method.rho, method.predictor)
        if method.trace is not None:
            fading = Trace(read_trace(method.trace))
        return cls(
            method,
            part("power", POLICIES.get(method.power), "__call__"),
            part("fading", fading, "draw", "predict"),
            part("uplink", analog_uplink, "__call__"),
        )

    @property
    def devices(self) -> int | None:
        """How many devices the settings describe one by one, if they do."""
        if isinstance(self.fading, Trace):
            return self.fading.gains.shape[1]
        return next(iter(self.method.per_device.values()), None)

    def check(self, rounds: int, devices: int) -> None:
        """Refuse a run that the trace does not cover."""
        if isinstance(self.fading, Trace):
            rows, columns = self.fading.gains.shape
            blocks = rounds * (1 if self.method.access == "noma" else devices)
            if rows < blocks or {devices, *self.method.per_device.values()} != {columns}:
                raise InputError(
                    f"{self.method.trace} has {rows} rows and {columns} columns, but the run needs "
                    f"a row for each of {blocks} blocks and a column for each of {devices} "
                    "devices. Change blocks and devices, or the trace."
                )

    def link(self, dimension: int) -> Link:
        """Return the link budget for `dimension` parameters. N0 is the unit of power."""
        method, pilot = self.method, max(_LEAST_PILOT, dimension**-0.5)
        return Link(
            clip=method.clip,
            power=10 ** (np.asarray(method.snr_db) / 10) * dimension,
            noise_power=0.0 if method.power == "ideal" else 1.0,
            shared=method.access == "noma",
            dimension=dimension,
            pilot=pilot if method.gradient_bound == "pilot" and method.power != "ideal" else 0.0,
            csi_error=method.csi_error,
        )

    def channel(self, randomness: Randomness, rounds: int, devices: int) -> Channel:
        """Draw the channel of a run."""
        method = self.method
        self.check(rounds, devices)
        fading, error = self.fading, method.csi_error
        path_loss = PathLoss(
            method.distances,
            method.cell_radius,
            method.reference_distance,
            method.path_loss_exponent,
            method.shadowing_db,
        )
        if method.power == "ideal":
            fading, path_loss, error = Rician(np.inf, 1.0), PathLoss(), 0.0
        return Channel(
            fading,
            path_loss,
            randomness,
            rounds=rounds,
            devices=devices,
            shared=method.access == "noma",
            csi_error=error,
            oracle=method.predictor == "oracle",
        )
