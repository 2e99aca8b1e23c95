"""Several antennas, slices and compression, against independent formulas."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from flower_ota import InputError
from flower_ota.channels.fading import Rician
from flower_ota.power.beam import max_min, unit
from flower_ota.power.link import Link
from flower_ota.power.parts import Radio
from flower_ota.randomness import Randomness, SeededTrials
from flower_ota.round.rounds import Rounds
from flower_ota.settings import parse_method
from tests.round.support import from_array, plain_uplink, rounds_of
from tests.support import KNOWN

CLEAR = {"power": "full", "snr_db": 200, "learning_rate": 1, "gradient_bound": "clip"}


def complex_of(pairs):
    return np.array(pairs) @ [1, 1j]


@pytest.mark.parametrize("case", KNOWN["array_spend"])
def test_the_spend_at_an_array_matches_known_answers(case):
    h, f = complex_of(case["channels"]), unit(complex_of(case["combiner_before_normalising"]))
    link = Link(case["clip"], 1.0, case["noise_power"])
    arrivals, c = (h / (h @ f.conj())[:, None])[None], np.array([[case["alignment"]]])
    exposure = link.exposure(arrivals, case["sigma"])
    assert exposure.spends(c)[0] == pytest.approx(case["spend_all_antennas"], rel=1e-5)
    assert link.largest_alignment(exposure, exposure.spends(c), 50 * c) == pytest.approx(
        c, rel=1e-8
    )
    combined = link.exposure(np.ones((1, len(h), 1)), case["sigma"])
    assert combined.spends(c) == pytest.approx(case["spend_after_combiner"])


@pytest.mark.parametrize("case", KNOWN["max_min_gain"])
def test_the_beam_comes_close_to_the_semidefinite_bound(case):
    h = complex_of(case["channels"])
    loss_db = 10 * np.log10(case["upper_bound"] / np.min(abs(h @ max_min(h).conj()) ** 2))
    assert -1e-3 < loss_db < (0.05 if case["bound_is_reached"] else 1)


def test_silent_devices_and_the_batch_do_not_change_a_beam():
    h = np.random.default_rng(0).normal(size=(5, 6, 8)).view(complex)
    padded = np.concatenate([h, np.zeros((5, 2, 4))], axis=1)
    assert max_min(padded * 1e-20)[3] == pytest.approx(max_min(h[3]), abs=1e-6)
    assert np.isfinite(max_min(np.zeros((3, 2), complex))).all()


@pytest.mark.parametrize(
    "given",
    [
        {"antennas": 4},
        {"antennas": 4, "sigma": 3},
        {"antennas": 2, "power": "artificial-noise"},
        {"antennas": 3, "access": "oma", "sigma": 2},
        {"antennas": 2, "subcarriers": 2, "model_blocks": 2, "snr_db": -28, "truncation": 0.6},
    ],
    ids=str,
)
def test_the_charge_is_what_all_antennas_hear_on_the_worst_slice(given):
    """Measure ½ΔᴴΣ⁻¹Δ on the received signals, with the noise's covariance estimated from them."""
    given |= {"fading": "rayleigh", "gradient_bound": "clip", "neighbours": "add-remove"}
    size, heard = 40_000, []

    def listen(sent, noise):
        heard.append(plain_uplink(sent, noise))
        return heard[-1]

    def play(place):
        heard.clear()
        run = rounds_of(given, dimension=size, uplink=listen)
        paid, signals = run.open(0), np.zeros((3, size))
        entries = run.transmit_parameters(paid.plan).entries
        if place is not None:
            signals[
                0,
                place * entries.width
                if entries.order is None
                else entries.order[place * entries.width],
            ] = 1
        paid.finish(np.zeros(size), from_array(signals))
        return heard[0], paid.plan

    (quiet, plan), leaks = play(None), []
    for place, noise in enumerate(quiet):
        moved = (play(place)[0] - quiet)[place, :, 0]
        covariance = noise @ noise.conj().T / (2 * noise.shape[-1])  # for each real entry
        leaks.append(np.vdot(moved, np.linalg.solve(covariance, moved)).real / 2)
    assert max(leaks) == pytest.approx(plan.charged[0], rel=0.04)
    assert len(leaks) == 1 or np.mean(leaks) < 0.8 * max(leaks)


