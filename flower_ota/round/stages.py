"""The stages of a run: who plans their rounds, and who gets what is received.

A run trains, and may first spend one round on centring. None of this needs to be trusted. It sees
public values and received signals only, and the gate checks its plans.
"""

from dataclasses import dataclass, replace

import numpy as np

from flower_ota.channels.channel import Channel
from flower_ota.channels.state import State
from flower_ota.learning.server import EdgeServer, MeanServer
from flower_ota.power import policies
from flower_ota.power.control import PowerControl
from flower_ota.power.parts import Radio
from flower_ota.power.plan import Plan
from flower_ota.privacy.ledger import Ledger
from flower_ota.randomness import Randomness


@dataclass(frozen=True)
class Stage:
    """A stretch of rounds with one power control and one server."""

    control: PowerControl
    server: EdgeServer | MeanServer

    def plan(self, state: State, sizes: np.ndarray, available: np.ndarray | bool) -> Plan:
        """Plan a round for the `available` devices, with the server's present G and clip."""
        control, server = self.control, self.server
        if not (isinstance(server, EdgeServer) and (auto := server.auto_bound)):
            return control.plan(state, sizes, server.bounds, server.clip, available)
        if (is_first := auto.state["noisiness"] == 0).any():  # the first G needs a look ahead
            server.note_noisiness(is_first * control.noisiness(state, sizes, available))
        plan = control.plan(state, sizes, server.bounds, server.clip, available, auto.dominance)
        server.note_noisiness(plan.noisiness)
        return plan


def centring_stage(
    radio: Radio, ledger: Ledger, channel: Channel, randomness: Randomness, inputs: int
) -> Stage:
    """Return one round like any other, for the sums of all inputs, each scaled to length 1."""
    method = radio.method
    changes = {
        "clip": 1.0,
        "gradient_bound": "clip",
        "batch_fraction": 1.0,
        "keep_fraction": 1.0,
        "power_limit": "block",
        "sigma": method.sigma / method.first_clip,
    }
    control = PowerControl(
        replace(
            radio, method=method.model_copy(update=changes), policy=policies.static, scheme=None
        ),
        ledger,
        channel,
        randomness,
        dimension=inputs,
        log_weights=np.zeros(1),
        share=method.centring,
    )
    return Stage(control, MeanServer(ledger.spent.shape))
