"""3GPP's models, against the formulas of TR 38.901."""

import json
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

import flower_ota
from flower_ota.errors import InputError
from flower_ota.power.parts import Radio
from flower_ota.randomness import Randomness, SeededTrials
from flower_ota.settings import parse_method
from tests.support import ROOT, cli_json

needs_sionna = pytest.mark.skipif(not find_spec("sionna"), reason="needs the sionna extra")


def draw(randomness, rows, devices, **given):
    method = parse_method(given)
    blocks = np.arange(rows)[:, None] + np.zeros(devices, int)
    return Radio.of(method).fading.draw(randomness, blocks, method.antennas, method.subcarriers)


def channel(randomness, rounds, devices, **given):
    return Radio.of(parse_method(given)).channel(randomness, rounds, devices)


def forget():
    from flower_ota.channels import tr38901

    for cached in (tr38901._kept_trial, tr38901._cell_gains, tr38901._model):
        cached.cache_clear()


@needs_sionna
@pytest.mark.parametrize("name", [*(f"{m}dl-{p}" for m in "tc" for p in "abcde"), "umi", "uma"])
def test_the_fading_has_unit_power(name):
    g = draw(Randomness(0), 60, 32, fading=name, antennas=2, subcarriers=3)
    assert g.shape == (60, 32, 2, 3)
    assert np.mean(abs(g) ** 2) == pytest.approx(1, abs=0.1)


@needs_sionna
@pytest.mark.parametrize(("name", "spread", "spacing"), [("tdl-a", 100, 60), ("cdl-c", 400, 15)])
def test_neighbouring_subcarriers_differ_as_the_delay_spread_says(name, spread, spacing):
    given = {"delay_spread_ns": spread, "subcarrier_spacing_khz": spacing, "subcarriers": 2}
    near, far = draw(Randomness(1), 100, 32, fading=name, **given).reshape(-1, 2).T
    correlation = abs(np.vdot(near, far)) / np.linalg.norm(near) / np.linalg.norm(far)
    # For any profile, |R(Δf)|² = 1 − (2π·Δf·spread)² to second order.
    measured = np.sqrt(1 - correlation**2) / (2 * np.pi * spacing * 1e3)
    assert measured == pytest.approx(spread * 1e-9, rel=0.1)


@needs_sionna
def test_blocks_and_devices_are_new_and_rayleigh_across_calls_of_sionna():
    g = draw(Randomness(2), 64, 32, fading="tdl-b", antennas=16)[..., 0]
    assert len(np.unique(g[..., 0])) == 64 * 32
    for a, b in [(g[1:], g[:-1]), (g[32:], g[:32]), (g[:, 16:], g[:, :16])]:
        assert abs(np.mean(a * b.conj())) < 0.06
    assert np.mean(abs(g) ** 2 < 0.1) == pytest.approx(1 - np.exp(-0.1), abs=0.01)


def umi_loss(ground, ghz):
    d = np.hypot(ground, 10 - 1.5)
    los = 32.4 + 21 * np.log10(d) + 20 * np.log10(ghz)
    return los, 22.4 + 35.3 * np.log10(d) + 21.3 * np.log10(ghz)


def uma_loss(ground, ghz):
    d = np.hypot(ground, 25 - 1.5)
    los = 28 + 22 * np.log10(d) + 20 * np.log10(ghz)
    return los, 13.54 + 39.08 * np.log10(d) + 20 * np.log10(ghz)


@needs_sionna
@pytest.mark.parametrize(
    ("name", "loss", "decay", "sigma", "ghz", "metres"),
    [("umi", umi_loss, 36, 7.82, 3.5, 180), ("uma", uma_loss, 63, 6, 28, 50)],
)
def test_a_cell_has_the_standard_s_loss_relative_to_the_reference(
    name, loss, decay, sigma, ghz, metres
):
    drawn = channel(Randomness(3), 1, 320, fading=name, distances=metres, carrier_ghz=ghz)
    gains_db = 20 * np.log10(drawn.typical)
    sight = 18 / metres + np.exp(-metres / decay) * (1 - 18 / metres)
    los, nlos = loss(100, ghz)[1] - np.array(loss(metres, ghz))
    variance = sight * 4**2 + (1 - sight) * sigma**2 + sight * (1 - sight) * (los - nlos) ** 2
    assert gains_db.mean() == pytest.approx(sight * los + (1 - sight) * nlos, abs=1.5)
    assert gains_db.std() == pytest.approx(np.sqrt(variance), rel=0.12)


