"""Honest schemes, from every entry point, and the errors that a mistaken one gets."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import flower_ota
from flower_ota import FedOTA, InputError, Transceiver
from tests.round.support import from_array, rounds_of
from tests.schemes.parts import Inversion, Signs
from tests.support import ROOT, cli_json, start, unpack, weights_client

SMALL = {"devices": 3, "rounds": 6, "seed": 0, "quiet": True, "epsilon": 3}


def run(scheme, **given):
    return flower_ota.run(scheme=scheme, **SMALL | given)


def gap(result):
    return result.summary["metrics"]["optimality_gap"]


def methods(**functions):
    return SimpleNamespace(**functions)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"snr_db": 0, "fading": "rayleigh"},
        {"power": "static", "gradient_bound": "clip", "neighbours": "add-remove"},
        {"snr_db": -10},
        {"power": "full", "cell_radius": 200},
        {"unit": "device"},
        {"fraction_train": 0.7},
        {"batch_fraction": 0.2, "neighbours": "add-remove"},
    ],
    ids=str,
)
def test_inversion_as_a_scheme_is_the_built_in_one(given):
    ours, built_in = run(Inversion(), **given), run(None, **given)
    assert gap(ours) == pytest.approx(gap(built_in), rel=1e-6)
    assert ours.summary["epsilon_spent"] == pytest.approx(built_in.summary["epsilon_spent"])
    assert ours.summary["privacy_was_free"] == built_in.summary["privacy_was_free"]


def test_a_decoder_that_does_the_usual_changes_nothing():
    usual = methods(decode=lambda received, info: received.combined / info.sizes.sum())
    assert gap(run(usual)) == pytest.approx(gap(run(None)), rel=1e-6)
    quiet = {"subcarriers": 2, "epsilon": np.inf, "snr_db": 150, "rounds": 2}
    assert gap(run(usual, **quiet)) == pytest.approx(gap(run(None, **quiet)), rel=1e-4)


def test_a_decoder_can_combine_the_antennas_itself():
    def decode(received, info):
        own = np.einsum("sa,sat->st", info.transceiver.f.conj(), received.y)
        assert received.entries(own) == pytest.approx(received.combined)
        assert received.senders.all()
        return received.entries(own) / info.sizes.sum()

    assert gap(run(methods(decode=decode), antennas=3, subcarriers=2)) < 1


def test_an_encoder_may_change_the_length_and_fills_the_slices_in_order():
    class Twice:
        def length(self, d):
            return 2 * d

        def encode(self, signal, info):
            return np.concatenate([signal, -signal])

        def decode(self, received, info):
            first, second = np.split(received.combined, 2)
            return (first - second) / 2

    given = {"scheme": Twice(), "epsilon": np.inf, "snr_db": 150, "subcarriers": 3}
    signals = np.random.default_rng(0).uniform(-1, 1, (3, 4))
    paid = rounds_of(given | {"learning_rate": 1}).open(0)
    assert paid.finish(np.zeros(4), from_array(signals))[0] == pytest.approx(-signals.sum(axis=0))


def test_a_device_that_sits_out_is_not_charged():
    def design(info):
        return Transceiver(b=info.max_gain * [1, 0, 1])

    rounds = rounds_of({"scheme": methods(design=design)})
    rounds.open(0)
    assert (rounds.ledger.spent > 0).tolist() == [True, False, True]


@pytest.mark.parametrize("noise_at", [None, "device", "channel"])
def test_the_price_that_a_scheme_is_told_is_what_it_pays(noise_at):
    prices = []

    class Modest(Signs if noise_at else object):
        def design(self, info):
            design = Transceiver(b=[1e-3, 2e-3, 3e-3j], sigma=1e3 * (noise_at == "device"))
            prices.append(info.price(design))
            assert (prices[-1] < info.allowance).all()
            return design

    scheme = Modest(noise_at) if noise_at else Modest()
    rounds = rounds_of({"scheme": scheme, "subcarriers": 2, "power": "static"})
    rounds.open(0)
    assert rounds.ledger.spent == pytest.approx(prices[0])


class Counting(Inversion):
    """Lets its state and its generator decide who sends."""

    def design(self, info):
        info.state["turns"] = info.state.get("turns", np.zeros(1)) + info.rng.integers(1, 9)
        design = super().design(info)
        return Transceiver(design.b * (np.arange(3) != info.state["turns"] % 3), design.f)


class Feedback(Signs):
    error = 0.0

    def encode(self, signal, info):
        self.error = self.error + signal - np.sign(signal + self.error)
        return np.sign(signal + self.error)


def interrupted(scheme, folder):
    def stop(row):
        if row["round"] == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(scheme, out=folder, on_round=stop)
    return flower_ota.resume(folder, scheme=scheme, quiet=True)


@pytest.mark.parametrize("scheme", [Counting, Signs])
def test_a_resumed_run_goes_on_as_if_it_had_not_stopped(scheme, tmp_path):
    resumed = interrupted(scheme(), tmp_path / "run")
    assert gap(resumed) == gap(run(scheme()))
    assert resumed.summary["warning"] is None


def test_an_encoders_state_is_never_stored_and_a_resumed_run_says_so(tmp_path):
    assert "afresh" in interrupted(Feedback(), tmp_path / "run").summary["warning"]
    run(Signs(), out=tmp_path / "plain")
    stored = [set(np.load(tmp_path / name / "checkpoint.npz")) for name in ("run", "plain")]
    assert stored[0] == stored[1]


def test_under_the_channels_rule_removing_a_sample_is_no_cheaper_than_replacing_it():
    channel, device = (run(Signs(rule)).summary for rule in ("channel", "device"))
    assert channel["epsilon_add_remove"] == pytest.approx(channel["epsilon_replace"])
    assert device["epsilon_add_remove"] < 0.5 * device["epsilon_replace"]


def test_runs_with_different_rules_share_one_budget(tmp_path):
    shared = {"ledger": tmp_path / "ledger.json", "power": "static", "snr_db": 60}
    first = run(Signs("channel"), budget_share=0.5, **shared)
    second = run(Signs("device"), **shared)
    assert 1 < first.summary["epsilon_spent"] < 2.5
    assert second.summary["epsilon_spent"] == pytest.approx(3)
    assert "encoder sees the private sums" in json.dumps(json.loads(shared["ledger"].read_text()))
    with pytest.raises(InputError, match="used up"):
        run(Inversion(), **shared)


def test_a_sweep_gives_each_trial_its_own_scheme():
    class Once(Inversion):
        last = 0

        def design(self, info):
            assert info.round == self.last + 1
            self.last = info.round
            return super().design(info)

    ours, built_in = (flower_ota.sweep(scheme=s, trials=4, **SMALL) for s in (Once(), None))
    assert ours.rows[0]["mean"] == pytest.approx(built_in.rows[0]["mean"], rel=1e-3)  # in float32


@pytest.mark.parametrize("command", ["run", "plan", "audit --trials 100"])
def test_the_commands_take_a_scheme(cli, command):
    flags = ["--scheme", "tests.schemes.parts:Signs", "--rounds", 2, "--devices", 2, "--seed", 0]
    plain = cli_json(cli, *command.split(), *flags[2:])
    assert cli_json(cli, *command.split(), *flags) != plain


def test_a_sweep_can_vary_the_scheme(cli, tmp_path):
    schemes = "scheme=tests.schemes.parts:Inversion,tests.schemes.parts:Signs"
    found = cli_json(cli, "sweep", "--vary", schemes, "--trials", 3, "--out", tmp_path / "sweep")
    inversion, signs = (row["mean"] for row in found["rows"] if row["metric"] == "optimality_gap")
    assert inversion < 0.01 < signs


def test_the_strategy_takes_a_scheme():
    strategy = FedOTA(unit="device", scheme=Signs(), epsilon=np.inf, snr_db=60, learning_rate=1)
    client = weights_client(lambda arrays, *_: {"w": arrays["w"] + [0.1, -0.2, 0.3, 0.01]})
    result = start(strategy, client, 3, {"w": np.zeros(4)}, 1)
    assert unpack(result.arrays)["w"] == pytest.approx([0.5, -0.5, 0.5, 0.5])


@pytest.mark.parametrize(
    ("scheme", "words"),
    [
        (lambda info: 1, "design, encode and decode"),
        (methods(design=lambda: 1), r"design\(info\)"),
        (methods(design=lambda info: 1.0), "design has to return a flower_ota.Transceiver"),
        (methods(design=lambda info: 1 / 0), "design raised ZeroDivisionError"),
        (methods(design=lambda info: Transceiver(np.ones(7))), r"b as .*here \(1, 3\).*\(7,\)"),
        (methods(design=lambda info: Transceiver(np.nan)), r"b as .*here \(1, 3\).*NaN"),
        (methods(design=lambda info: Transceiver(1, f=[1, 2])), r"f as .*\(slices, antennas\)"),
        (methods(design=lambda info: Transceiver(1, sigma=-1)), "negative sigma"),
        (methods(design=lambda info: Transceiver(1, sigma=1j)), "sigma as finite real"),
        (methods(encode=lambda signal, info: signal[1:]), r"encode .*shape \(10,\)"),
        (methods(encode=lambda signal, info: signal * np.nan), "encode .*NaN"),
        (methods(encode=lambda signal, info: signal, noise_at="air"), "noise_at"),
        (methods(encode=lambda signal, info: signal[:2], length=lambda d: 2), "decode"),
        (methods(decode=lambda received, info: received.y), r"decode .*shape \(10,\)"),
        (methods(decode=lambda received, info: received.combined * np.inf), "decode .*NaN"),
    ],
)
def test_a_mistake_is_named_before_any_charge(scheme, words, tmp_path):
    ledger = tmp_path / "ledger.json"
    with pytest.raises(InputError, match=words):
        run(scheme, ledger=ledger)
    assert not ledger.exists() or json.loads(ledger.read_text())["charges"] == 0


def test_a_misspelt_method_gets_a_warning():
    assert "scheme has no effect" in run(methods(desing=lambda info: 1)).summary["warning"]


@pytest.mark.parametrize(
    "given",
    [
        {"access": "oma"},
        {"access": "digital"},
        {"masks": "auto", "antennas": 2},
        {"power": "artificial-noise"},
        {"clip": "auto"},
        {"keep_fraction": 0.5},
    ],
    ids=str,
)
def test_what_cannot_be_priced_is_refused(given):
    with pytest.raises(InputError, match="scheme"):
        run(Signs(), **given)


@pytest.mark.slow
@pytest.mark.parametrize("noise_at", ["device", "channel"])
def test_the_audit_attacks_the_encoder(noise_at, monkeypatch):
    given = {"scheme": Signs(noise_at), "devices": 2, "rounds": 2, "seed": 0, "quiet": True}
    honest = flower_ota.audit(trials=2000, **given).summary
    assert not honest["violated"]
    assert honest["epsilon_lower_bound"] > 1.5

    # A fault that only the real encoder meets, so that the impulses cannot find it.
    from flower_ota.radio import transmitter
    from flower_ota.round import release

    def loud(chunks, tx, randomness):
        sent = transmitter.transmit(chunks, tx, randomness)
        return (transmitter.Transmission(chunk.devices, 4 * chunk.x) for chunk in sent)

    monkeypatch.setattr(release, "transmit", loud)
    monkeypatch.setattr(
        release, "encoded", lambda c, tx, _, *rest: transmitter.encoded(c, tx, "channel", *rest)
    )
    found = flower_ota.audit(trials=2000, **given).summary
    assert found["epsilon_lower_bound"] > found["epsilon_claimed"]


@pytest.mark.runtime
@pytest.mark.parametrize("engine", ["simulation", "deployment"])
def test_all_engines_give_one_result(engine, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    given = {"scheme": "tests.schemes.parts:Signs", "devices": 2, "rounds": 2}
    assert gap(run(engine=engine, **given)) == pytest.approx(gap(run(**given)))
