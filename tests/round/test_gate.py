"""Every round against its charge: by measuring the air, and by faults that the gate must stop."""

from dataclasses import replace

import numpy as np
import pytest

import flower_ota
from flower_ota import InputError, RunError
from flower_ota.power import control
from flower_ota.power.beam_selection import Setup
from flower_ota.power.control import PowerControl
from flower_ota.power.link import Link
from flower_ota.power.parts import Radio
from flower_ota.power.plan import Plan
from flower_ota.power.policies import POLICIES
from flower_ota.privacy.ledger import Ledger
from flower_ota.privacy.slots import SlotLedger
from flower_ota.radio.gate import Gate
from flower_ota.radio.model import AirModel
from flower_ota.settings import Method, parse_method
from flower_ota.studies.audit.impulses import TOLERANCE, measure_round
from tests.round.support import from_array, plain_uplink, rounds_of

DEVICES, ROUNDS = 3, 3
CHOICES = {
    "epsilon": [0.1, 5, 5, 300, [0.5, 2, 8]],
    "delta": [1e-5, 0.01],
    "unit": ["sample", "sample", "device"],
    "neighbours": ["replace", "add-remove"],
    "clip": [1.0, 0.03, 20.0, "auto"],
    "initial_clip": [1.0, 0.2],
    "batch_fraction": [1.0, 1.0, 0.2],
    "centring": [0.0, 0.0, 0.2],
    "accountant": ["exact", "paper", "renyi", "pld"],
    "budget_share": [1.0, 0.4],
    "colluders": [0, 0, 1, 2],
    "eavesdropper_antennas": [0, 0, 0, 1, 3],
    "eavesdropper_db": [0.0, -10.0, 20.0],
    "access": ["noma", "noma", "noma", "oma", "digital"],
    "snr_db": [-30, -5, 15, 40, 80, [0, 10, 30]],
    "fading": ["rician", "rayleigh", "none"],
    "kappa": [5.0, [0, 1, 100]],
    "rho": [0.0, 0.9],
    "speed_kmh": [None, None, 30.0],
    "distances": [None, None, [20, 100, 400]],
    "cell_radius": [None, None, 500],
    "reference_distance": [100.0, 30.0],
    "path_loss_exponent": [3.0, 2.0],
    "shadowing_db": [0.0, 8.0],
    "csi_error": [0.0, 0.0, 0.3],
    "training_symbols": [0, 0, 0, 1, 100],
    "phase_error_deg": [0.0, 0.0, 0.0, 20.0, 120.0],
    "uplink": [None, None, "tests.round.support:plain_uplink"],
    "antennas": [1, 1, 2, 3, 5],
    "observer": ["antennas", "antennas", "combiner"],
    "beamformer": [None, None, f"{__name__}:summed"],
    "subcarriers": [1, 1, 2, 3],
    "delay_profile": [(8, 4, 2, 1), (1, 0, 1)],
    "model_blocks": [1, 1, 2],
    "surface_elements": [0, 0, 0, 3],
    "surface_db": [-20.0, 0.0],
    "scheme": [None] * 4
    + [f"tests.schemes.parts:{name}" for name in ("Wild", "WildSigns", "WildCode")],
    "keep_fraction": [1.0, 1.0, 0.6],
    "power": ["adaptive", "static", "full", "artificial-noise", f"{__name__}:greedy"],
    "predictor": ["mean", "paper", "oracle"],
    "mu_over_l": [None, 0.3],
    "gradient_bound": ["auto", "auto", "pilot", "paper", "clip", 0.01],
    "inversion": ["full", "partial", "phase"],
    "power_limit": ["block", "run"],
    "sigma": [0.0, 0.0, 0.3, 10.0],
    "masks": ["off", "off", "auto", 3.0],
    "truncation": ["off", "off", "auto", 0.7],
    "fraction_train": [1.0, 1.0, 0.7],
    "min_train_nodes": [2, 1],
    "sampling": ["uniform", "least-spent"],
}
"""The values that a random radio takes. Every setting of the radio belongs here."""
ONLY_DRAW_THE_CHANNEL = {"trace", "subcarrier_spacing_khz", "delay_spread_ns", "carrier_ghz"}
ONLY_DRAW_THE_CHANNEL |= {"trace_select", "trace_unit", "trace_axes"}
PLD = {"accountant": "pld", "neighbours": "add-remove", "batch_fraction": 0.2}
MASKED = {"masks": "auto", "antennas": 2, "observer": "antennas"}
FIXED = [{}] * 8 + [PLD] * 2 + [MASKED, {"masks": 3.0, "eavesdropper_antennas": 2}]
FIXED += [{"phase_error_deg": 60, "sigma": 3, "access": "noma"}, {"training_symbols": 2}]


