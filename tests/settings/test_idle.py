"""A setting gets a warning if it changes nothing, and only then."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import flower_ota
from flower_ota import FedOTA, InputError
from flower_ota.settings import flag, parse_settings
from flower_ota.settings.declaration import FIELDS
from flower_ota.settings.idle import idle_settings, needs_of
from tests.support import start, weights_client

GAINS = np.random.default_rng(0).rayleigh(0.7, (20, 3))
CHANGES = {
    "epsilon": 0.1, "delta": 0.01, "initial_clip": 5, "accountant": "paper", "budget_share": 0.01,
    "colluders": 1, "eavesdropper_antennas": 3, "eavesdropper_db": 9, "snr_db": -9,
    "fading": "rayleigh", "kappa": 1, "rho": 0.9, "speed_kmh": 5, "trace": GAINS,
    "trace_unit": "power", "distances": 900, "cell_radius": 900, "reference_distance": 20,
    "path_loss_exponent": 4, "shadowing_db": 8, "csi_error": 0.2, "training_symbols": 1,
    "phase_error_deg": 40, "antennas": 3, "observer": "combiner",
    "beamformer": lambda h: h[..., 0, :], "subcarriers": 3, "delay_profile": (1, 1),
    "subcarrier_spacing_khz": 900, "delay_spread_ns": 900, "carrier_ghz": 28,
    "predictor": "oracle", "mu_over_l": 0.5, "gradient_bound": 0.01, "inversion": "phase",
    "surface_elements": 4, "surface_db": -3,
    "power_limit": "run", "masks": 9, "truncation": 0.9, "sampling": "least-spent",
    "regularizer_at": "device", "alpha": 0.05, "local_epochs": 3, "local_learning_rate": 0.01,
}  # fmt: skip
NOT_IN_THE_RESULT = {"trace_select", "trace_axes", "wait_timeout", "data_dir", "accelerator"}
# These act only while the budget holds the power down, or while some gains are weaker than others.
DEPENDS_ON_THE_NUMBERS = {
    "predictor",
    "mu_over_l",
    "budget_share",
    "truncation",
    "inversion",
    "power_limit",
}
BASES = [
    {},
    {"power": "ideal"},
    {"access": "digital"},
    {"access": "oma", "antennas": 2, "power": "static", "regularization": 0},
    {"antennas": 2, "subcarriers": 2, "sigma": 1, "distances": (50, 100, 200)},
    {"eavesdropper_antennas": 1, "fraction_train": 0.7, "speed_kmh": 9, "clip": "auto"},
    {"trace": GAINS, "unit": "device", "partition": "dirichlet", "snr_db": 0},
    {"fading": "none", "snr_db": 5, "surface_elements": 2},
    {"fading": "tdl-a", "subcarriers": 2},
    {"fading": "umi"},
]


def outcome(**given):
    result = flower_ota.run(devices=3, rounds=4, seed=0, quiet=True, **given)
    planned = () if given.get("power") != "ideal" else ("power", "power_fraction", "energy")
    rounds = [
        {k: x for k, x in row.items() if k.rstrip("s") not in planned} for row in result.history
    ]
    return rounds, result.summary["warning"] or ""


def test_every_setting_with_a_condition_is_tried():
    assert {name for name in FIELDS if needs_of(name)} == CHANGES.keys() | NOT_IN_THE_RESULT


@pytest.mark.slow
@pytest.mark.parametrize("base", BASES, ids=lambda base: ",".join(base))
def test_a_warning_comes_exactly_when_nothing_changes(base):
    if base.get("fading") in ("tdl-a", "umi"):
        pytest.importorskip("sionna")
    plain, _ = outcome(**base)
    wrong = []
    for name in CHANGES.keys() - base.keys():
        try:
            found, warning = outcome(**base, **{name: CHANGES[name]})
        except InputError:
            continue
        is_warned = f"{flag(name)} has no effect" in warning
        if is_warned != (found == plain) and (is_warned or name not in DEPENDS_ON_THE_NUMBERS):
            wrong.append((name, found == plain))
    assert not wrong


@pytest.mark.parametrize("preset", [None, "paper", "paper-offline", "accurate"])
@pytest.mark.parametrize("given", [{}, {"power": "ideal"}, {"access": "digital"}], ids=str)
def test_defaults_and_presets_are_not_idle(preset, given):
    assert idle_settings(parse_settings(given | {"preset": preset})) == {}


def test_every_entry_point_warns():
    given, words = {"path_loss_exponent": 4, "quiet": True}, "path-loss-exponent has no effect"
    assert words in flower_ota.plan(trials=3, **given).summary["warning"]
    assert words in repr(flower_ota.sweep(trials=1, rounds=2, **given))
    assert words in repr(flower_ota.audit(trials=100, rounds=1, seed=0, **given))
    strategy = FedOTA(unit="device", path_loss_exponent=4)
    start(strategy, weights_client(lambda arrays, *_: arrays), 2, {"w": np.zeros(2)}, 1)
    assert words in strategy.outcome["warning"]


def test_a_sweep_is_silent_on_a_setting_that_acts_at_some_point():
    found = flower_ota.sweep(vary={"power": ["ideal", "static"]}, epsilon=3, trials=1, quiet=True)
    assert found.summary["warning"] is None


def test_a_task_may_deal_its_data_out_by_itself():
    parts = [TensorDataset(torch.ones(900, 1), torch.ones(900, 1))] * 3
    task = flower_ota.Task(lambda: nn.Linear(1, 1), parts, nn.MSELoss())
    given = {"partition": "by-label", "data_dir": "somewhere"}
    warning = outcome(task=task, **given)[1]
    assert "partition has no effect" in warning
    assert "data-dir has no effect" in warning
    assert not outcome(task=lambda settings: task, **given)[1]
