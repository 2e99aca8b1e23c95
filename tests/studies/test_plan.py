import numpy as np
import pytest
from scipy import stats

from flower_ota import privacy_budget
from flower_ota.settings import parse_settings
from flower_ota.studies.plan import plan
from flower_ota.studies.trials import run_trials
from tests.support import cli_json

FIXED = {"gradient_bound": 0.5, "clip": 2, "snr_db": 20}


def test_the_chance_of_free_privacy_matches_the_gamma_distribution():
    # Under Rayleigh fading the least of 10 power gains is exponential with mean 1/10.
    given = FIXED | {"fading": "rayleigh", "epsilon": 1.7}
    found = plan(parse_settings(given), trials=4000)
    unit = 2 * 2**2 * (100 * 10) / (1000 * 0.5) ** 2 / 10
    expected = stats.gamma(30).cdf(privacy_budget(1.7, 1e-5) / unit)
    assert 0.2 < expected < 0.8
    assert found["free_probability"] == pytest.approx(expected, abs=0.025)


@pytest.mark.parametrize("access", ["noma", "oma"])
def test_the_thresholds_give_the_chances_that_they_name(access):
    given = FIXED | {"access": access}
    found = plan(parse_settings(given))
    for key, setting in (("free_from_epsilon", "epsilon"), ("free_below_snr_db", "snr_db")):
        for chance, value in found[key].items():
            again = plan(parse_settings(given | {setting: value}))
            assert again["free_probability"] == pytest.approx(float(chance), abs=0.002)


def test_the_plan_is_what_a_run_then_does(cli, tmp_path):
    flags = ["--fading", "none", "--gradient-bound", 0.5, "--blocks", 5]
    found, summary = cli_json(cli, "plan", *flags), cli_json(cli, "run", *flags, "--out", "a")
    from flower_ota.storage.folder import read_metrics

    for planned, line in zip(found["schedule"], read_metrics(tmp_path / "a")[1:], strict=True):
        for key in ("spend", "noise_std", "power_fraction"):
            assert planned[key] == pytest.approx(line[key])
    assert found["energy"] == pytest.approx(summary["energy"])


@pytest.mark.parametrize("snr_db", [0, 20, 30, 40])
def test_no_run_that_estimates_g_is_free_more_often_than_the_plan_allows(snr_db):
    settings = parse_settings({"snr_db": snr_db})
    free = np.mean(run_trials(settings, range(50))["privacy_was_free"])
    assert free <= plan(settings, trials=200)["free_probability_at_most"]


@pytest.mark.parametrize(
    "flags",
    [
        "--power ideal",
        "--power full --truncation auto",
        "--power artificial-noise --csi-error 0.1",
        "--epsilon inf",
        "--sigma 2 --fraction-train 0.5",
        "--epsilon 1,2 --snr-db 0,9 --devices 2 --cell-radius 500",
        "--task cifar10 --model cnn --partition dirichlet",
        "--task own:task --samples 100 --parameters 50",
        "--truncation 99",
    ],
)
def test_every_option_prints(flags, cli):
    status, out, _ = cli("plan", "--trials", 20, *flags.split())
    assert (status, "Privacy free" in out, "nan" in out) == (0, True, False)


def test_it_warns_of_swamping_and_asks_for_sizes(cli):
    assert "swamp" in cli_json(cli, "plan", "--task", "mnist", "--unit", "device")["warning"]
    status, _, err = cli("plan", "--task", "own:task")
    assert (status, "--samples" in err) == (2, True)
