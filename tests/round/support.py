"""Rounds on made-up signals, and an uplink written out from the formula, to listen in on."""

from dataclasses import replace

import numpy as np

from flower_ota.power.parts import Radio
from flower_ota.randomness import Randomness
from flower_ota.round.rounds import Rounds
from flower_ota.settings import parse_method


def plain_uplink(sent, noise):
    return noise + sum(h[..., None] * x for h, x in sent)


def rounds_of(given, *, sizes=(20, 30, 40), dimension=4, rounds=6, shape=(), seed=0, **parts):
    own = {} if isinstance(given.get("scheme") or "", str) else {"scheme": given["scheme"]}
    method = parse_method(given | dict.fromkeys(own, "own:scheme"))
    radio = replace(Radio.of(method, **own), **parts)
    return Rounds.of_trials(
        radio,
        Randomness(seed, shape=shape),
        sizes=np.array(sizes),
        dimension=dimension,
        rounds=rounds,
        inputs=dimension,
    )


def from_array(signals):
    """Signals from an array of shape (..., devices, d)."""
    return lambda devices: [(devices, signals[..., devices, :])]
