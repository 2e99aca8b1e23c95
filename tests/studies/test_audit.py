import numpy as np
import pytest

from flower_ota.device import clipping
from flower_ota.privacy.estimator import attack
from flower_ota.privacy.ledger import Ledger
from flower_ota.radio.air import analog_uplink, encode
from flower_ota.randomness import Randomness, Stream
from flower_ota.settings import parse_settings
from flower_ota.studies.audit.run import audit
from tests.support import cli_json

SMALL = {"epsilon": 2, "delta": 0.01, "devices": 3, "blocks": 6, "seed": 0}


def audited(trials=6000, **given):
    return audit(parse_settings(SMALL | given), trials=trials)


def greedy(outlook):
    return np.inf


def half_the_noise(sent, noise):
    return analog_uplink(sent, noise / 2)


def test_an_honest_run_audits_close_to_its_claim(cli):
    found = cli_json(cli, "audit", "--epsilon", 1, "--delta", 0.01, "--seed", 0)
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
    patch.setattr("flower_ota.round.parts.analog_uplink", half_the_noise)


def plant_skipped_clip(patch):
    honest = clipping.clipped_gradient_sum
    patch.setattr(clipping, "clipped_gradient_sum", lambda *given: honest(*given[:3], 1e9))
    patch.setattr(
        "flower_ota.round.edge.encode",
        lambda signal, radius, **rest: encode(signal, radius=radius * 3, **rest),
    )


def plant_missed_charge(patch):
    honest = Ledger.charge

    def charge(ledger, request):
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
def test_the_attack_itself_catches_planted_faults(plant, given, monkeypatch):
    plant(monkeypatch)
    found = audited(20_000, **given)
    assert found["violated"]
    assert found["epsilon_lower_bound"] > found["epsilon_claimed"]


def test_one_missed_charge_in_many_is_found_in_the_books(monkeypatch):
    honest = Ledger.charge

    def charge(ledger, request):
        honest(ledger, request * (ledger.charges != 0))
        return request

    monkeypatch.setattr(Ledger, "charge", charge)
    assert audited(200, blocks=40)["findings"] == [
        "the signals sent cost more than the ledger recorded"
    ]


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
