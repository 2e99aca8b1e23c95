"""Devices with budgets of their own, and when privacy counts as free."""

import json

import dp_accounting
import numpy as np
import pytest

import flower_ota
from tests.round.support import from_array, rounds_of

BATCHES = {"neighbours": "add-remove", "batch_fraction": 0.02, "gradient_bound": "clip"}


def played(given, rounds=100):
    run = rounds_of(BATCHES | {"snr_db": 60} | given, sizes=[1000] * 3, rounds=rounds)
    return run, [run.charge(index).plan for index in range(rounds)]


def noise_of(plans):
    return np.mean([plan.transmit_parameters("sample").noise_std for plan in plans])


@pytest.mark.parametrize("power", ["static", "adaptive"])
@pytest.mark.parametrize("access", ["noma", "oma"])
def test_with_mini_batches_a_larger_epsilon_lowers_the_noise_and_all_use_theirs(access, power):
    given = {"access": access, "power": power}
    (_, equal), (run, mixed) = (played(given | {"epsilon": e}) for e in (1, [1, 1, 8]))
    assert noise_of(mixed) < 0.9 * noise_of(equal)
    assert (run.ledger.spent > 0.9 * run.ledger.budget).all()
    assert run.ledger.epsilon_spent == pytest.approx(8, rel=0.05)


def test_a_small_epsilon_takes_nothing_from_another_device():
    given = {"access": "oma", "power": "static"}
    alone, beside = (played(given | {"epsilon": e})[1][0] for e in (8, [0.5, 8, 8]))
    assert beside.alignment[0, 1] == pytest.approx(alone.alignment[0, 1])


def test_each_devices_order_keeps_its_promise_by_a_peers_accounting():
    run, plans = played({"epsilon": [0.5, 2, 8], "power": "static"})
    amplitudes = (plans[0].alignment * plans[0].weights)[0]
    for amplitude, epsilon in zip(amplitudes, [0.5, 2, 8], strict=True):
        event = dp_accounting.GaussianDpEvent(1 / amplitude)
        theirs = dp_accounting.rdp.RdpAccountant(list(range(2, 65)))
        theirs.compose(dp_accounting.PoissonSampledDpEvent(0.02, event), 100)
        assert theirs.get_epsilon(1e-5) == pytest.approx(epsilon, rel=1e-6)
    assert len(set(run.ledger.order)) == 3


def test_a_ledger_keeps_each_devices_order_for_later_runs(tmp_path):
    path = tmp_path / "ledger.json"
    given = BATCHES | {"devices": 2, "epsilon": [1, 8], "ledger": path, "budget_share": 0.5}
    flower_ota.run(**given, blocks=4, seed=0, quiet=True)
    first = json.loads(path.read_text())
    summary = flower_ota.run(
        **given | {"batch_fraction": 0.5}, blocks=2, seed=1, quiet=True
    ).summary
    assert first["version"] == 3
    assert json.loads(path.read_text())["order"] == first["order"]
    assert [device["budget"] for device in summary["devices"]] == first["budget"]


def was_free(given, used_up=(), available=True):
    run = rounds_of({"snr_db": -10, "fading": "none", "gradient_bound": "clip"} | given)
    run.ledger.charge(np.isin(np.arange(3), used_up) * 1e9)
    for index in range(6):
        run.open(index, available).finish(np.zeros(4), from_array(np.zeros((3, 4))))
    return bool(run.totals.privacy_was_free)


@pytest.mark.parametrize(
    "given", [{}, {"access": "oma"}, {"fraction_train": 0.7}, {"subcarriers": 2}], ids=str
)
def test_privacy_is_not_free_while_a_device_sits_out_for_its_budget(given):
    assert was_free(given)
    assert not was_free(given, used_up=[0])
    assert was_free(given, used_up=[0], available=np.array([False, True, True]))


def test_privacy_is_free_within_the_runs_share_only():
    assert was_free({"power": "full"})
    assert not was_free({"power": "full", "budget_share": 1e-3})
