"""Masks, colluders and the eavesdropper, against pairwise secrets that are written out in full."""

import itertools
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest

import flower_ota
from flower_ota import InputError, RunError
from flower_ota.channels.fading import Trace
from flower_ota.radio import coalitions
from flower_ota.radio.exposure import Exposure, Formula
from flower_ota.radio.masks import Masks
from flower_ota.randomness import Randomness, Stream
from flower_ota.settings import parse_settings
from flower_ota.studies.audit.impulses import measure_round
from tests.round.support import from_array, rounds_of

ARRAY = {"antennas": 4, "fading": "rayleigh", "gradient_bound": "clip"}
MASKED = ARRAY | {"masks": "auto"}


def pairwise(m):
    """The map from the secrets of all pairs to the devices' masks, and the pairs."""
    pairs = list(itertools.combinations(range(len(m)), 2))
    matrix = np.zeros((len(m), len(pairs)))
    for place, (j, k) in enumerate(pairs):
        matrix[j, place], matrix[k, place] = m[k], -m[j]
    return matrix, pairs


def worst_precision(arrivals, sigma, m, colluders):
    """Try every set of colluders, leave out the secrets that it holds, and invert Σ."""
    devices, antennas = arrivals.shape
    (matrix, pairs), worst = pairwise(m), np.zeros(devices)
    for known in map(set, itertools.combinations(range(devices), colluders)):
        honest = [k for k in range(devices) if k not in known]
        secret = [place for place, pair in enumerate(pairs) if not known & set(pair)]
        sources = arrivals.T @ np.hstack([matrix[:, secret], sigma * np.eye(devices)[:, honest]])
        inverse = np.linalg.inv(np.eye(antennas) + sources @ sources.conj().T)
        found = np.einsum("ki,ij,kj->k", arrivals.conj(), inverse, arrivals).real
        worst[honest] = np.maximum(worst, found)[honest]
    return worst


def priced(arrivals, sigma, m, colluders):
    """What the gate makes of one slice."""
    formula = Formula(np.sqrt(2), 1.0, shared=True, colluders=colluders)
    return Exposure(formula, arrivals[None], sigma, m[None]).spends()[0]


def aligned(rng, devices, antennas):
    """Arrivals whose first antenna is the combiner, and the uneven amplitudes there."""
    h = rng.normal(size=(devices, 2 * antennas)).view(complex)
    weights = rng.uniform(0.3, 1, devices)
    return weights[:, None] * h / (1 + abs(h[:, :1])) * (np.arange(antennas) > 0) + np.outer(
        weights, np.eye(antennas)[0]
    ), weights


def test_masks_drawn_one_by_one_are_those_of_pairwise_secrets():
    m, trials = np.array([0.5, 0, 2, 1e-9, 1, 0.7]), 40_000
    run = rounds_of({}, dimension=1)
    masks = Masks(
        m[None], run.transmit_parameters(run.open(0).plan), Randomness(0, shape=(trials,))
    )
    chunks = [[4], [0, 5, 2], [3]]
    drawn = np.zeros((trials, 6))
    for chunk in chunks:
        drawn[:, chunk] = masks.draw(np.array(chunk))[:, 0, :, 0]
    masks.check_complete()
    matrix = pairwise(m)[0] * (m > 0)[:, None]
    assert drawn.T @ drawn / trials == pytest.approx(matrix @ matrix.T, abs=0.12)
    assert abs(drawn @ m).max() < 1e-13


@pytest.mark.parametrize(("devices", "antennas"), [(6, 3), (4, 7), (2, 2)])
@pytest.mark.parametrize(("sigma", "strength"), [(0, 3), (0.7, 3), (2, 0)])
@pytest.mark.parametrize("colluders", [0, 1, 3])
def test_the_gate_prices_the_worst_set_of_colluders(devices, antennas, sigma, strength, colluders):
    arrivals, weights = aligned(np.random.default_rng(0), devices, antennas)
    m = strength * weights
    found = priced(arrivals, sigma, m, colluders)
    assert found == pytest.approx(worst_precision(arrivals, sigma, m, min(colluders, devices - 1)))


