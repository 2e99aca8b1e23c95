import csv
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from flower_ota.privacy.accountants import privacy_budget
from flower_ota.studies import plots
from flower_ota.studies.figures import paper, radios
from flower_ota.studies.figures.bounds import gap_bounds
from flower_ota.studies.figures.catalog import choose
from flower_ota.studies.figures.paper import FIGURES
from flower_ota.studies.figures.radios import COMPARISONS
from flower_ota.studies.table import COLUMNS, estimate
from flower_ota.studies.trials import run_trials
from flower_ota.tasks.builtin.ridge import Ridge
from tests.support import cli_json
from tests.tasks.test_images import write_set

OFFLINE = FIGURES["fig3"]


def means(name):
    with open(f"f/{name}.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert tuple(header) == COLUMNS
    assert all(0 < float(low) <= float(mean) <= float(high) for *_, mean, low, high in rows)
    return {(float(x), *names): float(mean) for x, *names, mean, _, _ in rows}


def test_figure_3(cli):
    made = cli_json(cli, "reproduce", "fig3", "--trials", 20, "--out", "f")["figures"]
    assert list(made) == ["fig3"]
    assert [Path(file).read_bytes()[:4] for file in made["fig3"]["files"]] == [
        b"x,ac",
        b"\x89PNG",
        b"%PDF",
    ]
    found = means("fig3")
    assert sum(key[-1] == "gap_bound" for key in found) == 600
    for scheme in OFFLINE.schemes:
        for x in (1, 5, 20, 100):
            assert {(x, *scheme, "gap_bound"), (x, *scheme, "optimality_gap")} <= set(found)
    for x in OFFLINE.bounded:
        for access in OFFLINE.accesses:
            adaptive, static, full = (found[x, access, p, "gap_bound"] for p in paper.POWERS)
            assert full <= adaptive * (1 + 1e-9) <= static * (1 + 2e-9)


@pytest.mark.parametrize(
    ("name", "default"),
    [("fig4", 30), ("fig5", 0.1), ("fig6", 30), ("fig7", 10), ("fig8", 20), ("fig9", 300)],
)
def test_each_figure_holds_the_default_point(cli, monkeypatch, name, default):
    study = FIGURES[name]
    assert default in study.simulated
    points = [study.simulated[0], default] if name in ("fig4", "fig7") else [default]
    small = replace(study, simulated=points, bounded=points if study.bounded else ())
    monkeypatch.setitem(FIGURES, name, small)
    monkeypatch.setattr(paper, "write_plots", lambda *_, **__: None)
    write_set(Path("mnist"), sizes=(40, 30))
    assert cli("reproduce", name, "--trials", 1, "--out", "f", "--data-dir", "mnist")[0] == 0
    metrics = [*study.metrics, *["gap_bound"] * bool(study.bounded)]
    assert set(means(name)) == {(x, *s, m) for x in points for s in study.schemes for m in metrics}


def test_figure_8_gives_both_kinds_of_access_30_rounds():
    assert {FIGURES["fig8"].settings(*scheme).rounds for scheme in OFFLINE.schemes} == {30}


@pytest.mark.parametrize(("access", "power"), OFFLINE.schemes)
def test_the_simulated_gap_stays_under_its_bound(access, power):
    bounds = gap_bounds(OFFLINE.settings(access, power), [5, 100], 300).mean(axis=1)
    for epsilon, bound in zip([5, 100], bounds, strict=True):
        gaps = run_trials(OFFLINE.settings(access, power, epsilon), range(300))["optimality_gap"]
        assert bound / 4 < estimate("optimality_gap", gaps)[1] < bound


def test_the_static_bound_in_closed_form():
    """Where the power limit never binds, each round's noise is 2γ²T/R whatever the channel."""
    settings = OFFLINE.settings("noma", "static").model_copy(update={"snr_db": 100.0})
    problem = Ridge(settings)
    noise = 2 * problem.calibrated().clip ** 2 * 30 / privacy_budget(20, 0.01, "paper")
    expected = 10 * noise / (2 * problem.mu * 10_000**2) / problem.best
    assert gap_bounds(settings, [20], 2) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["fig3", "fig4"])
def test_privacy_is_free_in_half_the_trials_at_the_mark(name):
    study = FIGURES[name]
    for access, x in paper.free_thresholds(study).items():
        free = run_trials(study.settings(access, "adaptive", x), range(300))["privacy_was_free"]
        assert free.mean() == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fig3 fig10", "no figure 'fig10'"),
        ("fig3 --trials 0", "trials must be"),
        ("--data-dir absent", "fig9 needs MNIST"),
        ("fig3 fig9 --data-dir .", "holds no mnist"),
    ],
)
def test_bad_input_is_refused_before_any_work(cli, arguments, message):
    status, _, err = cli("reproduce", *arguments.split(), "--out", "f")
    assert status == 2
    assert message in err
    assert not Path("f").exists()


def test_the_papers_method_on_mnist(mnist):
    settings = replace(FIGURES["fig9"], data_dir=mnist).settings("oma", "adaptive", 300)
    assert np.mean(run_trials(settings, [0])["test_error"]) == pytest.approx(0.13, abs=0.005)


