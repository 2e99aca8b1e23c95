"""An account stands for certain samples under certain terms, and a summary says what it omits."""

import hashlib
import json

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import flower_ota
from flower_ota import FedOTA, InputError
from flower_ota.federation import notices
from flower_ota.settings import parse_settings
from flower_ota.storage.folder import RunFolder, read_checkpoint
from tests.flower.test_strategy_replies import speaking
from tests.support import start

MODEL = {"w": np.zeros(3)}
HELD = {"size": 9, "holding": "a"}
REDEALT = [
    ({"size": 8}, "8 samples, not the 9"),
    ({"size": 0}, "0 samples"),
    ({"holding": "b"}, "other"),
]


def train(strategy, change=None, between=None):
    app = speaking(lambda k: HELD | ((change or {}) if k == 1 else {}))
    start(strategy, app, 3, MODEL, 3, between)
    return strategy


def stop_at(wanted):
    def stop(grid, number):
        if number == wanted:
            raise KeyboardInterrupt

    return stop


def rewrite(path, change):
    content = json.loads(path.read_text())
    del content["sha256"]
    change(content)
    digest = hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()
    path.write_text(json.dumps(content | {"sha256": digest}))


@pytest.mark.parametrize(("change", "cause"), REDEALT)
def test_a_shared_ledger_refuses_data_dealt_out_anew(change, cause, tmp_path):
    shared = {"ledger": tmp_path / "l.json", "budget_share": 0.3}
    train(FedOTA(**shared))
    train(FedOTA(**shared), {"holding": ""})  # a client that does not say erases nothing
    before = shared["ledger"].read_bytes()
    with pytest.raises(InputError, match=f"^device 1 holds {cause}.*dealt out anew"):
        train(FedOTA(**shared, out=tmp_path / "run"), change)
    assert shared["ledger"].read_bytes() == before
    assert train(FedOTA(**shared, out=tmp_path / "run")).outcome["received"] == 9


def test_so_do_a_second_start_and_a_resume(tmp_path):
    with pytest.raises(InputError, match="dealt out anew"):
        train(train(FedOTA(budget_share=0.5)), {"size": 8})
    with pytest.raises(KeyboardInterrupt):
        train(FedOTA(out=tmp_path), between=stop_at(2))
    with pytest.raises(InputError, match="dealt out anew"):
        train(FedOTA(out=tmp_path, resume=True), {"size": 8})
    assert train(FedOTA(out=tmp_path, resume=True)).outcome["rounds"] == 3


def test_a_device_that_comes_back_with_other_samples_is_left_out(flower_log):
    def restart(grid, number):
        if number == 1:
            change["size"] = 8
            grid.connect(grid.disconnect(grid.get_node_ids()[1]))

    change = {"size": 9}
    strategy = train(FedOTA(), change, restart)
    assert strategy.outcome["received"] == 3 + 2 + 2
    assert strategy.ledger.spent[1] < strategy.ledger.spent[0] / 2
    assert sum("dealt out anew" in line for line in flower_log) == 1


def test_a_ledger_without_holdings_opens_and_gains_them(tmp_path):
    shared = {"ledger": tmp_path / "l.json", "budget_share": 0.3}
    train(FedOTA(**shared))
    rewrite(shared["ledger"], lambda content: content.pop("holdings"))
    train(FedOTA(**shared), {"size": 8})
    assert json.loads(shared["ledger"].read_text())["holdings"]["1"] == [8, "a"]


def test_a_term_that_a_ledger_lacks_had_its_default(tmp_path):
    shared = {"ledger": tmp_path / "l.json", "budget_share": 0.3}
    train(FedOTA(**shared))
    rewrite(shared["ledger"], lambda content: content["terms"].pop("accountant"))
    with pytest.raises(InputError, match="opened with accountant = exact"):
        train(FedOTA(**shared, accountant="paper"))
    assert train(FedOTA(**shared)).ledger.charges == 6
    rewrite(shared["ledger"], lambda content: content["terms"].update(novel=1))
    with pytest.raises(InputError, match=r"'novel'.*Upgrade"):
        train(FedOTA(**shared))


def test_a_setting_that_a_checkpoint_lacks_had_its_default(tmp_path):
    with pytest.raises(KeyboardInterrupt):
        train(FedOTA(out=tmp_path), between=stop_at(2))
    checkpoint, folder = read_checkpoint(tmp_path), RunFolder(tmp_path)
    del checkpoint.facts["settings"]["sampling"]
    folder.save_checkpoint(checkpoint)
    folder.close()
    with pytest.raises(InputError, match="started with sampling = uniform"):
        train(FedOTA(out=tmp_path, resume=True, sampling="least-spent"))
    assert train(FedOTA(out=tmp_path, resume=True)).outcome["rounds"] == 3


@pytest.mark.parametrize(
    ("given", "word"),
    [
        ({"partition": "by-label"}, "partition"),
        ({"task": "mnist", "partition": "dirichlet"}, "partition"),
        ({"task": "mnist", "validation": True}, "validation"),
    ],
)
def test_labels_and_validation_get_a_caveat(given, word):
    assert any(word in text for text in notices.caveats(parse_settings(given)))
    assert not any(word in text for text in notices.caveats(parse_settings({"task": "mnist"})))


def test_a_device_can_say_that_it_was_dealt_by_labels(tmp_path):
    assert notices.BY_LABELS not in train(FedOTA()).outcome["caveats"]
    for _ in range(2):  # the second finds the run ended, and greets nobody
        strategy = train(FedOTA(out=tmp_path, resume=True), {"by_labels": True})
        assert notices.BY_LABELS in strategy.outcome["caveats"]


def test_no_digest_of_a_whole_devices_rows_is_stored_or_kept(tmp_path):
    path = tmp_path / "ledger.json"

    def holdings(size):
        parts = [TensorDataset(torch.ones(count, 1), torch.ones(count, 1)) for count in (3, size)]
        task = flower_ota.Task(lambda: nn.Linear(1, 1), parts, nn.MSELoss())
        given = {"unit": "device", "devices": 2, "rounds": 1, "budget_share": 0.3}
        flower_ota.run(task=task, ledger=path, quiet=True, **given)
        return json.loads(path.read_text())["holdings"]

    assert holdings(41) == {"0": [1, ""], "1": [1, ""]}
    rewrite(path, lambda stored: stored["holdings"].update({"1": [1, "of an earlier release"]}))
    assert holdings(42) == {"0": [1, ""], "1": [1, ""]}
