"""What spoils a result is in the summary, and a guarantee comes with what it assumes."""

import json

import numpy as np
import pytest

import flower_ota
from flower_ota import FedOTA, InputError
from flower_ota.federation import notices
from tests.round.support import plain_uplink
from tests.support import start, weights_client


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def run(**given):
    return flower_ota.run(**{"seed": 0, "quiet": True} | given)


def plan(**given):
    return flower_ota.plan(**{"trials": 20, "quiet": True} | given)


@pytest.mark.parametrize(
    ("radio", "is_swamped"),
    [
        ({"antennas": 8}, True),
        ({"eavesdropper_antennas": 4}, True),
        ({"fraction_train": 0.5}, True),
        ({"budget_share": 0.1}, True),
        ({"antennas": 8, "observer": "combiner"}, False),
        ({"antennas": 8, "masks": "auto"}, False),
        ({"epsilon": 10}, False),
    ],
    ids=str,
)
def test_plan_and_run_agree_on_noise_that_swamps_the_signal(radio, is_swamped):
    for study in (run, plan):
        assert ("swamp" in (study(unit="device", **radio).summary["warning"] or "")) == is_swamped


def test_a_model_that_ends_worse_than_it_began_is_named():
    assert "worse than the untrained one" in repr(run(unit="device", rounds=100))
    assert run().summary["warning"] is None
    more_often_right = {"test_loss": 1.0, "test_error": 0.5}, {"test_loss": 9.0, "test_error": 0.1}
    assert not notices.worse_than_untrained(*more_often_right)


def test_a_run_in_which_nobody_sends_is_foreseen():
    assert "No device will send" in plan(truncation=100).summary["warning"]
    assert "No device sent" in run(truncation=100).summary["warning"]


def test_plan_refuses_what_run_refuses():
    for study in (run, plan):
        with pytest.raises(InputError, match="centring rescales"):
            study(centring=0.02)
        with pytest.raises(InputError, match="Lower rounds to 100,000"):
            study(rounds=200_000, access="oma")


def test_an_uplink_keeps_its_numbers_and_promises_nothing(tmp_path):
    shared = {"ledger": "ledger.json", "budget_share": 0.5, "rounds": 3}
    own = run(uplink=plain_uplink, out="own", **shared)
    summary = own.summary
    assert summary["metrics"] == pytest.approx(run(budget_share=0.5, rounds=3).summary["metrics"])
    assert (summary["private"], summary["epsilon"], summary["epsilon_replace"]) == (
        False,
        None,
        None,
    )
    assert summary["warning"] == notices.UPLINK
    assert notices.UPLINK in json.loads((tmp_path / "ledger.json").read_text())["caveats"]
    for shown in (repr(own), flower_ota.report("own").html, repr(plan(uplink=plain_uplink))):
        assert "differential privacy" not in shown
    assert run(**shared).summary["warning"] == notices.VOID_LEDGER


def test_the_report_takes_back_what_an_earlier_release_stored_for_an_uplink(tmp_path):
    run(uplink=plain_uplink, out="own", rounds=2)
    path = tmp_path / "own/summary.json"
    claim = notices.promise(run(rounds=1).settings) | {"caveats": list(notices.REWORDED)}
    path.write_text(json.dumps(json.loads(path.read_text()) | claim | {"warning": None}))
    page = flower_ota.report("own").html
    assert "promises nothing" in page
    assert "differential privacy for" not in page
    assert "holds only if it adds all the noise" not in page


def test_the_assumptions_are_shown_with_every_guarantee(flower_log):
    result = run(sigma=1, ledger="ledger.json", rounds=2)
    for shown in (repr(result), flower_ota.report(result).html, repr(plan(sigma=1, ledger="a"))):
        for words in ("operator is trusted", "relies on the other devices", "Reordering the rows"):
            assert words in shown
    start(FedOTA(unit="device"), weights_client(lambda a, *_: a), 2, {"w": np.zeros(2)}, 1)
    assert any("operator is trusted" in line for line in flower_log)
    FedOTA().summary()
    assert any("personalised head" in line for line in flower_log)
