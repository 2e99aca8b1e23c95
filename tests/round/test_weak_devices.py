"""Partial and phase-only inversion, and a limit on the energy of a whole run."""

import numpy as np
import pytest
from scipy.special import exp1

from flower_ota.power.inversion import best_alignment
from flower_ota.settings import parse_settings
from flower_ota.studies.trials import run_trials
from tests.round.support import from_array, plain_uplink, rounds_of

CELL = {"fading": "rayleigh", "cell_radius": 200}


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("seed", range(10))
def test_partial_inversion_errs_no_more_than_a_brute_force_search(seed, shared):
    rng = np.random.default_rng(seed)
    limits, sizes = rng.lognormal(0, 1.5, 7) * (rng.random(7) < 0.8), rng.integers(1, 9, 7)
    noise, sends = 10 ** rng.uniform(-2, 3), limits > 0

    def error(alignments):
        amplitudes = np.minimum(alignments[:, None], limits[sends])
        total = amplitudes @ sizes[sends]
        shares = amplitudes * sizes[sends] / total[:, None]
        blocks = 1 if shared else np.sum((amplitudes / limits[sends]) ** 2, axis=-1)
        uneven = np.sum((shares - sizes[sends] / sizes[sends].sum()) ** 2, axis=-1)
        return noise * blocks / total**2 + 2 * uneven

    ours = error(best_alignment(limits, sizes, noise, np.array([2.0]), shared))
    searched = error(np.geomspace(1e-3, 1e3, 100_000)).min()
    assert searched * (1 - 1e-3) < ours <= searched * (1 + 1e-12)


def arrivals(given, sizes=(100,) * 8):
    """Return each device's gain, amplitude at the server, ‖x‖² and charge, and the estimate."""
    seen = []

    def listen(sent, noise):
        seen.extend(sent)
        return plain_uplink(seen, 0 * noise)

    given = {"gradient_bound": 1, "learning_rate": 1, "snr_db": 0} | CELL | given
    run = rounds_of(given, sizes=sizes, dimension=len(sizes), uplink=listen)
    model, _ = run.open(0).finish(np.zeros(len(sizes)), from_array(np.diag(1.0 * np.array(sizes))))
    gains, norms = np.array([(h, np.linalg.norm(x)) for h, x in seen]).T
    return gains, gains * norms / sizes, norms**2, run.ledger.spent, -model


def test_under_partial_inversion_weak_devices_send_at_their_limit_and_the_rest_align():
    _, amplitudes, powers, _, _ = arrivals({"inversion": "partial", "snr_db": 5})
    at_limit, aligned = np.isclose(powers, 8 * 10**0.5), np.isclose(amplitudes, amplitudes.max())
    assert (at_limit | aligned).all()
    assert min(at_limit.sum(), aligned.sum()) >= 2


def test_under_phase_inversion_the_amplitudes_follow_the_gains():
    gains, amplitudes, *_ = arrivals({"inversion": "phase"})
    assert amplitudes / gains == pytest.approx(amplitudes[0] / gains[0])


@pytest.mark.parametrize("inversion", ["partial", "phase"])
def test_each_device_pays_for_its_own_amplitude_and_the_server_divides_by_their_sum(inversion):
    sizes = np.array([50, 100, 150, 200])
    _, amplitudes, _, charges, estimate = arrivals({"inversion": inversion}, sizes)
    assert charges == pytest.approx((2 * amplitudes) ** 2 / 2)
    assert estimate == pytest.approx(amplitudes * sizes / (amplitudes @ sizes))
    assert np.ptp(charges) > 0.1 * charges.max()


@pytest.mark.parametrize("threshold", [0.05, 0.3])
def test_truncated_inversion_over_a_run_matches_the_closed_form(threshold):
    given = {"fading": "rayleigh", "truncation": threshold**0.5, "power_limit": "run"}
    given |= {"power": "full", "gradient_bound": "clip", "snr_db": 0}
    run = rounds_of(given, sizes=[1] * 3, dimension=1, rounds=600, shape=(8,))
    plans = [run.charge(index).plan for index in range(600)]
    alignments = np.array([plan.alignment for plan in plans])
    assert np.mean([plan.senders for plan in plans]) == pytest.approx(np.exp(-threshold), abs=0.01)
    assert np.median(alignments[alignments > 0] ** 2) == pytest.approx(
        1 / exp1(threshold), rel=0.07
    )


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"gradient_bound": 0.1},
        {"access": "oma", "inversion": "phase"},
        {"keep_fraction": 0.25},
        {"antennas": 2, "subcarriers": 2, "inversion": "partial"},
    ],
    ids=str,
)
def test_a_run_uses_its_energy_and_no_more_whatever_the_devices_send(given):
    given = given | {"fading": "rayleigh", "power_limit": "run", "snr_db": -20}
    totals = []
    for size in (1e6, 0):
        run = rounds_of(given, dimension=8, rounds=20)
        for index in range(20):
            run.open(index).finish(np.zeros(8), from_array(np.full((3, 8), size)))
        totals.append(run.totals)
    energy = 0.01 * 8 * 20
    assert (totals[0]["sent_energy"] <= energy).all()
    assert totals[0]["sent_energy"] == pytest.approx(energy, rel=1e-6)
    assert totals[1]["energy_counted"] == pytest.approx(energy)  # silence saves nothing


def test_the_power_that_keep_fraction_saves_is_used():
    def noise(limit):
        given = {"keep_fraction": 0.25, "fading": "none", "gradient_bound": "clip", "snr_db": -20}
        plan = rounds_of(given | {"power_limit": limit}, dimension=8).charge(0).plan
        return plan.transmit_parameters("sample").noise_std

    assert noise("run") == pytest.approx(noise("block") / 2)


@pytest.mark.parametrize("given", [{"inversion": "partial"}, {"power_limit": "run"}], ids=str)
@pytest.mark.parametrize("rule", ["auto", "clip"])
def test_in_a_rayleigh_cell_at_low_snr_each_beats_aligning_to_the_weakest(given, rule):
    def gap(more):
        settings = parse_settings(CELL | {"snr_db": 0, "gradient_bound": rule} | more)
        return run_trials(settings, range(30))["optimality_gap"].mean()

    assert gap(given) < 0.7 * gap({})
