"""Estimated channels, phase errors and moving devices."""

import json

import numpy as np
import pytest
from scipy.special import j0
from scipy.stats import chi2

import flower_ota
from flower_ota import InputError, privacy_budget
from flower_ota.privacy import pld
from flower_ota.privacy.ledger import Terms
from flower_ota.settings import parse_settings
from flower_ota.studies.audit.impulses import measure_round
from tests.round.support import from_array, rounds_of

TRAINED = {"training_symbols": 4, "snr_db": 10, "gradient_bound": "clip"}


def test_the_estimate_errs_as_least_squares_on_the_training_symbols_would():
    rng, symbols = np.random.default_rng(0), np.full(4, np.sqrt(10) * (1 + 1j))  # 10 dB an entry
    noise = rng.normal(size=(40_000, 8)).view(complex)  # N0 = 1 in each real entry
    expected = np.var(noise @ symbols.conj() / np.vdot(symbols, symbols))
    given = TRAINED | {"antennas": 2, "access": "oma", "distances": [20, 100, 300]}
    state = rounds_of(given, shape=(4000,)).open(0).state
    errors = np.mean(abs(state.coefficients - state.true) ** 2, axis=(0, 1, 3))
    assert errors == pytest.approx([expected] * 3, rel=0.05)


@pytest.mark.parametrize("given", [{}, {"antennas": 3, "access": "oma", "subcarriers": 2}], ids=str)
def test_a_charge_covers_the_error_except_with_its_part_of_delta(given):
    run = rounds_of(TRAINED | given | {"delta": 0.9}, shape=(5000,), rounds=2)
    for index, chance in enumerate([0.09 / 2, 0.09 / 6]):
        paid = run.open(index)
        state, scale = paid.state, run.transmit_parameters(paid.plan).scale
        slices, _, antennas = state.true.shape[1:]
        margin = np.sqrt(chi2.isf(chance / slices, 2 * antennas) / (2 * 4 * 10))
        longest = scale * (np.linalg.norm(state.coefficients, axis=-1) + margin)
        assert paid.release.charge == pytest.approx(2 * longest.max(axis=1) ** 2)
        beyond = np.linalg.norm(state.true - state.coefficients, axis=-1) > margin
        assert beyond.any(axis=1).mean() == pytest.approx(chance, rel=0.2)


def test_the_parts_of_the_tail_never_add_up_to_more():
    terms = Terms(1, 1e-5, tail=1e-6)
    assert 0.999e-6 < sum(map(terms.tail_of, range(1, 10_000))) < 1e-6


@pytest.mark.parametrize("accountant", ["exact", "renyi", "pld"])
def test_every_accountant_keeps_the_tail_back_from_delta(accountant):
    given = {"accountant": accountant, "neighbours": "add-remove"}
    given |= {} if accountant == "exact" else {"batch_fraction": 0.2}
    ledger = rounds_of(given | TRAINED).ledger
    if accountant == "pld":
        assert ledger.schedule.spend == pytest.approx(pld.calibrate(5, 9e-6, 0.2, 6, 0).spend)
        assert ledger.schedule.spend < pld.calibrate(5, 1e-5, 0.2, 6, 0).spend
    else:
        assert ledger.budget == pytest.approx(rounds_of(given | {"delta": 9e-6}).ledger.budget)


def test_runs_that_share_a_ledger_share_one_tail(tmp_path):
    path = tmp_path / "ledger.json"
    small = {"devices": 3, "blocks": 2, "seed": 0, "quiet": True, "budget_share": 0.3}
    first, second = (flower_ota.run(**small, **TRAINED, ledger=path).summary for _ in range(2))
    assert (first["delta"], first["budget"]) == (1e-5, pytest.approx(privacy_budget(5, 9e-6)))
    assert second["realised_spent"] != first["realised_spent"]  # it goes on with later parts
    stored = json.loads(path.read_text())
    assert (stored["version"], stored["charges"]) == (3, 4)
    with pytest.raises(InputError, match="to all runs on a ledger, or to none"):
        flower_ota.run(**small, ledger=path)

    flower_ota.run(**small, ledger=(plain := tmp_path / "plain.json"))
    assert "tail" not in json.loads(plain.read_text())["terms"]
    with pytest.raises(InputError, match="to all runs on a ledger, or to none"):
        flower_ota.run(**small, **TRAINED, ledger=plain)


