"""Slices under `gradient-bound = auto`, whose entries are mixed before they are dealt out."""

import numpy as np
import pytest

from flower_ota.radio.entries import Entries
from flower_ota.radio.transmitter import transmit
from flower_ota.randomness import Randomness
from flower_ota.settings import parse_settings
from flower_ota.studies.audit.impulses import measure_round
from flower_ota.studies.trials import run_trials
from tests.round.support import from_array, rounds_of


@pytest.mark.parametrize(
    "given",
    [
        {"subcarriers": 8, "snr_db": 10, "fading": "none"},
        {"model_blocks": 4, "snr_db": 0},
        {"subcarriers": 8, "model_blocks": 8, "snr_db": 20, "fading": "rayleigh"},
        {"subcarriers": 4, "snr_db": 10, "access": "oma"},
        {"subcarriers": 4, "snr_db": 10, "keep_fraction": 0.8},
    ],
    ids=str,
)
def test_ridge_keeps_up_with_the_best_fixed_bound(given):
    def gap(bound):
        settings = parse_settings(given | {"gradient_bound": bound, "rounds": 30, "data_seed": 3})
        return run_trials(settings, range(6))["optimality_gap"].mean()

    assert gap("auto") < 3 * min(gap(bound) for bound in (0.125, 0.25, 0.5, 1, 2))


@pytest.mark.parametrize("snr_db", [0, 15])
def test_so_does_a_wide_model_whose_gradient_lies_in_two_entries(snr_db):
    target = np.eye(256)[3] - 3 * np.eye(256)[100]

    def error(bound):
        given = {"subcarriers": 64, "snr_db": snr_db, "gradient_bound": bound}
        given |= {"clip": 3, "learning_rate": 0.5, "noise_aware": True}
        run = rounds_of(given, sizes=[1000] * 4, dimension=256, rounds=30, shape=(3,))
        model = np.zeros((3, 256))
        for index in range(30):
            gradient = (model - target)[:, None]
            gradient /= np.maximum(np.linalg.norm(gradient, axis=-1, keepdims=True) / 3, 1)
            model, _ = run.open(index).finish(model, from_array(np.tile(1000 * gradient, (4, 1))))
        return np.mean((model - target) ** 2)

    assert error("auto") < 3 * min(error(bound) for bound in (0.5, 1, 2, 4))


@pytest.mark.parametrize(("keep", "pinned"), [(1, 0), (0.6, 1)])
def test_mixing_is_orthogonal_and_the_server_undoes_it(keep, pinned):
    entries = Entries.of(23, keep, 4, pinned, mixed=True).shuffled(Randomness(0), 1)
    parts = entries.cut(np.eye(23)).swapaxes(0, 1)
    is_sent = np.isin(np.arange(23), entries.order)
    matrix = parts.reshape(23, -1)
    assert matrix @ matrix.T == pytest.approx(np.diag(1.0 * is_sent))
    assert np.array([entries.join(part) for part in parts]) == pytest.approx(np.diag(1.0 * is_sent))


@pytest.mark.parametrize("signal", [np.eye(4096)[7], np.ones(4096) / 64], ids=["one", "all"])
def test_each_slice_gets_about_its_share_of_the_energy(signal):
    entries = Entries.of(4096, 1, 16, mixed=True).shuffled(Randomness(0), 0)
    assert np.sum(entries.cut(signal[None]) ** 2, axis=-1) == pytest.approx(1 / 16, rel=0.4)


@pytest.mark.parametrize(
    "given",
    [
        {"subcarriers": 1},
        {"access": "digital"},
        *({"gradient_bound": rule} for rule in ("pilot", "paper", "clip", 0.5)),
    ],
    ids=str,
)
def test_one_slice_and_the_other_rules_send_the_entries_as_they_are(given):
    run = rounds_of({"subcarriers": 2} | given)
    parts = run.transmit_parameters(run.charge(0).plan).entries.cut(np.arange(4.0)[None])
    assert sorted(parts.ravel()) == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "given", [{}, {"access": "oma", "keep_fraction": 0.7}, {"unit": "device"}], ids=str
)
def test_a_sample_can_still_fill_one_slice_and_is_charged_for_that(given):
    given = given | {"subcarriers": 3, "fading": "rayleigh", "gradient_bound": "auto"}
    run = rounds_of(given, dimension=8, shape=(1,))
    costs, charges = measure_round(run, 0, range(3))
    assert run.air.model.tx.entries.signs is not None
    assert (costs <= charges * (1 + 1e-6)).all()
    assert costs == pytest.approx(charges, rel=0.1 if "unit" in given else 1e-6)


def test_neighbours_arrive_within_the_charge_whether_or_not_they_are_shrunk():
    given = {"subcarriers": 4, "fading": "rayleigh", "snr_db": 0, "neighbours": "add-remove"}
    run, rng = rounds_of(given, dimension=11, shape=(500,)), np.random.default_rng(0)
    paid = run.open(0)
    tx = run.transmit_parameters(paid.plan)
    sums = rng.normal(size=(500, 3, 11)) * 10 ** rng.uniform(-2, 2, (500, 3, 1))
    sample = rng.normal(size=sums.shape) * (rng.random(sums.shape) < 0.2) + 1e-9
    sample /= np.linalg.norm(sample, axis=-1, keepdims=True)

    def sent(signals):
        chunks = transmit([(np.arange(3), signals)], tx, run.randomness)
        return np.concatenate([chunk.x for chunk in chunks], axis=-2)

    shift = (sent(sums + sample) - sent(sums)) * paid.state.gains[..., None]
    shares = np.sum(shift**2, axis=(1, 3)) / 2 / paid.release.charge
    assert 0.7 < shares.max() <= 1


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e308])
def test_a_signal_without_a_finite_norm_is_silent_and_leaves_the_others_alone(bad):
    def model(value):
        signals = np.random.default_rng(0).normal(size=(3, 8))
        signals[1] = (
            value * np.eye(8)[2] if np.isfinite(value) else np.where(np.eye(8)[2], value, 1)
        )
        run = rounds_of({"subcarriers": 4}, dimension=8)
        return run.open(0).finish(np.zeros(8), from_array(signals))[0]

    assert np.array_equal(model(bad), model(0.0))
