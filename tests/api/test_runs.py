import gc
import logging
import os
import random
import signal
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import torch

import flower_ota
from flower_ota import InputError
from tests.api.tasks import SMALL, share, tiny
from tests.support import cli_json


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_run_is_the_command_and_keywords_override_the_file(cli):
    Path("s.toml").write_text("epsilon = 9\nblocks = 4\n")
    lines = []
    result = flower_ota.run("s.toml", epsilon=np.float32(2), seed=1, on_round=lines.append)
    assert result.summary == cli_json(cli, "run", "--epsilon", 2, "--blocks", 4, "--seed", 1)
    assert lines == result.lines
    assert [row["round"] for row in result.history] == [0, 1, 2, 3, 4]
    assert result.history[-1]["optimality_gap"] == result.summary["metrics"]["optimality_gap"]
    assert os.listdir() == ["s.toml"]


def test_the_model_is_the_one_that_was_scored_and_each_task_is_its_own():
    for flip in (False, True):  # as when a cell is edited and run again
        task = tiny(flip)
        result = flower_ota.run(task=task, epsilon=50, **SMALL)
        inputs, labels = task.test_data.tensors
        error = (result.model(inputs).argmax(1) != labels).float().mean().item()
        assert error == pytest.approx(result.summary["metrics"]["test_error"])
        assert error < 0.2


def test_a_model_that_is_built_once_is_left_as_it_was():
    net = torch.nn.Linear(2, 2)
    before, task = net.weight.detach().clone(), tiny(model_fn=lambda: net)
    study = flower_ota.sweep(task=task, vary={"data_seed": [1, 0]}, trials=1, **SMALL)
    result = flower_ota.run(task=task, **SMALL)
    losses = [row["mean"] for row in study.rows if row["metric"] == "test_loss"]
    assert losses[1] == pytest.approx(result.summary["metrics"]["test_loss"])
    assert torch.equal(net.weight, before)
    assert not torch.equal(result.model.weight, before)


def test_a_metric_does_not_hide_a_column_of_the_radio():
    result = flower_ota.run(task=tiny(evaluate_fn=lambda model: {"energy": -1}), **SMALL)
    assert result.history[-1]["energy"] > 0 > result.history[-1]["model_energy"]


def test_a_resumed_run_needs_its_objects_and_has_its_whole_history():
    def stop(line):
        if line["round"] == 1:
            raise KeyboardInterrupt

    own = {"task": tiny(), "power": share(0.5)}
    whole = flower_ota.run(**own, **SMALL)
    with pytest.raises(KeyboardInterrupt):
        flower_ota.run(**own, **SMALL, out="a", on_round=stop)
    with pytest.raises(InputError, match=r"resume\(folder, task="):
        flower_ota.resume("a", power=own["power"])
    with pytest.raises(InputError, match="started with epsilon"):
        flower_ota.resume("a", **own, epsilon=6)
    for _ in ("goes on", "reopens"):
        resumed = flower_ota.resume("a", **own)
        assert resumed.history == whole.history
        assert torch.equal(resumed.model.weight, whole.model.weight)


def test_an_importable_object_is_stored_as_its_reference(cli):
    assert flower_ota.run(power=third, out="a", **SMALL).settings.power == f"{__name__}:third"
    assert cli_json(cli, "resume", "a")["rounds"] == 3


def third(outlook):
    return outlook.allowance / 3


@pytest.mark.parametrize(
    ("call", "keywords", "message"),
    [
        ("run", {"epsilom": 1}, "Did you mean 'epsilon'"),
        ("run", {"epsilon": object()}, "expected a number"),
        ("run", {"power": 3}, "expected adaptive"),
        ("run", {"power": object()}, "power"),
        ("run", {"fading": share(1)}, "draw"),
        ("run", {"task": lambda: 3}, "returned int"),
        ("run", {"task": torch.nn.Linear(1, 1)}, "task"),
        ("run", {"file": {"epsilon": 1}}, r"\*\*settings"),
        ("run", {"on_round": 3}, "on_round"),
        ("run", {"out": 3}, "a path"),
        ("run", {"task": tiny(), "engine": "simulation", "out": "a"}, "in-process"),
        ("resume", {"folder": None}, "a path"),
        ("resume", {"folder": "a"}, "holds no run"),
        ("plan", {"trials": "many"}, "whole number"),
        ("audit", {"device": 0.5}, "whole number"),
        ("audit", {"trials": float("inf")}, "whole number"),
        ("report", {}, "at least one"),
        ("sweep", {"trials": True}, "whole number"),
        ("sweep", {"vary": 3}, "has to map"),
        ("sweep", {"vary": {"epsilon": 3}}, "a list of values"),
        ("sweep", {"vary": {"epsilon": []}}, "no values"),
        ("sweep", {"vary": {"epsilon": [1, object()]}}, "expected a number"),
        ("sweep", {"vary": {"power": [third, third]}}, "twice"),
        ("sweep", {"vary": {"seed": range(10**12)}}, "at most 10,000"),
        ("sweep", {"workers": 0}, "workers must be"),
    ],
)
def test_bad_input_is_an_input_error_and_leaves_nothing(call, keywords, message):
    with pytest.raises(InputError, match=message):
        getattr(flower_ota, call)(**keywords)
    assert not os.listdir()


def process_state():
    logs = logging.getLogger(), logging.getLogger("flwr")
    return (
        [(log.level, log.propagate, list(log.handlers), list(log.filters)) for log in logs],
        (random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2:]),  # noqa: NPY002
        torch.get_rng_state().tolist(),
        [signal.getsignal(kind) for kind in (signal.SIGINT, signal.SIGTERM)],
        (gc.isenabled(), gc.get_freeze_count() > 0),
        dict(os.environ),
        repr(matplotlib.rcParams),
    )


def test_the_callers_process_is_left_alone(capsys, flower_log):
    def careless():
        torch.manual_seed(1), np.random.seed(1), random.seed(1)  # noqa: NPY002
        os.environ["SET_BY_A_TASK"] = "1"
        return tiny()

    before = process_state()
    given = {"task": careless, "devices": 2, "blocks": 2, "quiet": True}
    flower_ota.report(flower_ota.run(**given))
    flower_ota.sweep(**given, trials=1).plot()
    flower_ota.plan(**given, trials=2)
    assert process_state() == before
    assert (flower_log, capsys.readouterr(), os.listdir()) == ([], ("", ""), [])


def test_on_round_draws_from_the_callers_generator_and_prints_where_it_would(capsys):
    random.seed(0)
    expected = [random.random() for _ in range(4)]
    random.seed(0)
    flower_ota.run(blocks=2, on_round=lambda line: print(random.random()))
    out, err = capsys.readouterr()
    assert [*map(float, out.split()), random.random()] == expected
    assert "Round 2/2" in err


def test_warnings_reach_the_callers_handlers_once(flower_log):
    flower_ota.sweep(task=tiny(), epsilon=1e-3, trials=2, **SMALL)
    assert len(flower_log) == 1
    assert "swamp" in flower_log[0]
