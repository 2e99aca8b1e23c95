import csv
import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import flower_ota
from flower_ota.errors import InputError
from flower_ota.storage.disk import lock
from flower_ota.studies import plots
from flower_ota.studies.sweep import run as sweeping
from flower_ota.studies.sweep.grid import make_grid, parse_vary
from flower_ota.studies.table import COLUMNS, Row, estimate
from flower_ota.studies.trials import run_trials
from tests.support import cli_json

SMALL = ("sweep", "--blocks", 3, "--trials", 4, "--out", "s")


@pytest.fixture
def no_plots(monkeypatch):
    monkeypatch.setattr(sweeping, "write_plots", lambda *_, **__: None)


def table(folder="s"):
    with open(Path(folder, "sweep.csv"), newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_grid_gives_a_table_and_plots(cli):
    vary = "--vary", "power=adaptive,ideal", "--vary", "snr_db=-10,20", "--vary", "epsilon=1,inf"
    status, out, err = cli(*SMALL, *vary)
    assert status == 0
    assert " ".join((out + err).split()).count("not covered by one ε") == 1
    rows = table()
    assert list(rows[0]) == [*COLUMNS, "epsilon"]
    assert {(row["x"], row["epsilon"]) for row in rows} == {
        (x, epsilon) for x in ("-10", "20") for epsilon in ("1", "inf")
    }
    metrics = {"optimality_gap", "epsilon_spent", "energy", "sent_energy", "privacy_was_free"}
    assert {row["metric"] for row in rows if row["power"] == "adaptive"} == metrics
    assert {row["metric"] for row in rows if row["power"] == "ideal"} == metrics - {
        "energy",
        "sent_energy",
    }
    assert all(0 <= float(r["low"]) <= float(r["mean"]) <= float(r["high"]) for r in rows)
    assert Path("s/sweep.png").read_bytes().startswith(b"\x89PNG")
    assert Path("s/sweep.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize("access", ["noma", "oma"])
@pytest.mark.parametrize(
    "options",
    [
        "",
        "--preset paper",
        "--preset paper-offline",
        "--fraction-train 0.5",
        "--fading rayleigh --truncation auto --snr-db 0",
        "--truncation 0.8",
        "--csi-error 0.2",
        "--cell-radius 300 --shadowing-db 6",
        "--power artificial-noise",
        "--sigma 5 --epsilon 1,2,3,4",
        "--inversion partial --power-limit run --snr-db=-5 --fading rayleigh",
    ],
)
def test_one_trial_is_the_flower_run_with_its_seed(cli, access, options):
    given = "--access", access, "--devices", 4, "--blocks", 12, "--seed", 7, *options.split()
    run = cli_json(cli, "run", *given)
    rows = cli_json(cli, "sweep", *given, "--trials", 1, "--out", "s")["rows"]
    assert len(rows) == 5
    for row in rows:
        assert row["mean"] == pytest.approx(float((run | run["metrics"])[row["metric"]]), rel=1e-8)
        assert row["low"] <= row["mean"] <= row["high"]


@pytest.mark.usefixtures("no_plots")
def test_seeds_count_up_from_the_given_one(cli):
    runs = [cli_json(cli, "run", "--blocks", 3, "--seed", seed) for seed in range(5, 9)]
    gap = cli_json(cli, *SMALL, "--seed", 5)["rows"][0]["mean"]
    assert gap == pytest.approx(np.mean([run["metrics"]["optimality_gap"] for run in runs]))


def test_defaults_follow_each_point():
    grid = make_grid({"epsilon": 3}, ["blocks=2,30", "preset=none,paper", "epsilon=7"], 1)
    assert [point.settings.clip for point in grid.points] == [30, 20, 3, 20]
    assert {point.settings.epsilon for point in grid.points} == {7}


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("devices=2..4,10", [2, 3, 4, 10]),
        ("rho=0..0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("delta=1e-6..1e-4:log3", [1e-6, 1e-5, 1e-4]),
        ("blocks=1..4:log9", [1, 2, 3, 4]),
        ("epsilon=[1, 2],[3,4], 5", ["[1, 2]", "[3, 4]", 5]),
        ("truncation=off,AUTO,0.5", ["off", "auto", 0.5]),
        ("noise-aware=true,false,none", ["true", "false", "none"]),
        ('trace=../a.csv,"b,c.csv",1..2', ["../a.csv", "b,c.csv", "1..2"]),
        ("power=static,my.module:policy", ["static", "my.module:policy"]),
    ],
)
def test_values_and_ranges(text, labels):
    assert list(parse_vary(text)[1]) == labels


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary epsilon", "NAME=VALUES"),
        ("--vary epsilom=1", "Did you mean 'epsilon'"),
        ("--vary epsilon=1,-1", "greater than 0"),
        ("--vary epsilon=1,,2", "empty"),
        ("--vary epsilon=1,1.0", "twice"),
        ("--vary epsilon=1 --vary epsilon=2", "twice"),
        ("--vary epsilon=5..1", "lower end first"),
        ("--vary epsilon=1..5:0", "step above 0"),
        ("--vary epsilon=0..5:log3", "above 0"),
        ("--vary epsilon=1..x", "write a range"),
        ("--vary epsilon=1..1e99:1e-99", "at most 10,000"),
        ("--vary epsilon=1..200 --vary clip=1..200", "40,000 points"),
        ("--vary access=noma,oma", "at access = oma"),
        ("--vary devices=10,20000", "cannot be shared"),
        ("--vary power=static,absent_module:policy", "absent_module"),
        ("--vary trace=none,absent.csv", "absent.csv"),
        ("--vary task=ridge,mnist --data-dir absent", "does not exist"),
        ("--vary engine=simulation", "no effect"),
        ("--trials 0", "trials must be"),
        ("--trials 1000001", "trials must be"),
        (f"--seed {2**63 - 1}", "Lower the seed"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, arguments, message):
    status, _, err = cli(*SMALL, *arguments.split())
    assert status == 2
    assert message in err
    assert not Path("s").exists()


def test_a_ledger_is_refused():
    with pytest.raises(InputError, match="ledger"):
        make_grid({"ledger": "shared.json"}, [], 1)


@pytest.mark.usefixtures("no_plots")
@pytest.mark.parametrize(("options", "batch"), [((), 2), (("--train-loss",), 1)])
def test_an_interrupted_sweep_goes_on_within_a_point(cli, monkeypatch, options, batch):
    monkeypatch.setattr(sweeping, "_BATCH_ROUNDS", 6)
    command, calls = (*SMALL, "--devices", 2, "--vary", "epsilon=1,5", *options), []
    cli_json(cli, *command, "--out", "whole")

    def interrupted_once(settings, seeds, *rest):
        calls.append(seeds)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return run_trials(settings, seeds, *rest)

    monkeypatch.setattr(sweeping, "run_trials", interrupted_once)
    status, _, err = cli(*command)
    assert status != 0
    assert "Repeat the command" in err
    assert cli_json(cli, *command)["reused_trials"] == 3 * batch
    assert len(calls) == 8 // batch + 1
    assert table() == table("whole")

    next(Path("s/trials").iterdir()).write_text('{"optimality_gap": [0.')
    assert cli_json(cli, *command)["reused_trials"] == 8 - batch
    assert table() == table("whole")


@pytest.mark.usefixtures("no_plots")
def test_nothing_of_another_sweep_is_overwritten(cli):
    command = *SMALL, "--vary", "epsilon=1,5"

    def refused(message, *arguments):
        before = contents(".")
        status, _, err = cli(*arguments)
        assert (status, contents(".")) == (2, before)
        assert message in err

    cli_json(cli, *command)
    refused("trials = 4, not 5", *command, "--trials", 5)
    refused("seed = 0, not 1", *command, "--seed", 1)
    refused("another grid", *SMALL, "--vary", "epsilon=1,6")
    refused("no sweep", *command, "--out", "s/trials")
    refused("is a file", *command, "--out", "s/sweep.csv")
    held = lock(Path("s/.lock"), Path("s"))
    refused("in use", *command)
    held.release()
    manifest = Path("s/sweep.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 2}))
    refused("Upgrade", *command)
    manifest.write_text("{")
    refused("not a flower-ota sweep file", *command)


@pytest.mark.usefixtures("no_plots")
def test_an_edited_policy_is_another_sweep(cli, monkeypatch):
    monkeypatch.syspath_prepend(".")
    policy = Path("swept_policy.py")
    policy.write_text("def half(o):\n    return o.remaining / 2\ndef wrong(o):\n    pass\n")
    assert cli(*SMALL, "--vary", "power=swept_policy:wrong")[0] == 2  # leaves the folder free
    command = *SMALL, "--vary", "power=static,swept_policy:half"
    assert cli_json(cli, *command)["rows"][-1]["power"] == "swept_policy:half"
    policy.write_text(policy.read_text().replace("/ 2", "/ 3"))
    assert "swept_policy has changed" in cli(*command)[2]


def test_text_stays_text(cli):
    names = ["=1+1.csv", r"$\nosuch{$.csv", "-[red].csv"]
    np.savetxt("gains.csv", np.full((3, 10), 0.5), delimiter=",")
    for name in names:
        shutil.copy("gains.csv", name)
    status, out, _ = cli(*SMALL, "--trials", 1, "--vary", f"trace={','.join(names)}")
    assert status == 0
    assert "-[red].csv" in out
    assert {row["x"] for row in table()} == {"'=1+1.csv", names[1], "'-[red].csv"}


def test_help_imports_nothing_heavy():
    code = (
        "import sys, flower_ota.cli.sweep, flower_ota.cli.reproduce\n"
        "assert not {'torch', 'flwr', 'matplotlib'} & set(sys.modules)\n"
        "import flower_ota.studies.figures.catalog\n"
        "assert not {'torch', 'flwr', 'matplotlib.pyplot'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_intervals_cover_the_mean_of_a_long_tail():
    samples = np.random.default_rng(0).lognormal(size=(2000, 100))
    _, low, high = np.array([estimate("optimality_gap", values) for values in samples]).T
    assert 0.92 < np.mean((low < math.exp(0.5)) & (math.exp(0.5) < high)) < 0.97


def test_intervals_of_other_kinds():
    signed = np.array([-1.0, 0.5, 2.0])
    assert estimate("own", signed)[1:] == pytest.approx(
        stats.ttest_1samp(signed, 0).confidence_interval()
    )
    assert estimate("privacy_was_free", np.array([1.0, 0, 0]))[1:] == pytest.approx(
        stats.binomtest(1, 3).proportion_ci(method="wilson")
    )
    assert estimate("test_error", np.array([0.1, 0.9]))[2] == 1
    assert estimate("energy", np.array([0.1])) == (0.1, 0.1, 0.1)
    assert estimate("energy", np.array([1, np.inf])) == (np.inf,) * 3
    assert all(0 < end < np.inf for end in estimate("energy", np.array([1, 1e200])))


def test_curves_differ_without_colour():
    powers = "adaptive", "static", "full", "artificial-noise", "ideal", "a:b", "a:c"
    rows = [
        Row(x, a, p, "gap", x, x, x) for x in (1, 10, 100) for a in ("noma", "oma") for p in powers
    ]
    (axes,) = plots.draw(rows, "epsilon").axes
    assert len({(line.get_marker(), line.get_linestyle()) for line in axes.lines}) == 14
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "log")


def test_a_trial_equals_its_run_when_one_device_sends_to_an_array():
    given = {"antennas": 4, "truncation": 1.2, "snr_db": 0, "seed": 1, "quiet": True}
    gap = flower_ota.run(**given).summary["metrics"]["optimality_gap"]
    assert flower_ota.sweep(trials=1, **given).rows[0]["mean"] == pytest.approx(gap, rel=1e-6)