def test_the_bound_for_many_sets_is_never_below_the_worst(monkeypatch):
    monkeypatch.setattr(coalitions, "is_listed", lambda *given: False)
    rng, credited = np.random.default_rng(0), 0
    for trial in range(120):
        devices, antennas, colluders = rng.integers([5, 1, 1], [13, 4, 3])
        arrivals, weights = aligned(rng, devices, antennas)
        sigma, m = rng.choice([0, 0.5]), weights * 10 ** rng.uniform(-1, 1)
        if trial % 4 == 0:  # orders whose masks cancel nowhere
            m = m * rng.exponential(size=devices) ** 3
        bound = priced(arrivals, sigma, m, colluders)
        assert (bound >= worst_precision(arrivals, sigma, m, colluders) * (1 - 1e-9)).all()
        credited += (bound < 0.5 * np.sum(abs(arrivals) ** 2, axis=-1)).any()
    assert credited > 15


@pytest.mark.parametrize(("devices", "silent", "colluders"), [(19, 0, 2), (30, 21, 3), (60, 58, 2)])
def test_sets_beyond_one_chunk_and_among_few_senders_are_all_tried(
    devices, silent, colluders, monkeypatch
):
    monkeypatch.setattr(coalitions, "_NUMBERS_AT_ONCE", 5000)
    rng = np.random.default_rng(0)
    arrivals, weights = aligned(rng, devices, 8)
    sends = rng.permutation(devices) >= silent
    found = priced(arrivals * sends[:, None], 0.5, 3 * weights * sends, colluders)
    among = min(colluders, devices - silent - 1)
    assert found[sends] == pytest.approx(
        worst_precision(arrivals[sends], 0.5, 3 * weights[sends], among)
    )


def noise_power(given, devices=10):
    run = rounds_of(given, sizes=[100] * devices, dimension=10, rounds=3, shape=(4,))
    return np.mean(
        [run.transmit_parameters(run.charge(index).plan).noise_std ** 2 for index in range(3)]
    )


@pytest.mark.parametrize(
    ("given", "devices"),
    [
        ({}, 10),
        ({"antennas": 16}, 10),
        ({"antennas": 16, "fading": "rician"}, 100),
        ({"inversion": "partial"}, 10),
        ({"colluders": 2}, 10),
        ({"colluders": 3}, 100),
        ({"antennas": 1, "eavesdropper_antennas": 4, "fading": "rician"}, 10),
    ],
    ids=str,
)
def test_where_privacy_binds_masks_are_nearly_a_trusted_combiner(given, devices):
    given = ARRAY | given
    trusted = noise_power(given | {"observer": "combiner", "eavesdropper_antennas": 0}, devices)
    assert noise_power(given, devices) > 2 * trusted
    assert 0.999 * trusted < noise_power(given | {"masks": "auto"}, devices) < 1.15 * trusted


@pytest.mark.parametrize(("colluders", "devices"), [(2, 18), (3, 12), (1, 54), (2, 63)])
def test_one_more_device_does_not_void_the_masks(colluders, devices):
    given = MASKED | {"antennas": 8, "colluders": colluders}
    assert noise_power(given, devices + 1) < 1.2 * noise_power(given, devices)


def test_masks_that_cannot_be_credited_are_announced():
    given = MASKED | {"antennas": 8, "devices": 40, "rounds": 1, "seed": 0, "quiet": True}
    for study in (flower_ota.run, flower_ota.plan):
        assert "masks" in study(**given, colluders=10).summary["warning"]
    assert flower_ota.run(**given, colluders=1).summary["warning"] is None


def test_colluders_take_little_memory():
    given = MASKED | {"antennas": 16, "subcarriers": 24, "colluders": 1}
    run = rounds_of(given, sizes=[10] * 50, dimension=96, rounds=1)
    tracemalloc.start()
    run.open(0).finish(np.zeros(96), from_array(np.zeros((50, 96))))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    all_sets_at_once = 50 * 24 * 50 * 16 * 16  # bytes in one complex array
    assert peak < 4 * all_sets_at_once