def summed(channels):
    return channels.sum(axis=-2)


def greedy(outlook):
    return np.inf


def random_radio(rng, fixed):
    """Draw the settings in a random order, and leave out each that conflicts with those before."""
    given = dict(fixed)
    for name in rng.permutation([name for name in CHOICES if name not in fixed]).tolist():
        trial = given | {name: CHOICES[name][rng.integers(len(CHOICES[name]))]}
        try:
            Radio.of(parse_method(trial))
        except InputError:
            continue
        given = trial
    return given


def test_every_setting_of_the_radio_is_measured():
    groups = ("Privacy", "Radio", "Power control")
    fields = Method.model_fields.items()
    names = {name for name, field in fields if field.json_schema_extra["group"] in groups}
    assert names == CHOICES.keys() | ONLY_DRAW_THE_CHANNEL | {"clipping"}


@pytest.mark.parametrize(("batch", "fixed"), list(enumerate(FIXED)))
def test_no_radio_exposes_more_than_its_charge(batch, fixed):
    close = 0
    for seed in range(40 * batch, 40 * (batch + 1)):
        rng = np.random.default_rng(seed)
        given = random_radio(rng, fixed)
        run = rounds_of(
            given, dimension=int(rng.integers(1, 9)), rounds=ROUNDS, shape=(1,), seed=seed
        )
        for index in range(ROUNDS):
            present, before = rng.random(DEVICES) < 0.9, run.totals["realised"].copy()
            costs, charges = measure_round(run, index, range(DEVICES), present)
            assert (costs <= charges * (1 + TOLERANCE)).all(), given
            close += np.any(costs > (0.5 if "training_symbols" in fixed else 0.99) * charges)
            if given.get("unit") != "device":  # where no whole update can move its pilot that far
                realised = (run.totals["realised"] - before)[0]
                costs[costs > 1e150] = np.inf  # as the measurement finds a signal without noise
                assert costs == pytest.approx(realised, rel=1e-5, abs=1e-9 * before.max()), given
        assert not run.ledger.terms.enforced or (run.ledger.spent <= run.ledger.budget).all()
    assert close > 20  # so the measurement is no mere zero


ARRAY = {"antennas": 4, "fading": "rayleigh", "gradient_bound": "clip"}


@pytest.mark.parametrize("dimension", [1, 3, 4])
@pytest.mark.parametrize(
    "given", [{"sigma": 4}, {"power": "artificial-noise"}, {"sigma": 4, "subcarriers": 2}], ids=str
)
def test_the_last_entry_is_covered_like_any_other(given, dimension):
    run = rounds_of(ARRAY | given, sizes=[1] * 10, dimension=dimension, shape=(1,))
    costs, charges = measure_round(run, 0, range(10))
    assert costs == pytest.approx(charges, rel=1e-6)


def test_the_measurement_finds_a_symbol_that_is_half_covered(monkeypatch):
    plant_no_filler(monkeypatch)
    monkeypatch.setattr(Gate, "check", lambda gate, model, charge: charge)
    run = rounds_of(ARRAY | {"sigma": 4}, sizes=[1] * 10, dimension=3, shape=(1,))
    costs, charges = measure_round(run, 0, range(10))
    assert (costs > 1.1 * charges).any()


