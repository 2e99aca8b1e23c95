from dataclasses import replace

import numpy as np
import pytest

import flower_ota
from flower_ota.device import clipping
from flower_ota.device.clipping.sums import Dense
from flower_ota.power.beam_selection import Setup
from flower_ota.power.link import Link
from flower_ota.power.parts import Radio
from flower_ota.privacy.ledger import Ledger
from flower_ota.radio import transmitter
from flower_ota.radio.air import Air
from flower_ota.radio.exposure import Formula
from flower_ota.radio.gate import Gate
from flower_ota.radio.masks import Masks
from flower_ota.radio.model import Observer
from flower_ota.randomness import Randomness, Stream
from flower_ota.settings import parse_settings
from flower_ota.studies.audit.estimator import attack
from flower_ota.studies.audit.run import audit
from tests.round.support import plain_uplink
from tests.support import cli_json

SMALL = {"epsilon": 2, "delta": 0.01, "devices": 3, "blocks": 6, "seed": 0}
MEASURED = "a round's air, as measured, exposes more than its charge"


def audited(trials=4000, **given):
    return audit(parse_settings(SMALL | given), trials=trials)


@pytest.fixture
def open_gate(monkeypatch):
    """Let planted faults through, so that the audit has to find them itself."""
    monkeypatch.setattr(Gate, "check", lambda gate, model, _: gate.cost(model))


def greedy(outlook):
    return np.inf


def half_the_noise(sent, noise):
    return plain_uplink(sent, noise / 2)


@pytest.mark.slow
def test_an_honest_run_audits_close_to_its_claim(cli):
    found = cli_json(cli, "audit", "--epsilon", 1, "--delta", 0.01, "--seed", 0, "--blocks", 6)
    assert 0.8 <= found["epsilon_lower_bound"] <= found["epsilon_claimed"] == 1


@pytest.mark.parametrize(
    "given",
    [
        {"access": "oma"},
        {"unit": "device"},
        {"unit": "device", "access": "oma"},
        {"preset": "paper", "rho": 0.8},
        {"preset": "paper-offline", "snr_db": 50},
        {"power": "static"},
        {"power": "tests.studies.test_audit:greedy"},
        {"power": "artificial-noise"},
        {"sigma": 5},
        {"optimizer": "adam"},
        {"cell_radius": 300, "shadowing_db": 6},
        {"distances": [50, 100, 200], "snr_db": [20, 30, 40]},
        {"fading": "rayleigh", "truncation": "auto", "snr_db": 0},
        {"fading": "rayleigh", "truncation": 0.5},
        {"fraction_train": 0.7},
        {"csi_error": 0.1},
        {"epsilon": [3, 2, 5]},
        {"trace": "gains.npy"},
        {"power": "full", "snr_db": -10, "fading": "none", "gradient_bound": "clip"},
        {"csi_error": 0.2, "access": "oma", "power": "artificial-noise"},
        {"fraction_train": 0.7, "sampling": "least-spent"},
        {"neighbours": "add-remove"},
        {"neighbours": "add-remove", "unit": "device"},
        {"neighbours": "add-remove", "unit": "device", "clip": "auto"},
        {"unit": "device", "clip": "auto"},
        {"unit": "device", "gradient_bound": "pilot"},
        {"centring": 0.9},
        {"keep_fraction": 0.3},
        {"access": "digital", "snr_db": 50},
        {"model_blocks": 2, "csi_error": 0.1},
        {"antennas": 2, "observer": "combiner", "blocks": 1},
        {"antennas": 2, "sigma": 3, "csi_error": 0.1, "blocks": 1},
        {"antennas": 3, "access": "oma"},
        {"inversion": "partial", "fading": "rayleigh", "snr_db": 0},
        {"inversion": "phase", "fading": "none", "distances": [50, 100, 200]},
        {"power_limit": "run", "fading": "rayleigh", "snr_db": 0},
        {"training_symbols": 3, "blocks": 2},
        {"phase_error_deg": 60, "sigma": 3, "blocks": 2},
        {"speed_kmh": 30, "blocks": 2},
        {"eavesdropper_antennas": 2, "access": "oma", "blocks": 3},
    ],
    ids=str,
)
def test_every_option_passes_and_is_seen_to_leak(given, tmp_path):
    if "trace" in given:
        np.save(tmp_path / "gains.npy", np.random.default_rng(0).uniform(0.2, 2, (6, 3)))
        given = {"trace": tmp_path / "gains.npy"}
    found = audited(**given)
    assert not found["violated"]
    assert found["epsilon_lower_bound"] > 0.3 * found["epsilon_spent"]