@pytest.mark.parametrize(
    "given",
    [
        TRAINED | {"phase_error_deg": 20, "speed_kmh": 30},
        {"masks": "auto", "colluders": 1, "eavesdropper_antennas": 2},
    ],
    ids=str,
)
def test_a_resumed_run_ends_as_an_unbroken_one(given, tmp_path):
    def crash(line):
        if line["round"] == 2:
            raise KeyError

    given = given | {"devices": 3, "blocks": 4, "seed": 0, "quiet": True}
    with pytest.raises(KeyError):
        flower_ota.run(**given, out=tmp_path, on_round=crash)
    resumed, whole = (
        flower_ota.resume(tmp_path, quiet=True).summary,
        flower_ota.run(**given).summary,
    )
    for key in ("metrics", "spent", "energy", "channel_uses"):
        assert resumed[key] == pytest.approx(whole[key])


def test_training_symbols_are_channel_uses_and_cost_energy():
    run = rounds_of(TRAINED | {"subcarriers": 2, "fraction_train": 0.7})
    _, outcome = run.open(0).finish(np.zeros(4), from_array(np.zeros((3, 4))))
    assert run.totals["channel_uses"] == 4 + 2 * 2 * 2 * 4  # devices, slices, entries, symbols
    assert sorted(run.totals["sent_energy"]) == pytest.approx([0, 160, 160])
    assert run.totals["energy"] == pytest.approx(outcome.power + run.totals["sent_energy"])


@pytest.mark.parametrize("access", ["noma", "oma"])
def test_a_phase_error_earns_no_privacy_and_leaves_the_mean_right(access):
    given = {"access": access, "epsilon": 1e6, "gradient_bound": "clip", "learning_rate": 1}
    exact, off = (
        rounds_of(given | {"phase_error_deg": degrees}, sizes=[1] * 3, shape=(20_000,)).open(0)
        for degrees in (0, 90)
    )
    assert off.release.charge == pytest.approx(exact.release.charge)
    signal = np.array([0.5, 0, -0.2, 0.1])
    steps = -off.finish(np.zeros((20_000, 4)), from_array(np.tile(signal, (3, 1))))[0]
    assert steps.mean(axis=0) == pytest.approx(signal, abs=0.01)
    # The other quadrature gets sin θ of the signal, and the server divides by sin φ/φ = 2/π.
    assert steps[:, 1].var() == pytest.approx(0.5**2 / 2 / 3 * (np.pi / 2) ** 2, rel=0.05)


@pytest.mark.parametrize("given", [{}, {"antennas": 2, "observer": "combiner"}], ids=str)
@pytest.mark.parametrize("dimension", [1, 2])
def test_artificial_noise_covers_both_quadratures(given, dimension):
    given = given | {"phase_error_deg": 80, "sigma": 4, "gradient_bound": "clip"}
    run = rounds_of(given, sizes=[1] * 3, dimension=dimension, shape=(1,))
    costs, charges = measure_round(run, 0, range(3))
    assert costs == pytest.approx(charges, rel=1e-6)