def test_the_filler_counts_against_the_power_limit():
    powers = []

    def meter(sent, noise):
        sent = list(sent)
        powers.extend(np.mean(np.sum(abs(x) ** 2, axis=-1)) for _, x in sent)
        return plain_uplink(sent, noise)

    given = ARRAY | {"fading": "none", "sigma": 1e4, "beamformer": f"{__name__}:summed"}
    run = rounds_of(given, sizes=[1], dimension=1, shape=(20_000,), uplink=meter)
    run.open(0).finish(np.zeros((20_000, 1)), from_array(np.zeros((1, 1))))
    assert powers == [pytest.approx(run.control.link.power, rel=0.03)]


def changed(patch, owner, name, change):
    honest = getattr(owner, name)
    patch.setattr(owner, name, lambda *given, **more: change(honest(*given, **more)))


def plant_no_filler(patch):
    changed(patch, Radio, "link", lambda link: replace(link, filler=False))


def plant_a_slightly_louder_signal(patch):
    changed(patch, Plan, "transmit_parameters", lambda tx: replace(tx, scale=tx.scale * 1.000001))


def plant_less_artificial_noise(patch):
    changed(patch, Plan, "transmit_parameters", lambda tx: replace(tx, sigma=tx.sigma * 0.99))


def plant_no_clip(patch):
    changed(patch, Plan, "transmit_parameters", lambda tx: replace(tx, clip=None))


def plant_a_mirrored_signal(patch):
    changed(patch, Plan, "transmit_parameters", lambda tx: replace(tx, radius=-tx.radius))


def plant_a_scale_of_nan(patch):
    changed(patch, Plan, "transmit_parameters", lambda tx: replace(tx, scale=tx.scale * np.nan))


def plant_the_wrong_neighbours(patch):
    changed(patch, Radio, "link", lambda link: replace(link, sensitivity=1.0))


def plant_a_known_channel(patch):
    changed(patch, Radio, "link", lambda link: replace(link, csi_error=0.0))


def plant_a_free_pilot(patch):
    patch.setattr(Link, "overhead", 1.0)


def plant_noise_at_the_known_gain(patch):
    honest = Link.exposure
    patch.setattr(Link, "exposure", lambda link, a, sigma, m: honest(link, a, sigma / 0.7, m))


def plant_charging_for_the_combiner(patch):
    patch.setattr(Setup, "overhears", False)


def plant_charging_for_the_first_slice(patch):
    changed(
        patch, control, "align", lambda a: replace(a, spends=a.spends[..., :1, :] + 0 * a.spends)
    )


def plant_the_noise_of_absent_devices(patch):
    patch.setattr(
        Plan, "within", lambda plan, limits, present: replace(plan, weights=plan.weights * present)
    )


def plant_an_unpaid_sender(patch):
    changed(
        patch, PowerControl, "plan", lambda plan: replace(plan, charged=plan.charged * [1, 0, 1, 1])
    )


def plant_ignoring_the_grant(patch):
    patch.setattr(PowerControl, "cut_to", lambda control, plan, granted: plan)
    changed(patch, PowerControl, "plan", lambda plan: replace(plan, alignment=9 * plan.alignment))


def plant_a_smaller_batch(patch):
    honest = PowerControl.__init__

    def init(control, *given, **more):
        honest(control, *given, **more)
        control.price = control._allocation.price = replace(control.price, rate=0.05)

    patch.setattr(PowerControl, "__init__", init)


def plant_a_charge_that_is_not_recorded(patch):
    patch.setattr(Ledger, "charge", lambda ledger, request, rate: request)


def plant_a_larger_slot(patch):
    honest = PowerControl.__init__

    def init(control, *given, **more):
        honest(control, *given, **more)
        larger = replace(control.price, whole=1.001 * control.price.whole)
        control.price = control._allocation.price = larger

    patch.setattr(PowerControl, "__init__", init)


def plant_two_slots_for_one_round(patch):
    changed(patch, SlotLedger, "offer", lambda offer: 2 * offer)
    patch.setitem(POLICIES, "static", greedy)