@pytest.mark.parametrize("snr_db", [-40, -15, -10, -5])
def test_where_power_binds_masks_do_no_harm(snr_db):
    given = {"snr_db": snr_db}
    assert noise_power(MASKED | given) <= noise_power(ARRAY | given) * (1 + 1e-9)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"subcarriers": 3, "truncation": 0.8},
        {"epsilon": [1, 2, 3, 5, 8]},
        {"inversion": "phase"},
        {"eavesdropper_antennas": 2},
    ],
    ids=str,
)
def test_masks_cancel_among_those_present_and_keep_the_power_limit(given):
    def play(with_masks):
        run = rounds_of(MASKED | given, sizes=[1] * 5, dimension=3000, seed=1)
        if not with_masks:  # the same plan, and the same noise in the receiver
            honest = run.transmit_parameters
            run.transmit_parameters = lambda plan: replace(
                honest(plan), masks=0 * honest(plan).masks
            )
        paid = run.open(0)
        if not with_masks:
            paid.release.charge = np.full(5, np.inf)
        signals = np.full((5, 3000), 0.99 / np.sqrt(3000))
        model, outcome = paid.finish(np.zeros(3000), from_array(signals), np.arange(5) != 2)
        return model, run.totals["sent_energy"], outcome

    given = given | {"snr_db": 10}
    (model, energy, outcome), (plain_model, plain_energy, _) = play(True), play(False)
    assert model == pytest.approx(plain_model, abs=1e-9)
    assert energy.sum() > 10 * plain_energy.sum()
    assert energy == pytest.approx(outcome.power, rel=0.1)
    assert energy.max() < 1.1 * outcome.plan.block_power


def test_a_strength_is_the_power_of_a_mask_in_the_combiner():
    plan = rounds_of(ARRAY | {"masks": 7}, shape=(5,)).open(0).plan
    assert (plan.alignment * plan.mask) ** 2 == pytest.approx(7)


@pytest.mark.parametrize("dimension", [3, 4])
@pytest.mark.parametrize(
    "given",
    [{}, {"colluders": 1}, {"eavesdropper_antennas": 2, "observer": "combiner", "sigma": 1}],
    ids=str,
)
def test_the_measured_air_fills_the_charge(given, dimension):
    run = rounds_of(MASKED | given, sizes=[1] * 4, dimension=dimension, shape=(1,))
    costs, charges = measure_round(run, 0, range(4))
    assert costs == pytest.approx(charges, rel=1e-6)


@pytest.mark.parametrize("given", [{}, {"eavesdropper_antennas": 2, "sigma": 1}], ids=str)
def test_neighbours_arrive_as_far_apart_as_the_ledger_says(given):
    """The covariance comes from samples of the real noise, and from no formula."""
    trials, heard = 10_000, []

    def tap(sent, noise):
        heard.append(noise + sum(h[..., None] * x for h, x in sent))
        return heard[-1]

    class OneChannel(Randomness):
        def draw(self, law, stream, index, size):
            values = super().draw(law, stream, index, size)
            is_noise = stream in (Stream.NOISE, Stream.ARTIFICIAL_NOISE, Stream.MASKS)
            return values if is_noise else np.broadcast_to(values[0], values.shape).copy()

    given = MASKED | given | {"antennas": 2, "epsilon": 8, "unit": "device"}
    for sign in (1, -1):
        model = rounds_of(given, uplink=tap, beamformer=lambda h: h.sum(axis=-2))
        sizes = {"sizes": np.ones(3), "dimension": 2, "rounds": 1}
        run = type(model).of_trials(model.radio, OneChannel(0, shape=(trials,)), **sizes)
        signals = np.array([[sign * 50.0, 0], [0.3, 0.1], [0, -0.2]])
        run.open(0).finish(np.zeros((trials, 2)), from_array(signals))
    one, other = (y.view(float).reshape(trials, -1) for y in heard)
    shift = (one - other).mean(axis=0)
    spend, charged = shift @ np.linalg.solve(np.cov(one.T), shift) / 2, run.ledger.spent[0, 0]
    assert spend == pytest.approx(charged, rel=0.05)


def test_a_mask_that_is_never_sent_drops_the_round():
    paid = rounds_of(MASKED).open(0)
    with pytest.raises(RunError, match="counted on for its mask"):
        paid.finish(np.zeros(4), lambda devices: [(devices[1:], np.zeros((2, 4)))])


def test_the_masks_of_a_run_without_a_seed_do_not_follow_the_stored_one():
    draws = [Randomness(None, 7).normal(Stream.MASKS, 1, 0, size=4) for _ in range(2)]
    assert not np.array_equal(*draws)


@pytest.mark.slow
def test_ten_thousand_devices_are_masked_without_holding_their_signals():
    devices, dimension = 10_000, 1000
    given = MASKED | {"colluders": 100, "snr_db": 70}
    run = rounds_of(given, sizes=[10] * devices, dimension=dimension, rounds=1)
    paid = run.open(0)
    chunks = lambda senders: ((c, np.zeros((len(c), dimension))) for c in np.split(senders, 99))  # noqa: E731
    tracemalloc.start()
    _, outcome = paid.finish(np.zeros(dimension), chunks, np.arange(devices) >= 100)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < devices * dimension * 8 / 4
    assert run.control.link.spend(outcome.plan.alignment) > run.ledger.budget[0] / 1.15