@needs_sionna
def test_tdl_takes_the_ordinary_path_loss():
    drawn = channel(Randomness(0), 1, 2, fading="tdl-a", distances=[100, 400])
    assert drawn.typical == pytest.approx([1, 1 / 8])


@needs_sionna
@pytest.mark.parametrize("name", ["cdl-b", "umi"])
def test_a_trial_is_the_run_with_its_seed_whatever_torch_s_state(name):
    import torch

    given = {"fading": name, "cell_radius": 200, "antennas": 2}
    batch = channel(SeededTrials([5, 4, 5]), 3, 4, **given).true
    assert np.array_equal(batch[0], batch[2])
    assert not np.allclose(batch[0], batch[1])
    forget()
    torch.set_default_dtype(torch.float64)
    try:
        restarted = channel(Randomness(None, public_seed=4), 3, 4, **given).true
    finally:
        torch.set_default_dtype(torch.float32)
        forget()
    assert restarted == pytest.approx(batch[1], rel=1e-3)


@needs_sionna
def test_equal_trials_are_drawn_once():
    fading, drops = Radio.of(parse_method({"fading": "tdl-a"})).fading, []
    fading.each_drop(SeededTrials([1, 2] * 50), 3, lambda drop: drops.append(drop) or np.ones(3))
    assert len(drops) == 2


GLOBALS = """
import json, logging, random, numpy, torch
from tests.radio.test_tr38901 import Randomness, channel
def state():
    generators = torch.get_rng_state().tolist(), numpy.random.get_state(), random.getstate()
    log = logging.root.level, logging.root.handlers
    return repr([generators, log, torch.get_default_dtype(), torch.get_num_threads()])
before = state()
for name in ("tdl-d", "cdl-d", "uma"):
    channel(Randomness(0), 2, 2, fading=name)
print(json.dumps(state() == before))
"""


@needs_sionna
@pytest.mark.slow
def test_importing_and_drawing_leave_the_process_as_it_was():
    done = subprocess.run([sys.executable, "-c", GLOBALS], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)


@needs_sionna
def test_the_default_snr_trains_in_a_cell():
    summary = flower_ota.run(fading="umi", seed=0, blocks=20).summary
    assert summary["metrics"]["optimality_gap"] < 0.5
    assert summary["epsilon_spent"] <= 5


@needs_sionna
def test_plan_and_audit_take_a_cell(cli):
    flags = ["--fading", "umi", "--antennas", 2, "--subcarriers", 2, "--devices", 3, "--blocks", 2]
    assert len(cli_json(cli, "plan", *flags, "--trials", 3)["schedule"]) == 2
    found = cli_json(cli, "audit", *flags, "--trials", 2000, "--seed", 0)
    assert 1 < found["epsilon_lower_bound"] < 5


def test_a_missing_extra_is_named_before_any_work(cli, monkeypatch, tmp_path):
    monkeypatch.delitem(sys.modules, "flower_ota.channels.tr38901", raising=False)
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    status, _, err = cli("run", "--fading", "umi", "--out", "run")
    assert status == 2
    assert "flower-ota[sionna]" in err
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("fading", "given"),
    [
        ("uma", {"distances": [5, 50]}),
        ("uma", {"cell-radius": 9000}),
        ("tdl-a", {"trace": "gains.csv"}),
        ("tdl-a", {"predictor": "paper"}),
    ],
)
def test_what_a_model_cannot_do_is_refused(fading, given):
    with pytest.raises(InputError, match=next(iter(given))):
        parse_method({"fading": fading, **given})
