from html.parser import HTMLParser
from pathlib import Path

from flower_ota import FedOTA
from tests.flower.test_strategy import ZERO, shifted
from tests.support import cli_json, start, weights_client


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = [], [], ""
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_one_run_gets_a_page_that_needs_no_network(cli):
    cli_json(cli, "run", "--blocks", 3, "--seed", 0, "--out", "a")
    assert cli("report", "a")[0] == 0
    page = Page("a/report.html")
    assert len(page.links) == 4
    assert all(link.startswith("data:image/png") for link in page.links)
    for part in ("ε = 5", "148 times as likely", "experiments only", "snr-db", "flwr"):
        assert part in page.text


def test_runs_of_every_kind_stand_side_by_side_and_names_stay_text(cli):
    hostile = "_<script>$\\x$ & [red]"
    cli_json(cli, "run", "--blocks", 2, "--seed", 0, "--power", "ideal", "--out", hostile)
    cli_json(
        cli, "run", "--blocks", 2, "--seed", 0, "--devices", 2, "--epsilon", "1,900", "--out", "b"
    )
    start(FedOTA(unit="device", seed=0, out="own"), weights_client(shifted), 2, ZERO, 2)
    assert cli("report", hostile, "b", "own", "--out", "pages/all.html")[0] == 0
    page = Page("pages/all.html")
    assert "script" not in page.tags
    for part in (hostile, "privacy is off", "1 to 900 by device", "all the data of one device"):
        assert part in page.text


def test_bad_folders_and_targets_are_refused(cli):
    cli_json(cli, "run", "--blocks", 1, "--seed", 0, "--out", "a")
    assert cli("report", "a", "--out", "a/ledger.json")[0] == 2
    assert "holds no run" in cli("report", "nowhere")[2]
    Path("a/summary.json").unlink()
    assert "has not ended" in cli("report", "a")[2]