def test_antennas_help_where_power_binds_and_cost_where_privacy_does():
    def noise(**given):
        given |= {"fading": "rayleigh", "gradient_bound": "clip", "power": "static"}
        plan = rounds_of(given, sizes=[100] * 10, shape=(100,)).open(0).plan
        return np.median(plan.transmit_parameters("sample").noise_std)

    assert noise(snr_db=-10, antennas=8) < noise(snr_db=-10) / 4
    assert noise(snr_db=60, antennas=8) > 1.5 * noise(snr_db=60)
    assert noise(snr_db=60, antennas=8, observer="combiner") == pytest.approx(noise(snr_db=60))


def test_the_beam_serves_privacy_as_well_as_power():
    given = {"antennas": 4, "fading": "rayleigh", "snr_db": 70, "cell_radius": 200}
    ours = rounds_of(given, sizes=[100] * 10, shape=(50,))
    h = ours.channel.state(0, 1, ours.sizes, ours.ledger.remaining).coefficients
    blind = rounds_of(given, sizes=[100] * 10, shape=(50,), beamformer=lambda _: max_min(h))
    assert np.median(ours.open(0).plan.alignment / blind.open(0).plan.alignment) > 1.5


def test_devices_chosen_with_the_beam_come_close_to_the_best_of_all_subsets():
    given = {"antennas": 3, "fading": "rayleigh", "snr_db": -5, "cell_radius": 300}
    given |= {"truncation": "auto", "power": "full", "gradient_bound": "clip"}
    paid = rounds_of(given, sizes=[50] * 6, shape=(40,)).charge(0)
    plan, state = paid.plan, paid.state

    def error(kept):  # the channel's noise at full power, and the missing data
        h, count = state.coefficients[:, 0] * kept[..., None], kept.sum(axis=-1)
        gains = np.where(kept, abs(np.vecdot(max_min(h)[:, None], h)) ** 2, np.inf)
        return 1 / (10**-0.5 * gains.min(axis=-1) * count**2) + 1 / count - 1 / 6

    every = [
        error(np.array(kept)) for kept in itertools.product([True, False], repeat=6) if any(kept)
    ]
    assert np.mean(error(plan.senders) / np.min(every, axis=0)) < 1.05
    assert np.mean(every[0] / np.min(every, axis=0)) > 1.5


def test_adaptive_power_uses_the_budget_of_an_array():
    run = rounds_of({"antennas": 4, "fading": "rayleigh"}, sizes=[50] * 10, rounds=20, shape=(10,))
    for index in range(20):
        run.open(index)
    assert run.ledger.spent.max(axis=-1) == pytest.approx(run.ledger.budget[0])
    assert run.ledger.spent.mean() > 0.8 * run.ledger.budget[0]


@pytest.mark.parametrize("answer", [None, "north", np.ones(3), np.full(2, np.nan)], ids=str)
def test_a_beamformer_that_returns_no_beam_is_named_before_any_charge(answer):
    run = rounds_of({"antennas": 2}, beamformer=lambda channels: answer)
    with pytest.raises(InputError, match="beamformer"):
        run.open(0)
    assert not run.ledger.charges


@pytest.mark.parametrize("access", ["noma", "oma", "digital"])
@pytest.mark.parametrize("given", [{"antennas": 3}, {"subcarriers": 4, "model_blocks": 2}], ids=str)
def test_without_noise_every_radio_delivers_the_mean(given, access):
    signals = np.random.default_rng(0).normal(size=(3, 21)) / 10
    run = rounds_of(given | CLEAR | {"access": access}, dimension=21)
    model, _ = run.open(0).finish(np.zeros(21), from_array(signals))
    assert model == pytest.approx(-signals.sum(axis=0) / 90, abs=1e-8)


