"""Users' channels, end to end: complex traces, and the models of docs/channels.md."""

import re

import numpy as np
import pytest

from flower_ota.channels.fading import Rician
from flower_ota.errors import InputError
from tests.round.support import from_array, plain_uplink, rounds_of
from tests.support import cli_json
from tests.test_docs import blocks

EXAMPLES = blocks("channels.md", "python")


@pytest.fixture
def examples(tmp_path, monkeypatch):
    (tmp_path / "my_channels.py").write_text("\n".join(EXAMPLES))
    monkeypatch.syspath_prepend(tmp_path)


@pytest.fixture
def trace(tmp_path):
    h = np.random.default_rng(0).normal(size=(12, 3, 4, 2, 2)) @ [1, 1j]
    np.save(tmp_path / "h.npy", h)
    return h, {"trace": tmp_path / "h.npy", "antennas": 4, "subcarriers": 2}


def test_a_complex_trace_is_what_the_signals_pass_through(trace):
    (h, given), heard = trace, []

    def uplink(sent, noise):
        sent = list(sent)
        heard.append([gains for gains, _ in sent])
        return plain_uplink(sent, noise)

    rounds = rounds_of(given, uplink=uplink)
    for index in range(2):
        rounds.open(index).finish(np.zeros(4), from_array(np.ones((3, 4))))
    turned = np.array(heard) / h[:2].swapaxes(-1, -2)  # (rounds, devices, subcarriers, antennas)
    assert abs(turned) == pytest.approx(1)
    assert turned / turned[..., :1] == pytest.approx(1)  # a device turns all antennas' phases alike


def test_a_complex_trace_trains_and_passes_the_audit(cli, trace):
    flags = [part for name, value in trace[1].items() for part in (f"--{name}", value)]
    flags += ["--devices", 3, "--seed", 0]
    assert cli_json(cli, "run", *flags, "--blocks", 12)["metrics"]["optimality_gap"] < 0.5
    found = cli_json(cli, "audit", *flags, "--blocks", 2, "--trials", 2000)
    assert 1 < found["epsilon_lower_bound"] < 5


@pytest.mark.usefixtures("examples")
@pytest.mark.parametrize("code", EXAMPLES, ids=["one ray", "surface"])
def test_the_examples_are_short_and_pass_the_audit(cli, code):
    assert len(code.splitlines()) <= 40
    flags = [*re.findall(r"# (--.*)", code)[0].split(), "--seed", 0, "--devices", 3, "--blocks", 2]
    assert cli_json(cli, "run", *flags)["received"] == 6
    assert 1 < cli_json(cli, "audit", *flags, "--trials", 2000)["epsilon_lower_bound"] < 5


@pytest.mark.usefixtures("examples")
def test_the_surface_helps_by_being_turned():
    from my_channels import Surface

    class Unturned(Surface):
        phases = np.ones(1)

    def noise(fading):
        rounds = rounds_of({"power": "full"}, sizes=[20] * 10, shape=(100,), fading=fading)
        return np.median(rounds.open(0).plan.transmit_parameters("sample").noise_std)

    assert noise(Surface()) < noise(Unturned()) / 2


def test_the_ledger_charges_for_the_adapted_channel_and_adapt_cannot_refill_it():
    seen = []

    class Louder(Rician):
        def adapt(self, coefficients, public):
            seen.append((public.round, coefficients.shape))
            public.remaining[...], public.sizes[...] = 1e9, 1
            return 3 * coefficients

    given = {"snr_db": -40, "epsilon": 50, "antennas": 2, "subcarriers": 2, "model_blocks": 2}
    given["gradient_bound"] = "clip"  # `auto` would follow the louder channel
    plain, louder = (rounds_of(given, dimension=8, fading=f) for f in (Rician(), Louder()))
    for rounds in (plain, louder):
        rounds.open(0)
    assert seen == [(1, (2, 3, 2, 2))]
    assert louder.ledger.spent == pytest.approx(9 * plain.ledger.spent, rel=1e-3)
    assert louder.ledger.remaining.max() < 1e3


@pytest.mark.parametrize("wrong", [lambda g: g[..., :1], lambda g: g * np.nan, lambda g: None])
def test_what_adapt_returns_is_checked_before_any_charge(wrong):
    class Broken(Rician):
        def adapt(self, coefficients, public):
            return wrong(coefficients)

    rounds = rounds_of({}, fading=Broken())
    with pytest.raises(InputError, match=r"adapt\(\) has to return"):
        rounds.open(0)
    assert not rounds.ledger.spent.any()