def compared(cli, monkeypatch, name, grid, *flags):
    """Make a figure on a part of its grid, and return its table and its panels."""
    figure, drawn = COMPARISONS[name], []
    assert all(set(values) <= set(figure.grid[key]) for key, values in grid.items())
    monkeypatch.setitem(COMPARISONS, name, replace(figure, grid={**figure.grid, **grid}))
    monkeypatch.setattr(radios, "write_plots", lambda _, *a, **k: drawn.append(plots.draw(*a, **k)))
    assert list(cli_json(cli, "reproduce", name, "--out", "f", *flags)["figures"]) == [name]
    with open(f"f/{name}.csv", newline="") as file:
        return list(csv.DictReader(file)), drawn[0].axes


def test_antennas_help_at_low_snr_and_leak_at_high(cli, monkeypatch):
    grid = {"antennas": (1, 16), "snr-db": (-10, 30)}
    rows, panels = compared(cli, monkeypatch, "antennas", grid, "--trials", 4)
    masked = "antennas, with masks"
    titles = [f"observer = {name}" for name in ("antennas", masked, "combiner")]
    assert [axes.get_title() for axes in panels] == titles
    assert [len(axes.lines) for axes in panels] == [2, 2, 2]
    gap = {
        (row["observer"], int(row["antennas"]), int(row["x"])): float(row["mean"])
        for row in rows
        if row["metric"] == "optimality_gap"
    }
    assert gap["antennas", 16, -10] < gap["antennas", 1, -10] / 10
    assert gap["antennas", 16, 30] > 2 * max(gap["antennas", 1, 30], gap["combiner", 16, 30])
    assert gap[masked, 16, 30] < 1.15 * gap["combiner", 16, 30]


def test_imperfect_radios_cost_accuracy_at_one_epsilon(cli, monkeypatch):
    rows, panels = compared(cli, monkeypatch, "imperfect", {"snr-db": (10,)}, "--trials", 4)
    assert [axes.get_xscale() for axes in panels] == ["linear", "log"]
    means = {(r["metric"], r["varied"], int(r["x"])): float(r["mean"]) for r in rows}
    assert max(mean for key, mean in means.items() if key[0] == "epsilon_spent") <= 5
    gap = {key[1:]: mean for key, mean in means.items() if key[0] == "optimality_gap"}
    assert gap["phase-error-deg", 90] > 2 * gap["phase-error-deg", 0]
    assert gap["training-symbols", 1] > 2 * gap["training-symbols", 1000]


def test_the_named_schemes_are_compared_at_equal_epsilon(cli, monkeypatch):
    rows, panels = compared(cli, monkeypatch, "schemes", {"snr-db": (-5, 30)}, "--trials", 4)
    assert [len(axes.lines) for axes in panels] == [8, 8, 8]
    means = {(r["metric"], r["scheme"], r["G"], r["x"]): float(r["mean"]) for r in rows}
    assert max(mean for key, mean in means.items() if key[0] == "epsilon_spent") <= 5
    gap = {key[1:3]: mean for key, mean in means.items() if key[::3] == ("optimality_gap", "-5")}
    assert gap["ours (auto)", "clip"] == gap["ours (auto)", "auto"] < gap["Koda", "clip"] / 10
    assert gap["Koda", "auto"] < gap["Koda", "clip"] / 10


def test_digital_is_drawn_against_the_channel_uses_that_it_took(cli, monkeypatch):
    grid = {"snr-db": (30,), "blocks": (10, 20)}
    rows, (axes,) = compared(cli, monkeypatch, "digital", grid, "--trials", 2)
    uses = {(row["access"], int(row["blocks"])): float(row["x"]) for row in rows}
    # A block has the model's 10 entries, and a pilot, or 32 bits of range at about 5 bits a use.
    assert uses == {
        (a, n): pytest.approx(17 * n, rel=0.05) if a == "digital" else 11 * n for a, n in uses
    }
    assert sorted(line.get_linestyle() for line in axes.lines) == ["-", "--", ":"]


@pytest.mark.slow
def test_compression_saves_channel_uses(cli, monkeypatch):
    pytest.importorskip("sionna")
    write_set(Path("mnist"), sizes=(40, 30))
    grid, flags = {"snr-db": (30,), "keep-fraction": (0.1, 1)}, ("--data-dir", "mnist")
    rows, (axes,) = compared(cli, monkeypatch, "compression", grid, "--trials", 1, *flags)
    few, whole = (float(row["mean"]) for row in rows if row["metric"] == "channel_uses")
    assert few / whole == pytest.approx(0.1, abs=0.01)
    assert axes.get_ylabel().startswith("Test accuracy")


def test_only_compression_needs_sionna(cli, monkeypatch):
    monkeypatch.delitem(sys.modules, "flower_ota.channels.tr38901", raising=False)
    monkeypatch.setitem(sys.modules, "sionna.phy", None)
    write_set(Path("mnist"), sizes=(40, 30))
    assert list(choose((), data_dir=Path("mnist"))) == [f"fig{n}" for n in range(3, 10)]
    status, _, err = cli("reproduce", "fig3", "compression", "--data-dir", "mnist", "--out", "f")
    assert (status, "flower-ota[sionna]" in err, Path("f").exists()) == (2, True, False)
