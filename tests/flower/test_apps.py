"""The example apps, and the same run on every engine."""

import importlib
import json
import os
import re
import shlex
import signal
import subprocess

import psutil
import pytest

from flower_ota import run_in_process
from flower_ota.flower.runner import run
from flower_ota.settings import parse_settings
from tests.flower_processes import flwr_cli_environment, supernode_pid
from tests.support import ROOT, cli_json, saved_model


def run_pair(name, nodes, capsys):
    server, client = (
        importlib.import_module(f"{side}.{name}").app for side in ("strategies", "clients")
    )
    run_in_process(server, client, num_nodes=nodes, run_config={"seed": 0})
    return dict(line.split(": ") for line in capsys.readouterr().out.splitlines())


@pytest.mark.parametrize(
    ("name", "epsilon", "error"),
    [
        ("paper_noma", 20, 0.02),
        ("paper_oma", 20, 0.05),
        ("drop_in", 50, 0.3),
        ("legacy_drop_in", 50, 0.3),
    ],
)
def test_each_pair_learns_within_its_budget(name, epsilon, error, capsys):
    printed = run_pair(name, 10, capsys)
    assert 0 < float(printed["ε spent"]) <= epsilon
    assert json.loads(printed["weights"]) == pytest.approx(
        [0, 1, 0, 0, 3, 0, 0, 0, 0, 0], abs=error
    )


@pytest.mark.slow
def test_the_lora_pair_learns_within_its_budget(capsys):
    pytest.importorskip("peft")
    printed = run_pair("lora", 4, capsys)
    before, after = map(float, printed["accuracy"].split(" to "))
    assert 0 < float(printed["ε spent"]) <= 8
    assert before < 0.7 < 0.9 < after


@pytest.mark.runtime
def test_the_readmes_flwr_run_gives_the_in_process_model(cli, tmp_path):
    lines = re.findall(r"^flwr run \..*$", (ROOT / "README.md").read_text(), re.M)
    command = shlex.split(lines[-1])  # the one before is for Flower's own quickstart
    command += ["--run-config", f"seed=5 blocks=3 out='{tmp_path / 'flwr'}'"]
    with flwr_cli_environment() as environment:
        done = subprocess.run(
            command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=400
        )
    assert (tmp_path / "flwr/summary.json").exists(), done.stdout + done.stderr
    assert len(cli_json(cli, "run", "--seed", 5, "--blocks", 3, "--out", "here")["devices"]) == 10
    assert saved_model("flwr") == pytest.approx(saved_model("here"), rel=1e-9)


@pytest.mark.runtime
@pytest.mark.parametrize("engine", ["simulation", "deployment"])
def test_one_seed_gives_one_model_on_every_engine(engine, cli):
    flags = [
        "run",
        "--seed",
        3,
        "--devices",
        2,
        "--blocks",
        4,
        "--access",
        "oma",
        "--snr-db",
        "9,30",
    ]
    before = set(psutil.Process().children(recursive=True))
    there = cli_json(cli, *flags, "--engine", engine, "--out", "there")
    assert set(psutil.Process().children(recursive=True)) <= before
    here = cli_json(cli, *flags, "--out", "here")
    assert saved_model("there") == pytest.approx(saved_model("here"), rel=1e-9)
    assert there["spent"] == pytest.approx(here["spent"])


@pytest.mark.runtime
def test_a_run_outlives_a_killed_supernode():
    def kill(line):
        if line["round"] == 1:
            os.kill(supernode_pid(1), signal.SIGKILL)

    given = {"engine": "deployment", "devices": 2, "blocks": 3, "seed": 0, "round_timeout": 90}
    summary = run(parse_settings(given), on_round=kill)
    assert (summary["rounds"], summary["received"] < 6, summary["failures"] > 0) == (3, True, True)
    assert all(0 < device["spent"] <= device["budget"] for device in summary["devices"])


TALKATIVE = """
import sys, warnings
import torch
import flower_ota

class Talkative:
    def __len__(self):
        return 20

    def __getitem__(self, row):
        print("secret"), print("secret", file=sys.stderr), warnings.warn("secret")
        return torch.ones(1), row % 2

def task():
    return flower_ota.Task(lambda: torch.nn.Linear(1, 2), Talkative(), torch.nn.CrossEntropyLoss())
"""


@pytest.mark.runtime
@pytest.mark.filterwarnings("ignore:secret")
@pytest.mark.parametrize("engine", ["simulation", "deployment"])
def test_nothing_that_a_device_prints_reaches_the_runs_folder(engine, cli, tmp_path):
    (tmp_path / f"talks_in_{engine}.py").write_text(TALKATIVE)
    flags = f"--task talks_in_{engine}:task --engine {engine} --devices 1 --rounds 1 --out run"
    cli_json(cli, "run", *flags.split())
    assert "Round 1/1" in (tmp_path / "run/flower.log").read_text("utf-8")
    assert not [path for path in (tmp_path / "run").iterdir() if b"secret" in path.read_bytes()]
