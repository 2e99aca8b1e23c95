"""`gradient-bound = auto`: against fixed bounds, in other units, and across a restart."""

import json

import numpy as np
import pytest

import flower_ota
from flower_ota.learning.auto_bound import LEAST
from flower_ota.settings import parse_settings
from flower_ota.studies.trials import run_trials
from tests.round.support import from_array, plain_uplink, rounds_of


def gap(trials=20, **given):
    return run_trials(parse_settings(given), range(trials))["optimality_gap"].mean()


@pytest.mark.parametrize(
    "given",
    [
        {"snr_db": -10},
        {"snr_db": 0, "access": "oma"},
        {"snr_db": 0, "access": "oma", "blocks": 200},
        {"snr_db": -5, "fading": "rayleigh", "subcarriers": 2},
    ],
    ids=str,
)
def test_at_low_snr_it_keeps_up_with_the_best_fixed_bound(given):
    best = min(gap(gradient_bound=bound, **given) for bound in (0.1, 0.3, 1))
    assert gap(**given) < 3 * best < gap(gradient_bound="pilot", **given)


def test_where_privacy_binds_it_changes_nothing():
    assert gap(snr_db=50) == pytest.approx(gap(snr_db=50, gradient_bound="pilot"), rel=1e-6)


@pytest.mark.parametrize("subcarriers", [1, 4, 10])
def test_pilots_take_at_most_a_tenth_of_the_budget(subcarriers):
    def noise(rule):
        given = {"subcarriers": subcarriers, "gradient_bound": rule, "snr_db": 90}
        return rounds_of(given, dimension=10).charge(0).plan.transmit_parameters("sample").noise_std

    assert 0.9 <= (noise("clip") / noise("auto")) ** 2 < 1


@pytest.mark.parametrize("norm", [0.003, 0.3])
def test_on_a_quiet_link_it_settles_a_little_above_the_norm(norm):
    run = rounds_of({"power": "full", "snr_db": 40}, sizes=[100] * 3, dimension=50, rounds=15)
    signals = np.tile(100 * norm * np.eye(50)[0], (3, 1))
    for index in range(15):
        run.open(index).finish(np.zeros(50), from_array(signals))
    assert norm < run.server.bounds[0] < 2.5 * norm


@pytest.mark.parametrize("size", [0, 1e9])
def test_whatever_is_received_it_stays_in_its_range(size):
    run = rounds_of({"snr_db": -5, "truncation": 0.9}, rounds=40, shape=(5,))
    for index in range(40):
        run.open(index).finish(np.zeros((5, 4)), from_array(np.full((3, 4), size)))
        assert (run.server.bounds >= LEAST).all()
        assert (run.server.bounds <= run.server.bound_range[1]).all()


RADIOS = [
    {},
    {"access": "oma"},
    {"access": "digital"},
    {"unit": "device", "blocks": 6},
    {"antennas": 2, "truncation": "auto"},
    {"subcarriers": 2, "model_blocks": 2},
    {"keep_fraction": 0.5, "fraction_train": 0.7},
    {"csi_error": 0.2, "sigma": 10},
    {"power": "artificial-noise"},
    {"inversion": "partial"},
    {"inversion": "phase"},
    {"power_limit": "run"},
    {"neighbours": "add-remove", "batch_fraction": 0.2, "epsilon": [1, 3, 8]},
]


@pytest.mark.parametrize("given", RADIOS, ids=str)
def test_moving_a_gain_into_snr_db_changes_nothing(given, tmp_path):
    given = {"devices": 3, "blocks": 18, "seed": 0, "quiet": True} | given
    shape = (18, 3, given.get("antennas", 1), given.get("subcarriers", 1), 2)
    fading = np.random.default_rng(0).normal(size=shape).view(complex)[..., 0]
    fading[4, 1] /= 300  # a fade so deep that the block is better left silent

    def result(loss_db, **link):
        np.save(tmp_path / "h.npy", fading * 10 ** (-loss_db[:, None, None] / 20))
        summary = flower_ota.run(**given, **link, trace=tmp_path / "h.npy").summary
        return summary["metrics"]["optimality_gap"], summary["spent"], summary["channel_uses"]

    none, uneven = np.zeros(3), np.array([100, 60, 80])
    plain = result(none, snr_db=-5)
    assert result(uneven, snr_db=uneven - 5) == pytest.approx(plain, rel=1e-5)
    far = {"distances": [100] * 3, "reference_distance": 1, "snr_db": 55}
    assert result(none, **far) == pytest.approx(plain, rel=1e-5)


def stop_in_round_3(line):
    if line["round"] == 3:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    "given", [{}, {"keep_fraction": 0.4, "inversion": "partial", "power_limit": "run"}], ids=str
)
def test_a_resumed_run_ends_like_one_that_never_stopped(given, tmp_path):
    given = given | {"snr_db": -10, "blocks": 8, "seed": 0, "quiet": True}
    with pytest.raises(KeyboardInterrupt):
        flower_ota.run(**given, out=tmp_path, on_round=stop_in_round_3)
    resumed, whole = flower_ota.resume(tmp_path, quiet=True), flower_ota.run(**given)
    for key in ("metrics", "sent_energy", "spent"):
        assert resumed.summary[key] == whole.summary[key]


@pytest.mark.parametrize(
    "given", [{}, {"access": "oma", "sigma": 30}, {"antennas": 2, "subcarriers": 2}], ids=str
)
def test_the_sent_energy_is_what_the_uplink_gets(given):
    energies = []

    def meter(sent, noise):
        sent = list(sent)
        energies.extend(np.sum(abs(x) ** 2) for _, x in sent)
        return plain_uplink(sent, noise)

    summary = flower_ota.run(**given, seed=0, uplink=meter, quiet=True).summary
    assert summary["sent_energy"] == pytest.approx(sum(energies))


def test_a_run_without_a_seed_keeps_no_sent_energy_anywhere(tmp_path):
    result = flower_ota.run(blocks=2, out=tmp_path, quiet=True)
    with np.load(tmp_path / "checkpoint.npz") as stored:
        texts = [*stored, json.dumps(result.summary), json.dumps(result.lines), repr(result)]
    texts.append(flower_ota.report(tmp_path).html)
    assert not any("sent_energy" in text or "Sent energy" in text for text in texts)
    assert "planned," in repr(result)
