"""A stored sweep goes on exactly when its results would be the same."""

import hashlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import flower_ota
from flower_ota import InputError
from flower_ota.settings.files import plain
from flower_ota.studies.sweep import run as sweeping
from flower_ota.studies.sweep.fingerprint import fingerprint
from flower_ota.studies.sweep.grid import make_grid
from flower_ota.tasks.builtin.images import Images
from tests.api.tasks import share, tiny

FIXED, VARY = {"devices": 2, "blocks": 3}, {"epsilon": [1, 5]}


@pytest.fixture(autouse=True)
def empty_folder_and_no_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sweeping, "write_plots", lambda *_, **__: None)


def sweep(**changes):
    return flower_ota.sweep(**{**FIXED, "vary": VARY, "trials": 6, "out": "s"} | changes).summary


def test_an_earlier_release_did_not_know_a_setting():
    first, path = sweep(), Path("s/sweep.json")
    points = [plain(point.settings) for point in make_grid(FIXED, VARY, 6).points]
    for point in points:
        del point["csi-error"], point["accelerator"]
    digest = hashlib.sha256(json.dumps(points, sort_keys=True).encode()).hexdigest()
    earlier = {"flower-ota": "0.0.1", "settings": points[0], "grid": digest}
    path.write_text(json.dumps(json.loads(path.read_text()) | earlier))
    again = sweep(accelerator="cpu", data_dir="unused")
    assert again | {"warning": None} == first | {"reused_trials": 12}
    assert "data-dir has no effect" in again["warning"]
    for changes in ({"csi_error": 0.1}, {"vary": {"epsilon": [1], "csi_error": [0, 0.1]}}):
        with pytest.raises(InputError, match=r"csi-error = 0.0, not 0.1"):
            sweep(**changes)


def test_a_result_that_another_release_got_wrong_is_not_mixed_in():
    given = {"task": tiny(), "trials": 1, "vary": None}
    sweep(**given)
    manifest, trial = Path("s/sweep.json"), Path("s/trials/0-0-0.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"flower-ota": "0.0.1"}))
    assert sweep(**given)["reused_trials"] == 1
    trial.write_text(json.dumps(json.loads(trial.read_text()) | {"test_loss": [9.0]}))
    with pytest.raises(InputError, match=r"now gives test_loss = .*, not 9\."):
        sweep(**given)


def test_batches_of_another_size_are_kept(monkeypatch):
    whole = sweep(out=None)
    monkeypatch.setattr(sweeping, "_BATCH_ROUNDS", 6)
    sweep()
    Path("s/trials/0-2-3.json").unlink()
    shutil.copy("s/trials/1-0-1.json", "s/trials/1-1-2.json")  # would count seeds twice
    monkeypatch.setattr(sweeping, "_BATCH_ROUNDS", 9)
    again = sweep()
    assert again["reused_trials"] == 10
    for key in ("mean", "high"):
        assert [row[key] for row in again["rows"]] == pytest.approx([r[key] for r in whole["rows"]])


def test_a_trace_may_move_but_not_change():
    for name, gain in (("a.npy", 0.5), ("b.npy", 0.5), ("c.npy", 0.6)):
        np.save(name, np.full((3, 2), gain))
    sweep(trace="a.npy")
    assert sweep(trace="b.npy")["reused_trials"] == 12
    with pytest.raises(InputError, match="different sweep"):
        sweep(trace="c.npy")


def test_images_may_move_but_not_change(monkeypatch):
    def load(task, folder):
        pair = np.full((20, 1, 28, 28), folder.name == "other", np.uint8), np.arange(20) % 10
        return Images(*pair, *pair)

    for module in ("builtin.images", "catalog"):
        monkeypatch.setattr(f"flower_ota.tasks.{module}.load_images", load)
    given = {"task": "mnist", "trials": 1, "vary": None}
    sweep(**given, data_dir="here")
    assert sweep(**given, data_dir="moved")["reused_trials"] == 1
    with pytest.raises(InputError, match="image data has changed"):
        sweep(**given, data_dir="other")


def test_objects_are_known_by_what_they_do_and_hold():
    given = {"task": tiny(), "power": share(0.5), "trials": 1}
    sweep(**given)
    assert sweep(**given)["reused_trials"] == 2
    assert sweep(**given | {"task": tiny(), "power": share(0.5)})["reused_trials"] == 2
    for changes in ({"task": tiny(flip=True)}, {"power": share(0.4)}):
        with pytest.raises(InputError, match=r"python:\w+ has changed"):
            sweep(**given | changes)


def test_what_the_trials_change_in_an_object_is_no_difference():
    calls = []

    def counting(outlook):
        calls.append(outlook.round)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return outlook.remaining / 2

    with pytest.raises(KeyboardInterrupt):
        sweep(power=counting)
    assert sweep(power=counting)["reused_trials"] == 6
    calls.append("the user's own change")
    with pytest.raises(InputError, match="has changed"):
        sweep(power=counting)


CELL = """
import dataclasses, functools, threading
import numpy as np
PART, WORDS, TABLE, LOCK = 0.5, {"a", "b", "c"}, np.zeros(3), threading.Lock()
def helper(x, scale=2): return x * scale * len(WORDS) + TABLE.sum()
@dataclasses.dataclass
class Policy:
    floor: float
    @property
    def part(self): return PART
    @staticmethod
    @functools.cache
    def least(): return 7
    def __call__(self, outlook):
        with LOCK:
            return max([helper(x) for x in outlook.cap]) * self.part + self.floor
policy = Policy(0.25)
"""


def from_cell(source):
    space = {"__name__": "__main__"}
    exec(source, space)
    return fingerprint(space["policy"])


@pytest.mark.parametrize(
    "edit",
    ["0.5>0.6", '"c">"d"', "zeros>ones", "=2>=3", "max>min", "0.25>0.3", "7>8", " + self> - self"],
)
def test_any_edit_that_a_policy_depends_on_shows(edit):
    assert from_cell(CELL.replace(*edit.split(">"))) != from_cell(CELL)


def test_the_same_cell_is_the_same_in_another_process():
    before = f"from {fingerprint.__module__} import fingerprint\ncap = 'only named alike'"
    code = f"{before}\n{CELL}\nprint(fingerprint(policy))"
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert printed.strip() == from_cell(CELL)


def test_a_fingerprint_does_not_move_with_the_lines_of_a_class():
    """From Python 3.13 on, a class's body stores its line. Before, the code does so itself."""

    def digest(lines, factor=2):
        line = "" if sys.version_info >= (3, 13) else f"__firstlineno__ = {lines + 2}; "
        source = f"def make():\n    class Part:\n        {line}factor = {factor}\n    return Part"
        exec("\n" * lines + source, space := {"__name__": "__main__"})
        return fingerprint(space["make"])

    assert digest(0) == digest(1) == digest(999) != digest(0, factor=3)