def test_a_slice_is_divided_by_the_samples_that_were_sent_on_it():
    given = CLEAR | {"subcarriers": 8, "fading": "rayleigh", "truncation": 0.9}
    signals = np.array([20, 30, 40])[:, None] * np.full(16, 0.01)
    model, outcome = (
        rounds_of(given, dimension=16).open(0).finish(np.zeros(16), from_array(signals))
    )
    senders = np.count_nonzero(outcome.plan.weights, axis=-1)
    assert len(set(senders)) > 1
    assert (
        np.isclose(model, -0.01).sum() == 2 * np.count_nonzero(senders) == np.count_nonzero(model)
    )


def test_every_entry_gets_its_turn_at_a_share_of_the_cost():
    run, model = rounds_of(CLEAR | {"keep_fraction": 0.25}, dimension=12), np.zeros(12)
    for index in range(4):
        model, outcome = run.open(index).finish(model, from_array(np.ones((3, 12))))
        assert (np.count_nonzero(model), outcome.channel_uses) == (3 * (index + 1), 3)
    assert model == pytest.approx(-3 / 90)


def test_arrays_have_unit_power_a_steering_vector_and_the_profiles_correlation():
    many, blocks = Randomness(0, shape=(30_000,)), np.zeros((1, 1), int)
    g = Rician(0, delay_profile=(3, 1)).draw(many, blocks, antennas=2, subcarriers=4)[:, 0, 0]
    assert np.mean(abs(g) ** 2, axis=0) == pytest.approx(np.ones((2, 4)), abs=0.03)
    correlation = np.mean(g[:, 0] * g[:, 0, :1].conj(), axis=0)
    assert correlation == pytest.approx(np.fft.fft([0.75, 0.25], 4), abs=0.03)
    assert abs(np.mean(g[:, 0, 0] * g[:, 1, 0].conj())) < 0.03
    sight = Rician(np.inf).draw(many, blocks, antennas=3)[:, 0, 0, :, 0]
    assert sight[:, 2] == pytest.approx(sight[:, 1] ** 2)
    assert np.std(np.arcsin(np.angle(sight[:, 1]) / np.pi)) == pytest.approx(
        np.pi / 12**0.5, rel=0.02
    )


def test_a_trial_in_a_batch_is_the_run_with_its_seed():
    given = {
        "antennas": 2,
        "subcarriers": 2,
        "keep_fraction": 0.7,
        "truncation": "auto",
        "snr_db": 0,
    }
    radio, signals = Radio.of(parse_method(given)), from_array(np.arange(18.0).reshape(3, 6))
    models = []
    for randomness in (SeededTrials([4, 5]), Randomness(5)):
        run = Rounds.of_trials(radio, randomness, sizes=np.full(3, 50), dimension=6, rounds=3)
        models.append(np.zeros((*randomness.shape, 6)))
        for index in range(3):
            models[-1], _ = run.open(index).finish(models[-1], signals)
    assert models[0][1] == pytest.approx(models[1], rel=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"antennas": 1024, "subcarriers": 4096}, "memory"),
        ({"access": "digital", "uplink": "a:b"}, "no uplink"),
        ({"batch_fraction": 0.1}, "add-remove"),
        ({"batch_fraction": 0.1, "unit": "device", "neighbours": "add-remove"}, "whole device"),
        ({"clip": "auto", "gradient_bound": 0.1}, "no fixed G"),
        ({"learning_rate": "auto", "optimizer": "sgd"}, "optimizer = adam"),
        ({"centring": 0.1, "unit": "device"}, "unit = sample"),
    ],
    ids=str,
)
def test_what_has_no_guarantee_or_no_room_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        rounds_of(given)


def test_a_fading_model_for_one_antenna_is_refused_for_more():
    old = SimpleNamespace(draw=lambda randomness, blocks: None, predict=lambda now, lags: None)
    with pytest.raises(InputError, match="written for one antenna"):
        Radio.of(parse_method({"antennas": 2, "fading": "mine:old"}), fading=old)
