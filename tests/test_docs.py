"""The docs against the code. Run this file as a script to rewrite the tables that come from it."""

import re
import shlex

import grimp
import pytest

from flower_ota.cli.flags import GROUPS, group_of
from flower_ota.settings import Method, flag
from flower_ota.settings.declaration import FIELDS
from flower_ota.settings.idle import needs_of
from flower_ota.settings.parsing import choices, takes_reference
from flower_ota.settings.presets import TUNED, task_defaults
from tests import core
from tests.support import ROOT, cli_json

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MARK = "<!-- The rest is written by `python -m tests.test_docs`. -->\n"


def table(heading, rows):
    lines = [heading, ["---"] * len(heading), *rows]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def shown(value):
    if isinstance(value, tuple):
        return ", ".join(map(shown, value))
    return (
        "" if value is None else f"{value:.4g}" if isinstance(value, float) else str(value).lower()
    )


def settings_tables():
    text = ""
    for group in GROUPS:
        rows = []
        for name, field in FIELDS.items():
            if group_of(name) == group:
                words = [*choices(name), *["module:name"] * takes_reference(name)]
                takes = f" Takes {', '.join(f'`{word}`' for word in words)}." if words else ""
                mark = "" if name in Method.model_fields else " †"
                meaning, needs = field.description + takes, "; ".join(needs_of(name))
                rows.append([f"`{flag(name)}`{mark}", shown(field.default), meaning, needs])
        text += f"\n## {group}\n\n" + table(["Setting", "Default", "Meaning", "Needs"], rows)
    columns = {name: {"task": "mnist", "model": name} for name in TUNED} | {"ridge": {}}
    presets = {
        "paper, ridge": {"preset": "paper"},
        "paper, images": {"preset": "paper", "task": "mnist"},
        "paper-offline": {"preset": "paper-offline"},
    }
    for title, cases in (("Defaults by model", columns), ("Presets", presets)):
        found = [task_defaults(given) for given in cases.values()]
        keys = dict.fromkeys(key for defaults in found for key in defaults)
        rows = [[f"`{flag(key)}`", *(shown(d.get(key)) for d in found)] for key in keys]
        text += f"\n## {title}\n\n" + table(["Setting", *cases], rows)
    return text


def with_core_table(page):
    """Return guarantee.md with the files of the import rule in its table."""
    rows = [
        [title, ", ".join(f"`{name}`" for name in names)]
        for title, names in core.steps(core.rule()["core"]).items()
    ]
    return re.sub(
        r"\| Step \| Modules.*?\n\n", table(["Step", "Modules"], rows) + "\n", page, flags=re.S
    )


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def test_the_settings_page_is_up_to_date():
    assert (ROOT / "docs/settings.md").read_text().partition(MARK)[2] == settings_tables()


def test_the_list_of_the_trusted_core_is_that_of_the_import_rule():
    page = (ROOT / "docs/guarantee.md").read_text()
    assert "`round.release`" in page
    assert page == with_core_table(page)


def test_the_import_rule_notices_a_module_that_is_missing_from_the_core():
    graph = grimp.build_graph("flower_ota", exclude_type_checking_imports=True, cache_dir=None)
    listed, doors = core.rule()["core"], core.rule()["doors"]
    assert core.strays(graph, listed, doors) == []
    shorter = [line.replace("radio.coalitions", "") for line in listed]
    assert core.strays(graph, shorter, doors) == [
        "radio.exposure -> radio.coalitions leaves the core"
    ]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_example_task_learns(cli, tmp_path, monkeypatch):
    (tmp_path / "my_task.py").write_text(blocks("tasks.md", "python")[0])
    monkeypatch.syspath_prepend(tmp_path)
    arguments = shlex.split(blocks("tasks.md", "sh")[0])[1:]
    assert cli_json(cli, *arguments, "--seed", 0)["metrics"]["test_error"] < 0.05


def test_the_example_parts_run_and_pass_the_audit(cli, tmp_path, monkeypatch):
    code = "\n".join(blocks("radios.md", "python"))
    (tmp_path / "my_parts.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    flags = [*" ".join(re.findall(r"# (--.*)", code)).split(), "--seed", 0, "--blocks", 4]
    assert len(flags) == 10
    assert cli_json(cli, "run", *flags)["received"] == 20
    assert cli_json(cli, "audit", *flags, "--trials", 3000)["epsilon_lower_bound"] > 2


def test_the_guide_to_schemes_can_be_followed(cli, tmp_path, monkeypatch):
    first, study, *others = blocks("schemes.md", "python")
    (tmp_path / "my_schemes.py").write_text("\n".join([first, *others]))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.chdir(tmp_path)
    exec(study.replace("trials=50", "trials=10"), names := {})
    assert (tmp_path / "strongest.png").exists()
    rows = [row for row in names["study"].rows if row["metric"] == "optimality_gap"]
    gaps = {row["scheme"]: row["mean"] for row in rows if row["x"] == -10}
    assert gaps.pop("python:Strongest") < min(gaps.values()) / 2

    def gap(*flags):
        found = cli_json(cli, "run", "--seed", 0, *flags)
        return found["metrics"]["optimality_gap"]

    assert gap("--scheme", "my_schemes:Signs") < 1
    surface = ["--surface-elements", 32, "--snr-db", -10, "--fading", "rayleigh"]
    assert gap("--scheme", "my_schemes:Reflect", *surface) < gap(*surface) / 2


if __name__ == "__main__":
    path = ROOT / "docs/settings.md"
    path.write_text(path.read_text().partition(MARK)[0] + MARK + settings_tables())
    path = ROOT / "docs/guarantee.md"
    path.write_text(with_core_table(path.read_text()))
