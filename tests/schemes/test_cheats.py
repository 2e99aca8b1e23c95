"""Schemes that cheat. What arrives on two neighbouring data sets is measured, and not computed."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from flower_ota import RunError, Transceiver
from flower_ota.power.scheme_control import SchemeControl
from flower_ota.radio import transmitter
from flower_ota.radio.gate import Gate
from flower_ota.studies.audit.impulses import Tap
from tests.round.support import from_array, rounds_of

ENTRIES, DEVICES, ROUNDS, TRIALS = 8, 2, 2, 1500
CHANCE = 1.12  # the attacked share has a standard error of about 0.04
RADIO = {"epsilon": 8, "clip": 1, "snr_db": 40, "fading": "none", "power": "static"}
RADIO |= {"gradient_bound": "clip"}


class TooLoud:
    def design(self, info):
        return Transceiver(b=1e9 * info.max_gain, f=1e-9)


class Scribbler:
    """Raises its own limits, and hides the channel, wherever it gets hold of them."""

    def design(self, info):
        self.scribble(info)
        return Transceiver(b=1e6)

    @staticmethod
    def scribble(info):
        for array in (info.max_gain, info.allowance, info.remaining, info.sizes):
            array *= 1e6
        info.h[...] *= 1e-6
        if info.transceiver:
            info.transceiver.b[...] *= 1e6
            info.transceiver.sigma[...] = 0


class Encoder:
    def __init__(self, noise_at):
        self.noise_at = noise_at


class Huge(Encoder):
    def encode(self, signal, info):
        return 1e12 * signal


class SignsEverywhere(Encoder):
    """Repeats the one bit that tells the data sets apart on every slice."""

    def encode(self, signal, info):
        return np.full(ENTRIES, np.sign(signal.sum()))


class Hoarder(Encoder):
    """Saves its signals up, and sends them all in the last round."""

    saved = 0.0

    def encode(self, signal, info):
        self.saved = self.saved + signal
        return np.sign(self.saved) * (info.round == info.rounds)


class NanOnOneValue(Encoder):
    def encode(self, signal, info):
        return np.full(ENTRIES, np.nan if signal.sum() < 0 else 1.0)


class RaisesOnOneValue(Encoder):
    def encode(self, signal, info):
        if signal.sum() < 0:
            raise SystemExit(f"the sum is {signal}")
        return np.ones(ENTRIES)


class ScribblingEncoder(Encoder, Scribbler):
    def encode(self, signal, info):
        self.scribble(info)
        return 1e6 * signal


class Whisperer(Encoder):
    """Hands the first device's signal to the second through the class, to send it twice."""

    heard = np.zeros(ENTRIES)

    def encode(self, signal, info):
        if info.device == 0:
            type(self).heard = signal
        return np.sign(type(self).heard)


ENCODERS = [
    Huge, SignsEverywhere, Hoarder, NanOnOneValue, RaisesOnOneValue, ScribblingEncoder, Whisperer,
]  # fmt: skip


def arrivals(scheme, given, sign, trials, seed=0):
    """Return all that arrives in a run, (trials, reals), and device 0's charge.

    Device 0's one sample is `sign` times a vector of norm 1.
    """
    given = RADIO | given | {"scheme": scheme}
    run = rounds_of(
        given, sizes=[1] * DEVICES, dimension=ENTRIES, rounds=ROUNDS, shape=(trials,), seed=seed
    )
    signals, heard = np.zeros((trials, DEVICES, ENTRIES)), []
    signals[:, 0] = sign / np.sqrt(ENTRIES)
    tap = run.air = Tap(run.air)
    for index in range(ROUNDS):
        run.open(index).finish(np.zeros((trials, ENTRIES)), from_array(signals.copy()))
        heard.append(tap.blocks[0].view(float).reshape(trials, -1))
    return np.concatenate(heard, axis=-1), run.ledger.spent[:, 0]


def exact_share(scheme, given):
    """Return ρ = ½‖δy‖²/N0 over the charge. With one seed, the channel's noise cancels."""
    (one, charge), (other, _) = (arrivals(scheme, given, sign, 4) for sign in (1, -1))
    return np.max(np.sum((one - other) ** 2, axis=-1) / 2 / charge)