@pytest.mark.parametrize("snr_db", [-300, 0, 100, 300])
@pytest.mark.parametrize(
    "given",
    [
        {"masks": "auto"},
        {"masks": 1e6, "sigma": 1e-6, "eavesdropper_antennas": 2, "eavesdropper_db": 100},
        {"masks": "auto", "colluders": 1, "inversion": "partial"},
        {"sigma": 1e9, "colluders": 2, "eavesdropper_antennas": 9, "eavesdropper_db": -100},
    ],
    ids=str,
)
@pytest.mark.parametrize("devices", [3, 60])
def test_rounding_never_stops_an_honest_round(devices, given, snr_db):
    given = given | {"antennas": 4, "fading": "none", "snr_db": snr_db, "cell_radius": 1e4}
    run = rounds_of(given | {"fraction_train": 0.7}, sizes=[9] * devices, rounds=1, shape=(6,))
    signals = from_array(np.zeros((devices, 4)))
    model, _ = run.open(0).finish(np.zeros((6, 4)), signals, np.arange(devices) > 0)
    assert np.isfinite(model).all()


def test_the_eavesdropper_has_its_gain_and_does_not_help_the_combiner():
    given = {"antennas": 2, "distances": [50, 100, 200], "power": "full"}
    listening = given | {"eavesdropper_antennas": 3, "eavesdropper_db": -6}
    alone, paid = (rounds_of(each, shape=(400,)).open(0) for each in (given, listening))
    gains = np.mean(abs(paid.state.overheard) ** 2, axis=(0, 1, 3))
    assert gains == pytest.approx(10**-0.6 * np.array([8, 1, 1 / 8]), rel=0.1)
    assert paid.plan.alignment == pytest.approx(alone.plan.alignment)
    assert (paid.release.charge > alone.release.charge).all()


class Louder:
    """A channel that adapts: from round `start` on, it is 30 dB above what was drawn."""

    def __init__(self, start):
        self.start = start

    def draw(self, randomness, blocks):
        return np.ones((*randomness.shape, *blocks.shape))

    def predict(self, current, lags):
        return np.ones((1, 1))

    def adapt(self, coefficients, public):
        return coefficients * (10**1.5 if public.round >= self.start else 1)


@pytest.mark.parametrize("bound", ["auto", "pilot", "paper", "clip"])
@pytest.mark.parametrize(
    "own",
    [
        {"fading": Trace(np.full((6, 3), 10**1.5))},
        {"fading": Trace(np.where(np.arange(6)[:, None] % 2, 10**1.5, np.zeros(3)))},
        {"fading": Louder(1)},
        {"fading": Louder(6)},
    ],
    ids=["trace", "gaps", "adapt", "late"],
)
def test_the_eavesdropper_is_measured_against_the_channel_that_acts(own, bound):
    given = {"eavesdropper_antennas": 4, "gradient_bound": bound, "snr_db": 0}
    run = rounds_of(given, shape=(200,), **own)
    states = [run.charge(index).state for index in range(6)]
    in_reach = [state for state in states if state.gains.any()]
    server = np.mean([state.gains**2 for state in in_reach])
    listener = np.mean([abs(state.overheard) ** 2 for state in in_reach])
    assert listener == pytest.approx(server, rel=0.07)


def test_a_run_says_what_it_assumes():
    given = MASKED | {"colluders": 2, "eavesdropper_antennas": 1, "blocks": 2}
    notes = " ".join(flower_ota.run(**given, seed=0, quiet=True).summary["caveats"])
    for words in ("whoever runs the simulation", "any 2 of the devices", "channel is known"):
        assert words in notes


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"masks": "auto", "access": "oma"}, "share a block"),
        ({"masks": 1, "csi_error": 0.1}, "with csi-error, masks neither cancel"),
        ({"masks": "auto", "training_symbols": 9}, "with training-symbols, masks"),
        ({"masks": "auto", "phase_error_deg": 1}, "with phase-error-deg, masks"),
        ({"masks": "on"}, "expected off or auto or a number"),
        ({"colluders": 10}, "leaves none of the 10 devices"),
    ],
    ids=str,
)
def test_what_cannot_be_proved_is_refused(given, reason):
    with pytest.raises(InputError, match=reason):
        parse_settings(given)