@pytest.mark.parametrize(
    ("given", "stride"),
    [
        ({"fading": "rayleigh"}, 1),
        ({"fading": "rayleigh", "access": "oma", "antennas": 2}, 3),
        ({"fading": "tdl-a"}, 1),
        ({"fading": "tdl-a", "access": "oma"}, 3),
    ],
    ids=str,
)
def test_moving_devices_fade_as_clarke_says(given, stride):
    is_standard = given["fading"] != "rayleigh"
    if is_standard:
        pytest.importorskip("sionna")
    run = rounds_of(given | {"speed_kmh": 50, "carrier_ghz": 2}, rounds=12)
    many = rounds_of({}, shape=(4,) if is_standard else (30,)).randomness
    g = run.radio.fading.draw(many, np.tile(run.channel.blocks[:, :1], 320))
    found = np.mean(g * g[:, :1].conj(), axis=(0, 2))
    doppler = 50 / 3.6 * 2e9 / 3e8
    expected = j0(2 * np.pi * doppler * 1e-3 * stride * np.arange(12))
    assert found == pytest.approx(expected, abs=0.1 if is_standard else 0.04)

    powers, lags = abs(g[:, 1:3]) ** 2, stride * np.arange(1, 3)
    predicted = run.radio.fading.predict(g[:, 0], lags)
    strong = np.broadcast_to(abs(g[:, :1]) > 1, powers.shape)
    for part in (strong, ~strong):
        assert predicted[part].mean() == pytest.approx(powers[part].mean(), rel=0.12)


@pytest.mark.parametrize("given", [{}, {"antennas": 2}, {"subcarriers": 2}], ids=str)
def test_a_moving_devices_fading_averages_out(given):
    """Clarke's model leaves about 8% after these 155 wavelengths."""
    given = given | {"fading": "rayleigh", "speed_kmh": 120}
    powers = np.mean(rounds_of(given, sizes=[1] * 40, rounds=400).channel.true ** 2, axis=0)
    assert powers.mean() == pytest.approx(1, abs=0.04)
    assert powers.std() < 0.1


def test_devices_at_rest_keep_their_channel():
    gains = rounds_of({"speed_kmh": 0}).channel.true
    assert gains == pytest.approx(np.tile(gains[0], (6, 1)))


@pytest.mark.parametrize(
    ("given", "reason"),
    [
        ({"training_symbols": 1, "sigma": 1}, "provably covers nothing"),
        ({"training_symbols": 1, "power": "artificial-noise"}, "provably covers nothing"),
        ({"training_symbols": 1, "csi_error": 0.1}, "Give only one"),
        ({"phase_error_deg": 180}, "less than 180"),
    ],
    ids=str,
)
def test_what_has_no_proof_or_no_meaning_is_refused(given, reason):
    with pytest.raises(InputError, match=reason):
        parse_settings(given)


@pytest.mark.parametrize(
    "given",
    [
        {"fading": "rayleigh"},
        {"fading": "none"},
        {"access": "oma", "antennas": 3},
        {"fading": "rayleigh", "antennas": 3, "subcarriers": 2, "phase_error_deg": 40},
        {"distances": (70, 100, 130)},
    ],
    ids=str,
)
def test_an_estimated_channel_leaves_the_mean_gradient_as_it_is(given):
    """At τ·SNR = 1, half of it arrives. The power is there, so no signal is shortened."""
    given = given | {"training_symbols": 1, "snr_db": 0, "epsilon": np.inf, "gradient_bound": 9}
    step = {"learning_rate": 1, "momentum": 0, "truncation": 0.05, "clip": 9}
    run = rounds_of(given | step, sizes=[10] * 3, dimension=2, rounds=40, shape=(1000,))
    signals, model = np.full((1000, 3, 2), 50.0), np.zeros((1000, 2))
    steps = [run.open(t).finish(model, from_array(signals))[0] for t in range(40)]
    assert -np.mean(steps) / 5 == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize("given", [{}, {"fraction_train": 0.5}, {"subcarriers": 2}], ids=str)
def test_training_symbols_come_out_of_the_energy_of_the_run(given):
    given = given | {"snr_db": 10, "power_limit": "run", "training_symbols": 2, "power": "full"}
    summary = flower_ota.run(**given, gradient_bound=0.001, seed=0, quiet=True).summary
    allowed = 30 * 10 * 10  # rounds × entries × SNR
    assert 0.7 * allowed < max(device["energy"] for device in summary["devices"]) <= allowed + 1e-6
    assert summary["sent_energy"] <= 10 * allowed


def test_training_that_would_take_all_the_energy_is_named():
    for study in (flower_ota.run, flower_ota.plan):
        found = study(power_limit="run", training_symbols=20, rounds=2, quiet=True)
        assert "exceeds its energy budget" in found.summary["warning"]