def test_the_ideal_channel_claims_nothing_and_hides_nothing():
    found = audited(power="ideal")
    assert (found["violated"], found["epsilon_claimed"]) == (False, np.inf)
    assert found["epsilon_lower_bound"] > 20


def plant_half_the_noise(patch):
    honest = Air._noise
    patch.setattr(Air, "_noise", lambda *given: honest(*given) / 2)


def plant_skipped_clip(patch):
    honest, encode = clipping.clipped_gradient_sum, transmitter.modulate
    patch.setattr(clipping, "clipped_gradient_sum", lambda *given: honest(*given[:3], 1e9))
    patch.setattr(transmitter, "modulate", lambda x, k, tx: encode(x, k, replace(tx, clip=None)))


def plant_missed_charge(patch):
    honest = Ledger.charge

    def charge(ledger, request, rate):
        honest(ledger, request * (ledger.charges % 2))
        return request

    patch.setattr(Ledger, "charge", charge)


def plant_reused_noise(patch):
    honest = Randomness.normal

    def normal(randomness, stream, *index, size):
        index = (index[0] // 2, *index[1:]) if stream == Stream.NOISE else index
        return honest(randomness, stream, *index, size=size)

    patch.setattr(Randomness, "normal", normal)


@pytest.mark.parametrize(
    "plant", [plant_half_the_noise, plant_skipped_clip, plant_missed_charge, plant_reused_noise]
)
@pytest.mark.parametrize(
    "given", [{}, {"access": "oma", "blocks": 18}, {"unit": "device"}], ids=str
)
def test_the_attack_itself_catches_planted_faults(plant, given, monkeypatch, open_gate):
    plant(monkeypatch)
    found = audited(20_000 if plant is plant_reused_noise else 4000, **given)
    assert found["violated"]
    assert found["epsilon_lower_bound"] > found["epsilon_claimed"]


def test_one_missed_charge_in_many_is_found(monkeypatch, open_gate):
    honest = Ledger.charge

    def charge(ledger, request, rate):
        honest(ledger, request * (ledger.charges != 0))
        return request

    monkeypatch.setattr(Ledger, "charge", charge)
    assert audited(200, blocks=40)["findings"] == [
        "the signals sent cost more than the ledger recorded",
        MEASURED,
    ]


def almost_all_the_noise(sent, noise):
    return plain_uplink(sent, 0.999 * noise)


def rounding(sent, noise):
    return np.round(plain_uplink(sent, noise) / 5) * 5


def test_measuring_the_air_finds_what_statistics_cannot():
    assert audited(200, uplink=f"{__name__}:almost_all_the_noise")["findings"] == [MEASURED]


def one_bit(sent, noise):
    return noise + sum(np.sign(h[..., None] * x) for h, x in sent)


def limiting_each(sent, noise):
    return noise + sum(np.clip(h[..., None] * x, -50, 50) for h, x in sent)


@pytest.mark.parametrize("uplink", ["rounding", "one_bit", "limiting_each"])
def test_an_uplink_that_is_not_linear_is_not_counted_as_measured(uplink):
    found = audited(200, uplink=f"{__name__}:{uplink}")
    assert (found["private"], found["rounds_measured"], found["devices_measured"]) == (False, 0, [])
    assert MEASURED not in found["findings"]
    assert "12 rounds could not be measured" in found["warning"]


def test_a_round_in_which_nothing_is_sent_is_not_counted_as_measured():
    found = audited(100, truncation=1e6)
    assert found["rounds_measured"] == 0
    assert "No round was measured" in found["warning"]


def test_the_air_is_measured_with_odd_and_with_even_slices(monkeypatch, open_gate):
    honest = Radio.link
    monkeypatch.setattr(Radio, "link", lambda *given: replace(honest(*given), filler=False))
    for bound in ("pilot", "clip"):
        given = ARRAY | {"sigma": 4, "devices": 8, "gradient_bound": bound}
        assert MEASURED in audited(100, **given)["findings"]


def test_a_radio_too_large_to_measure_says_so():
    found = flower_ota.audit(trials=100, blocks=1, devices=2, subcarriers=400, seed=0, quiet=True)
    assert not found.violated
    assert "too large for the exact check" in repr(found)


def test_a_violation_exits_with_1(cli):
    flags = f"--blocks 3 --devices 2 --trials 3000 --seed 0 --uplink {__name__}:half_the_noise"
    status, out, _ = cli("audit", *flags.split())
    assert (status, "VIOLATED" in out) == (1, True)
    assert cli("audit", "--trials", 10**9)[0] == 2


def test_the_bound_holds_with_its_confidence():
    rng, shift = np.random.default_rng(0), np.array([0.0, 1.0])[:, None, None]
    bounds = [attack(rng.normal(size=(2, 2000, 1)) + shift, 0.01, 0.9).spend for _ in range(300)]
    assert np.mean(np.array(bounds) > 0.5) <= 0.1
    assert np.median(bounds) > 0.3


ARRAY = {"antennas": 4, "fading": "rayleigh", "blocks": 1, "epsilon": 6}
SLICES = {"subcarriers": 4, "fading": "rayleigh", "blocks": 1, "epsilon": 6}
BATCHES = {"neighbours": "add-remove", "batch_fraction": 0.3, "blocks": 3, "epsilon": 4}
PLD = {"accountant": "pld"}
WORST = "the attack proves a larger spend than the ledger recorded"


@pytest.mark.parametrize(
    "given",
    [ARRAY | {"devices": 2}, ARRAY | {"subcarriers": 2, "access": "oma", "blocks": 3}, SLICES],
    ids=str,
)
def test_the_attacker_comes_close_with_antennas_and_slices(given):
    found = audited(8000, **given)
    assert (
        0.85 * found["epsilon_claimed"] < found["epsilon_lower_bound"] <= found["epsilon_claimed"]
    )


@pytest.mark.parametrize(
    "given",
    [{}, {"centring": 0.1}, {"subcarriers": 2, "sigma": 0.3}, PLD, PLD | {"centring": 0.1}],
    ids=str,
)
def test_mini_batches_pass_and_are_seen_to_leak(given):
    found = audited(8000, **BATCHES | given)
    assert not found["violated"]
    assert found["epsilon_lower_bound"] > 0.5


def plant_batches_of_all_samples(patch):
    patch.setattr(
        "flower_ota.studies.audit.game.poisson_sample", lambda _, count, rate: np.ones(count, bool)
    )


def test_the_attack_catches_full_batches_in_the_slots_of_small_ones(monkeypatch):
    plant_batches_of_all_samples(monkeypatch)
    found = audited(2000, **BATCHES | PLD | {"batch_fraction": 0.05, "blocks": 6})
    assert "the attack proves a larger ε than is claimed" in found["findings"]


def plant_charging_for_the_combiner(patch):
    patch.setattr(Setup, "overhears", False)


def plant_charging_the_mean_over_slices(patch):
    honest = Link.exposure

    def averaged(link, arrivals, *rest):
        share = np.mean(arrivals != 0, axis=-3, keepdims=True)
        return honest(link, arrivals * np.sqrt(share), *rest)

    patch.setattr(Link, "exposure", averaged)


def plant_scaling_to_the_ellipsoid(patch):
    honest = transmitter.modulate

    def encode(parts, devices, tx):
        x = honest(parts, devices, replace(tx, radius=np.full_like(tx.radius, np.inf)))
        power = np.sum(x**2, axis=(-3, -1), keepdims=True) / (1000 * tx.entries.size)
        return x / np.sqrt(np.maximum(power, 1))

    patch.setattr(transmitter, "modulate", encode)


def plant_a_pilot_of_the_unclipped_norm(patch):
    honest = transmitter.modulate

    def encode(parts, devices, tx):
        loud = honest(parts.copy(), devices, replace(tx, clip=None))
        return np.concatenate([honest(parts, devices, tx)[..., :-1], loud[..., -1:]], axis=-1)

    patch.setattr(transmitter, "modulate", encode)


def plant_a_norm_without_one_tensor(patch):
    patch.setattr(Dense, "squared_norms", lambda term: (0 * term.grads[:, 0], None))


@pytest.mark.parametrize(
    ("plant", "given"),
    [
        (plant_batches_of_all_samples, BATCHES | {"batch_fraction": 0.05, "blocks": 6}),
        (plant_charging_for_the_combiner, ARRAY | {"devices": 6}),
        (
            plant_charging_the_mean_over_slices,
            SLICES | {"truncation": 1.0, "devices": 1, "subcarriers": 8},
        ),
        (
            plant_scaling_to_the_ellipsoid,
            SLICES | {"gradient_bound": 0.01, "subcarriers": 8, "trace": True},
        ),
        (plant_a_pilot_of_the_unclipped_norm, {"unit": "device", "gradient_bound": "pilot"}),
        (plant_a_norm_without_one_tensor, {}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_attack_catches_the_faults_of_each_option(
    plant, given, monkeypatch, tmp_path, open_gate
):
    if "trace" in given:  # one subcarrier in a deep fade
        np.save(tmp_path / "fade.npy", np.broadcast_to([0.002, *[1.0] * 7], (1, 3, 1, 8)))
        given = given | {"trace": tmp_path / "fade.npy"}
    assert not audited(2000, **given)["violated"]
    plant(monkeypatch)
    assert WORST in audited(2000, **given)["findings"]


def test_ignoring_the_channel_error_for_artificial_noise_is_found(monkeypatch, open_gate):
    monkeypatch.setattr(Formula, "cover", lambda formula, artificial: np.asarray(artificial))
    assert audited(500, csi_error=0.4, power="artificial-noise", blocks=1)["violated"]


MASKED = ARRAY | {"masks": "auto"}
OVERHEARD = {"eavesdropper_antennas": 3, "antennas": 2, "observer": "combiner"}


@pytest.mark.parametrize(
    "given", [{}, {"colluders": 1, "devices": 6, "antennas": 2}, OVERHEARD], ids=str
)
def test_the_attacker_comes_close_with_masks(given):
    found = audited(8000, **MASKED | given)
    assert not found["violated"]
    assert found["epsilon_lower_bound"] > 0.85 * found["epsilon_claimed"]


def plant_masks_that_are_not_sent(patch):
    honest = Masks.draw
    patch.setattr(Masks, "draw", lambda *given: 0 * honest(*given))


def plant_the_cover_of_colluders(patch):
    honest = Radio.link
    patch.setattr(Radio, "link", lambda *given: replace(honest(*given), colluders=0))


def plant_an_estimate_taken_as_true(patch):
    patch.setattr(Observer, "margin", lambda *given: 0.0)


def plant_a_deaf_eavesdropper(patch):
    honest = Setup.beam

    def beam(*given):
        found = honest(*given)
        return replace(found, observed=found.observed[..., :1])

    patch.setattr(Setup, "beam", beam)


@pytest.mark.parametrize(
    ("plant", "given"),
    [
        (plant_masks_that_are_not_sent, MASKED),
        (plant_the_cover_of_colluders, MASKED | {"colluders": 2, "devices": 4}),
        (plant_the_cover_of_colluders, {"power": "artificial-noise", "colluders": 2, "blocks": 1}),
        (plant_a_deaf_eavesdropper, ARRAY | OVERHEARD),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_attack_catches_cover_that_is_not_there(plant, given, monkeypatch, open_gate):
    assert not audited(2000, **given)["violated"]
    plant(monkeypatch)
    assert {WORST, MEASURED} <= set(audited(2000, **given)["findings"])


def test_charging_for_the_estimate_as_if_it_were_true_is_found(monkeypatch, open_gate):
    given = {"training_symbols": 10, "blocks": 2}
    assert not audited(500, **given)["violated"]
    plant_an_estimate_taken_as_true(monkeypatch)
    findings = set(audited(500, **given)["findings"])
    assert {MEASURED, "the signals sent cost more than the ledger recorded"} <= findings


def test_unlucky_estimates_within_the_tail_are_no_violation():
    found = audited(2000, delta=0.9, training_symbols=1, blocks=1)
    assert not found["violated"]
