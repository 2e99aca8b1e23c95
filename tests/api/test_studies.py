import html
import json
from pathlib import Path

import numpy as np
import pytest

import flower_ota
from tests.api.tasks import SMALL, share, tiny
from tests.round.support import plain_uplink
from tests.support import ROOT, cli_json


def means(study, metric):
    return [row["mean"] for row in study.rows if row["metric"] == metric]


def test_a_sweep_is_the_command(cli):
    study = flower_ota.sweep(vary={"epsilon": np.array([1, 5]), "snr_db": "0..10:10"}, trials=3)
    assert not list(Path().iterdir())
    vary = "--vary", "epsilon=1,5", "--vary", "snr-db=0,10"
    assert study.rows == cli_json(cli, "sweep", *vary, "--trials", 3, "--out", "s")["rows"]


def test_two_objects_with_one_name_are_two_points():
    policies, tasks = [share(0.01), share(0.5)], [tiny(), tiny(flip=True)]
    study = flower_ota.sweep(vary={"task": tasks, "power": policies}, trials=1, **SMALL)
    runs = [flower_ota.run(task=task, power=power, **SMALL) for task in tasks for power in policies]
    losses = [run.summary["metrics"]["test_loss"] for run in runs]
    assert means(study, "test_loss") == pytest.approx(losses)
    assert len(set(losses)) == len({(row["x"], row["power"]) for row in study.rows}) == 4


def test_a_task_loads_once_and_a_part_starts_each_batch_afresh():
    class Tiring:
        part = 0.5

        def __call__(self, outlook):
            self.part /= 2
            return outlook.remaining * self.part

    loads = []
    study = flower_ota.sweep(
        task=lambda: loads.append(1) or tiny(),
        power=Tiring(),
        vary={"momentum": [0.1, 0.2]},
        trials=2,
        **SMALL,
    )
    first, second = means(study, "epsilon_spent")
    assert (loads, first) == ([1], pytest.approx(second, rel=1e-3))


def test_the_plot_shows_the_table():
    study = flower_ota.sweep(task=tiny(), vary={"epsilon": [1, 10]}, trials=1, **SMALL)
    figure = study.plot("test_accuracy")
    ((line,),) = (axes.lines for axes in figure.axes)
    assert list(line.get_xdata()) == [1, 10]
    assert 1 - line.get_ydata() == pytest.approx(means(study, "test_error"))
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(flower_ota.InputError, match="Choose from test_loss"):
        study.plot("gap")


def test_a_plan_measures_a_task_that_is_given():
    given = {"power": share(0.3), "trials": 5, **SMALL}
    measured = flower_ota.plan(task=tiny(), **given)
    told = flower_ota.plan(task="not_loaded:task", samples=200, parameters=6, **given)
    assert measured.summary == told.summary


def test_an_audit_finds_an_uplink_without_noise():
    given = {"trials": 500, "epsilon": 1, **SMALL}
    assert not flower_ota.audit(**given).violated
    found = flower_ota.audit(uplink=lambda sent, noise: plain_uplink(sent, noise * 1e-3), **given)
    assert found.violated
    assert "VIOLATED" in repr(found)


def test_results_show_text_as_text_and_make_flat_tables(tmp_path):
    pandas, name = pytest.importorskip("pandas"), "<b>&"
    task = tiny(evaluate_fn=lambda model: {name: 1})
    run = flower_ota.run(task=task, **SMALL, out=tmp_path / "a")
    study = flower_ota.sweep(task=task, trials=1, **SMALL)
    for result in (run, study):
        assert name not in result._repr_html_()
        assert html.escape(name) in result._repr_html_()
    plan, audit = flower_ota.plan(trials=2, **SMALL), flower_ota.audit(trials=100, **SMALL)
    for rows in (run.history, study.rows, plan.rows, audit.rows):
        assert not pandas.DataFrame(rows).map(lambda cell: isinstance(cell, dict)).any(axis=None)
    page = flower_ota.report(run)
    assert page.html == flower_ota.report([tmp_path / "a"], out=tmp_path).path.read_text()
    assert page._repr_html_().count("<") == 2


@pytest.mark.slow
def test_the_tutorial_runs_and_ends_in_a_plot(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.setenv("JUPYTER_RUNTIME_DIR", str(tmp_path / "jupyter"))
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    check = "[1 - row['mean'] for row in study.rows if row['metric'] == 'test_error']"
    notebook.cells.append(nbformat.v4.new_code_cell(check))
    nbclient.execute(notebook, cwd=tmp_path, timeout=300)
    *outputs, accuracies = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if output.get("name") == "stderr"]
    assert any("<progress" in output.data.get("text/html", "") for output in outputs)
    assert "image/png" in outputs[-1].data
    worst, *_, best = json.loads(accuracies.data["text/plain"])
    assert worst < 0.8 < 0.9 < best