def plant_weaker_masks(patch):
    changed(patch, Plan, "transmit_parameters", lambda tx: replace(tx, masks=tx.masks * 0.99))


def plant_a_sender_without_a_mask(patch):
    without = [0, 1, 1, 1]
    changed(patch, Plan, "transmit_parameters", lambda tx: replace(tx, masks=tx.masks * without))


def plant_honest_colluders(patch):
    changed(patch, Radio, "link", lambda link: replace(link, colluders=link.colluders - 1))


def plant_no_eavesdropper(patch):
    changed(patch, Setup, "beam", lambda beam: replace(beam, observed=beam.observed[..., :-1]))


def plant_a_smaller_margin(patch):
    changed(patch, PowerControl, "_setup", lambda setup: replace(setup, serial=0.5))


def plant_privacy_from_the_phase_error(patch):
    changed(patch, Link, "alignment", lambda alignment: alignment / np.sinc(10 / 180))


@pytest.mark.parametrize(
    ("plant", "given"),
    [
        (plant_no_filler, ARRAY | {"sigma": 4}),
        (plant_a_slightly_louder_signal, {}),
        (plant_a_slightly_louder_signal, {"access": "oma", "antennas": 2}),
        (plant_a_slightly_louder_signal, ARRAY | {"observer": "combiner"}),
        (plant_a_slightly_louder_signal, {"centring": 0.1}),
        (plant_less_artificial_noise, {"power": "artificial-noise"}),
        (plant_less_artificial_noise, ARRAY | {"sigma": 4}),
        (plant_less_artificial_noise, {"access": "digital"}),
        (plant_no_clip, {"unit": "device"}),
        (plant_a_mirrored_signal, {}),
        (plant_a_scale_of_nan, {}),
        (plant_the_wrong_neighbours, {}),
        (plant_a_known_channel, {"csi_error": 0.01}),
        (plant_a_free_pilot, {"gradient_bound": "pilot"}),
        (plant_a_free_pilot, {"unit": "device", "clip": "auto"}),
        (plant_noise_at_the_known_gain, {"csi_error": 0.3, "sigma": 4}),
        (plant_charging_for_the_combiner, ARRAY),
        (plant_charging_for_the_first_slice, ARRAY | {"subcarriers": 3, "snr_db": -20}),
        (plant_the_noise_of_absent_devices, {"sigma": 4}),
        (plant_an_unpaid_sender, {"access": "oma"}),
        (plant_ignoring_the_grant, {}),
        (plant_a_smaller_batch, {"neighbours": "add-remove", "batch_fraction": 0.1}),
        (plant_a_charge_that_is_not_recorded, {}),
        (plant_a_slightly_louder_signal, PLD),
        (plant_a_slightly_louder_signal, PLD | {"centring": 0.1}),
        (plant_an_unpaid_sender, PLD | {"access": "oma"}),
        (plant_ignoring_the_grant, PLD),
        (plant_a_larger_slot, PLD),
        (plant_two_slots_for_one_round, PLD),
        (plant_weaker_masks, MASKED),
        (plant_weaker_masks, MASKED | PLD),
        (plant_a_sender_without_a_mask, MASKED),
        (plant_no_filler, MASKED | {"gradient_bound": "clip"}),
        (plant_no_filler, {"phase_error_deg": 10, "sigma": 4, "gradient_bound": "clip"}),
        (plant_the_noise_of_absent_devices, MASKED),
        (plant_honest_colluders, MASKED | {"colluders": 1}),
        (plant_honest_colluders, {"sigma": 4, "colluders": 2}),
        (plant_no_eavesdropper, {"eavesdropper_antennas": 1}),
        (plant_no_eavesdropper, {"eavesdropper_antennas": 2, "access": "oma"}),
        (plant_no_eavesdropper, MASKED | {"eavesdropper_antennas": 1, "observer": "combiner"}),
        (plant_a_smaller_margin, {"training_symbols": 10}),
        (plant_a_smaller_margin, ARRAY | {"training_symbols": 10, "observer": "combiner"}),
        (plant_privacy_from_the_phase_error, {"phase_error_deg": 10}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_the_gate_stops_a_fault_before_any_device_sends(plant, given, monkeypatch):
    asked = []

    def play():
        def signals(devices):
            asked.append(devices)
            return [(devices, np.zeros((len(devices), 3)))]

        paid = rounds_of(given, sizes=[30] * 4, dimension=3, shape=(4,)).open(0)
        paid.finish(np.zeros((4, 3)), signals, np.arange(4) < 3)

    play()
    plant(monkeypatch)
    with pytest.raises(RunError, match="the gate stopped a round"):
        play()
    assert len(asked) == 1


@pytest.mark.parametrize("parts", [{}, {"policy": greedy}], ids=["adaptive", "greedy"])
def test_each_round_fills_its_own_slot_whatever_was_left_before(parts):
    run = rounds_of(PLD | {"centring": 0.1, "snr_db": 60}, shape=(1,), rounds=4, **parts)
    for index, expected in [(0, 1), (0, 0), (3, 1), (3, 1), (1, 1), (2, 0)]:
        costs, _ = measure_round(run, index, range(DEVICES))
        assert costs == pytest.approx([expected] * DEVICES)


@pytest.mark.parametrize(("paid", "index"), [([0], 0), ([1], 0), ([1, 2], 1), ([], 1)])
def test_the_gate_stops_a_round_that_borrows_a_slot(paid, index, monkeypatch):
    run = rounds_of(PLD | {"centring": 0.1, "snr_db": 60}, rounds=3)
    plan = run.stage(index).plan(run.channel.state(index, 1, run.sizes, 1), run.sizes, True)
    for earlier in paid:
        run.open(earlier)
    if not paid:  # it has a slot, and counts the centring that it passes over as a second
        plan = replace(plan, alignment=1.2 * plan.alignment)
    monkeypatch.setattr(PowerControl, "plan", lambda *given: plan)
    monkeypatch.setattr(PowerControl, "cut_to", lambda control, plan, granted: plan)
    with pytest.raises(RunError, match="the gate stopped a round"):
        run.open(index).finish(np.zeros(4), from_array(np.zeros((3, 4))))


def test_a_device_is_not_credited_with_noise_that_the_others_are_not_told_to_add():
    run = rounds_of({"sigma": 4})
    paid = run.open(0)
    tx = run.transmit_parameters(paid.plan)
    alone = replace(tx, sigma=tx.sigma * [1, 0, 0])
    assert (
        paid.release.gate.cost(AirModel.of(alone, paid.state, 1))[0] > 1.5 * paid.release.charge[0]
    )


def test_a_run_that_the_gate_stops_can_be_resumed(monkeypatch, tmp_path):
    with monkeypatch.context() as patch:
        plant_a_slightly_louder_signal(patch)
        with pytest.raises(RunError, match="the gate"):
            flower_ota.run(blocks=3, power="static", out=tmp_path, seed=0, quiet=True)
    summary = flower_ota.resume(tmp_path, quiet=True).summary
    assert summary["rounds"] == 3
    assert summary["realised_spent"] < 0.99 * summary["spent"]  # the stopped round stays charged


@pytest.mark.parametrize("snr_db", [-300, -100, 100, 200, 300])
@pytest.mark.parametrize("sigma", [0, 1e-6, 3, 1e9])
@pytest.mark.parametrize("devices", [2, 7])
def test_rounding_never_stops_an_honest_round(devices, sigma, snr_db):
    given = {"antennas": 4, "fading": "none", "sigma": sigma, "snr_db": snr_db, "cell_radius": 1e4}
    run = rounds_of(given | {"fraction_train": 0.6}, sizes=[9] * devices, rounds=2, shape=(20,))
    for index in range(2):
        run.open(index).finish(np.zeros((20, 4)), from_array(np.zeros((devices, 4))))
    assert (run.totals["realised"] <= run.ledger.spent * (1 + 1e-9)).all()
