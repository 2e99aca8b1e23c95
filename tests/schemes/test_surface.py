"""The reflecting surface, against its closed forms."""

import numpy as np
import pytest

from flower_ota import Transceiver
from flower_ota.studies.audit.impulses import Tap, measure_round
from tests.round.support import from_array, rounds_of


class InPhase:
    """Turns every reflection to the phase of device 0's direct path, and sends at full power."""

    def design(self, info):
        phases = np.angle(info.h[0, 0, 0]) - np.angle(info.surface[0, 0, 0])
        return Transceiver(b=info.max_gain, phases=phases)


def received_power(elements, scheme=None, db=0):
    """Return the mean |h|² of one device, as the air applies it."""
    given = {"surface_elements": elements, "surface_db": db, "scheme": scheme, "fading": "rayleigh"}
    run = rounds_of(given | {"epsilon": np.inf}, sizes=[1], shape=(1500,))
    tap = run.air = Tap(run.air)
    run.open(0).finish(np.zeros((1500, 4)), from_array(np.ones((1500, 1, 4))))
    return np.mean(np.abs(tap.model.true) ** 2)


@pytest.mark.parametrize(("elements", "db"), [(0, 0), (10, -10), (40, 0)])
def test_paths_that_nobody_aligns_add_in_power(elements, db):
    expected = 1 + elements * 10 ** (db / 10)
    assert received_power(elements, db=db) == pytest.approx(expected, rel=0.08)


def test_aligned_paths_add_in_amplitude():
    # At 60 dB the direct path counts for nothing. A Rayleigh amplitude has the mean √π/2.
    for count in (4, 16, 64):
        expected = 1e6 * (count + count * (count - 1) * np.pi / 4)
        assert received_power(count, InPhase(), db=60) == pytest.approx(expected, rel=0.04)


def test_the_charge_follows_the_phases_that_are_set():
    given = {"surface_elements": 32, "surface_db": -10, "scheme": InPhase(), "antennas": 2}
    costs, charges = measure_round(rounds_of(given, shape=(1,)), 0, range(3))
    assert costs == pytest.approx(charges, rel=1e-6)