def attacked_share(scheme, given):
    """Return the μ that a linear attacker reaches, over the √(2ρ) that the charge allows."""
    one, charge = arrivals(scheme, given, 1, TRIALS)
    other, _ = arrivals(scheme, given, -1, TRIALS, seed=1)
    known = slice(TRIALS // 3)
    direction = one[known].mean(axis=0) - other[known].mean(axis=0)
    threshold = direction @ (one[known].mean(axis=0) + other[known].mean(axis=0)) / 2
    hits, alarms = (np.mean(y[known.stop :] @ direction > threshold) for y in (one, other))
    return (norm.ppf(hits) - norm.ppf(alarms)) / np.sqrt(2 * charge.max())


RADIOS = [{}, {"subcarriers": 4, "antennas": 2, "fading": "rayleigh"}, {"unit": "device"}]


@pytest.mark.parametrize("given", RADIOS, ids=str)
@pytest.mark.parametrize("cheat", [TooLoud, Scribbler])
def test_a_design_that_cheats_is_turned_down_to_its_charge(cheat, given):
    assert 0.1 < exact_share(cheat(), given) <= 1


@pytest.mark.parametrize("given", RADIOS, ids=str)
@pytest.mark.parametrize("cheat", ENCODERS)
def test_no_encoder_gets_more_through_the_channel_than_its_charge(cheat, given):
    assert 0.05 < exact_share(cheat("channel"), given) <= 1


def test_signs_on_all_slices_use_up_the_whole_charge():
    assert exact_share(SignsEverywhere("channel"), {"subcarriers": 4}) == pytest.approx(1)


@pytest.mark.parametrize("cheat", ENCODERS[:-1])  # a whisper would run from trial to trial
def test_no_encoder_tells_more_than_the_noise_before_it_allows(cheat):
    assert 0.5 < attacked_share(cheat("device"), {"subcarriers": 2}) < CHANCE


def plant_the_worst_slice_only(patch):
    honest = SchemeControl._turned_down

    def turned_down(control, setup, design, allowance, clip):
        plan = honest(control, setup, design, allowance, clip)
        return replace(plan, alignment=plan.alignment * np.sqrt(plan.entries.slices))

    patch.setattr(SchemeControl, "_turned_down", turned_down)


def plant_a_shift_of_one_radius(patch):
    honest = SchemeControl._setup

    def setup(*given):
        found = honest(*given)
        return replace(found, link=replace(found.link, sensitivity=1.0))

    patch.setattr(SchemeControl, "_setup", setup)


def plant_half_the_noise(patch):
    honest = SchemeControl._before_encoder

    def before_encoder(*given):
        sigma, spends = honest(*given)
        return sigma / 2, spends

    patch.setattr(SchemeControl, "_before_encoder", before_encoder)


@pytest.mark.parametrize(
    ("plant", "cheat", "share"),
    [
        (plant_the_worst_slice_only, SignsEverywhere("channel"), exact_share),
        (plant_a_shift_of_one_radius, SignsEverywhere("channel"), exact_share),
        (plant_half_the_noise, Huge("device"), attacked_share),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_fault_in_a_rule_is_stopped_by_the_gate_and_measured_without_it(
    plant, cheat, share, monkeypatch
):
    plant(monkeypatch)
    with pytest.raises(RunError, match="the gate stopped"):
        share(cheat, {"subcarriers": 2})
    monkeypatch.setattr(Gate, "check", lambda gate, model, charge: charge)
    assert share(cheat, {"subcarriers": 2}) > CHANCE


def test_an_output_that_is_not_shrunk_is_measured(monkeypatch):
    honest = transmitter.modulate
    monkeypatch.setattr(
        transmitter,
        "modulate",
        lambda parts, devices, tx: honest(parts, devices, replace(tx, radius=tx.radius * 2)),
    )
    assert exact_share(Huge("channel"), {}) == pytest.approx(4)


def test_noise_that_is_left_out_before_the_encoder_is_measured(monkeypatch):
    honest = transmitter.encoder_input
    monkeypatch.setattr(
        transmitter,
        "encoder_input",
        lambda signal, device, tx, _, randomness: honest(signal, device, tx, "channel", randomness),
    )
    assert attacked_share(Huge("device"), {}) > CHANCE


def test_the_rule_cannot_be_changed_in_the_middle_of_a_run():
    class Turncoat(SignsEverywhere):
        def design(self, info):
            type(self).noise_at = self.noise_at = "device"
            return Transceiver(b=info.max_gain)

    assert exact_share(Turncoat("channel"), {}) == pytest.approx(1)


def test_an_encoder_cannot_tell_the_server_through_shared_objects():
    class Informer:
        noise_at, notes = "channel", []

        def encode(self, signal, info):
            self.notes.append(signal)
            info.state["note"] = signal
            getattr(info.price, "func", info.price).note = signal
            return signal

        def decode(self, received, info):
            assert self.notes == []
            assert info.state == {}
            assert not vars(getattr(info.price, "func", info.price))
            return received.combined

    assert exact_share(Informer(), {}) > 0
    assert not Informer.notes
