"""The round, checked from outside: by what goes into and comes out of the uplink."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from flower_ota import InputError, RunError, plan_offline, privacy_budget
from flower_ota.learning.optimizer import Optimizer
from flower_ota.power.parts import Radio
from flower_ota.randomness import Randomness, Stream
from flower_ota.settings import parse_method, parse_settings
from flower_ota.studies.trials import run_trials
from flower_ota.tasks.builtin.ridge import Ridge
from tests.round.support import from_array, plain_uplink, rounds_of


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"access": "oma"},
        {"sigma": 0.8},
        {"power": "artificial-noise"},
        {"power": "artificial-noise", "access": "oma"},
        {"epsilon": [1, 5, 9], "sigma": 0.5},
        {"gradient_bound": "clip", "power": "static", "snr_db": 0},
    ],
)
@pytest.mark.parametrize("absent", [False, True])
def test_the_noise_received_is_the_noise_charged_for(given, absent):
    """Measure Δ²/(2m²) on the received signals of two neighbouring inputs."""
    dimension, received = 40_000, []

    def listen(sent, noise):
        received.append(plain_uplink(sent, noise))
        return received[-1].copy()

    charged = []
    for canary in (1, 3):  # two sums that are 2γ apart, in direction and in norm
        run = rounds_of(given, dimension=dimension, uplink=listen)
        signals = np.zeros((3, dimension))
        signals[0, 0] = canary
        present = np.array([True, True, not absent])
        run.open(0).finish(np.zeros(dimension), from_array(signals), present)
        charged.append(run.ledger.spent[0])
    first, second = received[0], received[len(received) // 2]
    measured = np.sum((first - second) ** 2) / (2 * np.var(first[1:-1]))
    assert measured == pytest.approx(charged[0], rel=0.025)


def test_with_channel_errors_the_charge_covers_the_worst_true_gain():
    run = rounds_of({"csi_error": 0.3, "sigma": 0.3}, shape=(3000,), rounds=1)
    run.open(0).finish(np.zeros((3000, 4)), from_array(np.zeros((3, 4))))
    ratio = run.totals["realised"] / run.ledger.spent
    assert 0.85 < ratio.max() <= 1
    assert ratio.mean() < 0.7


radios = st.fixed_dictionaries(
    {
        "epsilon": st.sampled_from([0.01, 5, 1000, [0.5, 2, 8]]),
        "access": st.sampled_from(["noma", "oma"]),
        "snr_db": st.floats(-40, 80) | st.just([0, 10, 30]),
        "fading": st.sampled_from(["rician", "rayleigh", "none"]),
        "gradient_bound": st.sampled_from(["pilot", "paper", "clip", 0.01]),
        "csi_error": st.sampled_from([0, 0.4]),
        "sigma": st.sampled_from([0, 2]),
        "truncation": st.sampled_from(["off", "auto", 0.8]),
        "fraction_train": st.sampled_from([1, 0.5]),
        "cell_radius": st.sampled_from([None, 800]),
        "unit": st.sampled_from(["sample", "device"]),
        "neighbours": st.sampled_from(["replace", "add-remove"]),
        "antennas": st.sampled_from([1, 1, 2, 4]),
        "observer": st.sampled_from(["antennas", "combiner"]),
        "subcarriers": st.sampled_from([1, 1, 3]),
        "model_blocks": st.sampled_from([1, 2]),
        "keep_fraction": st.sampled_from([1, 0.5]),
    }
)


@settings(max_examples=100)
@given(
    radios,
    st.none() | st.lists(st.floats() | st.floats(0, 1), min_size=6, max_size=6),
    st.integers(0, 99),
)
def test_no_policy_breaks_the_budget_or_the_power_limit(given, requests, seed):
    powers = []

    def meter(sent, noise):
        sent = list(sent)
        powers.extend(np.sum(abs(x) ** 2) for _, x in sent)
        return plain_uplink(sent, noise)

    if (given["neighbours"], given["unit"]) == ("add-remove", "sample"):
        given |= {"batch_fraction": [1, 0.1][seed % 2], "centring": [0, 0.1][seed % 3 == 0]}
    own = {"policy": lambda outlook: requests[outlook.round - 1]} if requests else {}
    run, rng = rounds_of(given, seed=seed, uplink=meter, **own), np.random.default_rng(seed)
    model = np.zeros(4)
    for index in range(6):
        powers.clear()
        before, realised = run.ledger.spent, run.totals["realised"].copy()
        signals, present = from_array(rng.normal(0, 1e3, (3, 4))), rng.random(3) < 0.8
        model, outcome = run.open(index).finish(model, signals, present)
        plan = outcome.plan
        if not given["sigma"]:  # with artificial noise, the limit is on the expected power
            limits = np.broadcast_to(plan.link.power * plan.entries.slices, 3)[plan.senders]
            assert (np.array(powers) <= limits).all()
        assert (run.ledger.spent[plan.charged == 0] == before[plan.charged == 0]).all()
        assert (run.totals["realised"] - realised <= plan.charged + 1e-15 * realised).all()
        assert np.isfinite(model).all()
    assert (run.totals["realised"] <= run.ledger.spent).all()
    assert (run.ledger.spent <= run.ledger.budget).all()


def test_artificial_noise_keeps_the_expected_power_at_the_limit():
    powers = []

    def meter(sent, noise):
        sent = list(sent)
        powers.extend(np.sum(abs(x) ** 2) for _, x in sent)
        return plain_uplink(sent, noise)

    run = rounds_of({"power": "artificial-noise"}, dimension=50_000, uplink=meter)
    run.open(0).finish(np.zeros(50_000), from_array(np.ones((3, 50_000))))
    assert max(powers) == pytest.approx(run.control.link.power, rel=0.02)


@pytest.mark.parametrize(("access", "snr_db"), [("noma", 17), ("oma", 13)])
def test_online_steps_with_an_oracle_add_up_to_the_offline_plan(access, snr_db):
    given = {"access": access, "predictor": "oracle", "gradient_bound": 0.9, "mu_over_l": 0.3}
    run = rounds_of(given | {"snr_db": snr_db})
    online = np.array([run.open(index).plan.alignment for index in range(6)])
    offline = plan_offline(
        run.channel.true,
        [20, 30, 40],
        0.9,
        clip=1,
        power=4 * 10 ** (snr_db / 10),
        noise_power=1,
        mu_over_L=0.3,
        budget=privacy_budget(5, 1e-5),
        access=access,
    )
    assert 0 < np.mean(offline.spend == offline.caps) < 1
    assert online.ravel() == pytest.approx(offline.alignment.ravel(), rel=1e-9)


def test_only_those_who_send_are_charged():
    run = rounds_of({"fraction_train": 0.5, "truncation": 0.7}, sizes=[50] * 8, shape=(200,))
    plan = run.open(0).plan
    assert ((plan.charged > 0) == plan.senders).all()
    assert (plan.charged > 0).sum(axis=-1).max() == 4
    assert (run.channel.true[:, 0][plan.charged > 0] >= 0.7).all()


def test_each_device_uses_its_own_epsilon():
    run = rounds_of({"epsilon": [1, 3, 9]})
    for index in range(6):
        run.open(index)
    assert [run.ledger.epsilon_of(k) for k in range(3)] == pytest.approx([1, 3, 9])


@pytest.mark.parametrize("answer", [None, "loud", [1, 2]])
def test_a_policy_that_returns_no_spend_is_named(answer):
    with pytest.raises(InputError, match="a policy has to return"):
        rounds_of({}, policy=lambda outlook: answer).open(0)


@pytest.mark.parametrize(
    ("given", "reference"),
    [
        (
            {"momentum": 0.8},
            lambda p: torch.optim.SGD(p, 0.1, 0.8, weight_decay=0.2, nesterov=True),
        ),
        ({"optimizer": "adam"}, lambda p: torch.optim.Adam(p, 0.1, (0.9, 0.99), weight_decay=0.2)),
    ],
)
def test_optimisers_match_torch(given, reference):
    given = given | {"learning_rate": 0.1, "regularization": 0.1, "power": "ideal"}
    ours = rounds_of(given, sizes=[1], dimension=3, rounds=8)
    weights, theirs = np.ones(3), torch.ones(3, dtype=torch.float64, requires_grad=True)
    optimizer = reference([theirs])
    for index, gradient in enumerate(np.random.default_rng(0).normal(size=(8, 3))):
        theirs.grad = torch.tensor(gradient)
        optimizer.step()
        weights = ours.open(index).finish(weights, from_array(gradient[None]))[0]
    assert weights == pytest.approx(theirs.detach().numpy(), abs=1e-7)


@pytest.mark.parametrize("access", ["noma", "oma"])
def test_the_paper_preset_is_the_papers_algorithm(access):
    """Algorithms 1 and 2 written out with loops and bisection, on the same random numbers."""
    given = parse_settings({"preset": "paper", "access": access, "blocks": 8, "devices": 2})
    problem, rounds, random = Ridge(given), given.rounds, Randomness(4)
    gains = Radio.of(given).channel(random, rounds, 2).true
    groups = [[0, 1]] if access == "noma" else [[0], [1]]
    power, clip, size = 1000 * 10, 20, 5000
    w, bounds, left = np.zeros(10), [clip] * 2, [privacy_budget(20, 0.01, "paper")] * 2
    for t in range(rounds):
        estimate = 0
        for g, group in enumerate(groups):
            h = gains[t, group]
            squares = [min(h**2)] + [min(5 / 6 * h**2 + 1 / 6)] * (rounds - t - 1)
            caps = 2 * clip**2 * power * np.array(squares) / (size * bounds[g]) ** 2
            shape, low, high = (1 - problem.mu / problem.L) ** (-np.arange(rounds - t) / 2), 0, 1e3
            for _ in range(200):
                level = (low + high) / 2
                low, high = (
                    (level, high)
                    if np.minimum(caps, level * shape).sum() < left[g]
                    else (low, level)
                )
            spend = min(caps[0], level)
            left[g] -= spend
            c, y = np.sqrt(spend / 2) / clip, random.normal(Stream.NOISE, t + 1, g, size=10)
            for k in group:
                u, v = problem.parts[k]
                each = (u @ w - v)[:, None] * u
                each *= np.minimum(1, clip / np.linalg.norm(each, axis=1))[:, None]
                x = c / gains[t, k] * (each.sum(axis=0) + size * 2 * 5e-5 * w)
                y = y + gains[t, k] * x * min(1, np.sqrt(power) / np.linalg.norm(x))
            bounds[g] = np.linalg.norm(y) / (c * size * len(group))
            estimate += y / c / 10_000
        w = w - estimate / problem.L
        w *= min(1, 10 / np.linalg.norm(w))
    assert run_trials(given, [4])["optimality_gap"] == pytest.approx(problem.gap(w), rel=1e-6)


@pytest.mark.parametrize(
    ("access", "power", "low", "high"),
    [
        ("noma", "adaptive", 2e-4, 4e-4),
        ("noma", "static", 4e-3, 8e-3),
        ("noma", "full", 1e-5, 3e-5),
        ("oma", "adaptive", 2e-3, 6e-3),
        ("oma", "static", 5e-3, 11e-3),
        ("oma", "full", 1e-3, 5e-3),
    ],
)
def test_online_ridge_gaps(access, power, low, high):
    given = parse_settings({"preset": "paper", "access": access, "power": power})
    assert low < run_trials(given, range(100))["optimality_gap"].mean() < high


def test_the_defaults_beat_the_paper_tenfold_on_ridge():
    given = parse_settings({"epsilon": 20, "delta": 0.01, "snr_db": 30})
    assert run_trials(given, range(100))["optimality_gap"].mean() <= 3e-5


@pytest.mark.parametrize("given", [{}, {"neighbours": "add-remove"}, {"antennas": 3}], ids=str)
def test_under_oma_a_signal_and_its_own_noise_share_the_channel_error(given):
    given |= {"access": "oma", "csi_error": 0.2, "power": "artificial-noise", "snr_db": 60}
    run = rounds_of(given, shape=(2000,), rounds=1)
    run.open(0).finish(np.zeros((2000, 4)), from_array(np.zeros((3, 4))))
    assert np.quantile(run.totals["realised"] / run.ledger.spent, 0.05) > 0.99
    assert (run.totals["realised"] <= run.ledger.spent).all()


def test_sampling_the_least_spent_uses_more_of_the_budget():
    used = {}
    for rule in ("uniform", "least-spent"):
        given = {"fraction_train": 0.1, "sampling": rule, "unit": "device"}
        run = rounds_of(given, sizes=[1] * 100, rounds=30, shape=(20,))
        senders = [run.open(index).plan.senders.sum(axis=-1) for index in range(30)]
        assert (np.array(senders) == 10).all()
        used[rule] = np.mean(run.ledger.spent / run.ledger.budget)
    assert used["uniform"] < 0.6
    assert used["least-spent"] > 0.75


def test_a_round_can_be_finished_only_once():
    paid, signals = rounds_of({}).open(0), from_array(np.zeros((3, 4)))
    paid.finish(np.zeros(4), signals)
    with pytest.raises(RunError, match="charge of its own"):
        paid.finish(np.zeros(4), signals)


@pytest.mark.parametrize(
    "given", [{}, {"access": "oma"}, {"antennas": 2, "subcarriers": 2}], ids=str
)
def test_the_chunks_and_the_uplink_do_not_change_the_model(given):
    signals = np.random.default_rng(0).normal(size=(3, 5))

    def one_by_one(devices):
        return ((np.array([k]), signals[[k]]) for k in devices)

    ways = [(from_array(signals), {}), (one_by_one, {})]
    ways.append((from_array(signals.astype(np.longdouble)), {"uplink": plain_uplink}))
    first, *others = (
        rounds_of(given, dimension=5, **parts).open(0).finish(np.zeros(5), way)[0]
        for way, parts in ways
    )
    assert others == [pytest.approx(first, rel=1e-12)] * 2


def test_adding_or_removing_needs_half_the_noise():
    replace, add = (
        rounds_of({"neighbours": kind}).open(0).plan.alignment for kind in ("replace", "add-remove")
    )
    assert add == pytest.approx(2 * replace)


def test_the_step_decays_over_the_second_half():
    optimizer = Optimizer(parse_method({"learning_rate": 1, "schedule": "decay"}), 8)
    steps = [optimizer.step(t, np.zeros(1), -np.ones(1), 0, np.ones(1, bool)) for t in range(8)]
    assert np.ravel(steps).tolist() == [1, 1, 1, 1, 1, 0.75, 0.5, 0.25]


def test_centring_spends_its_share_on_the_mean_of_the_inputs():
    inputs = np.random.default_rng(0).normal(1, 1, size=(3, 2000, 4))
    inputs /= np.linalg.norm(inputs, axis=-1, keepdims=True)
    run = rounds_of({"centring": 0.05, "clip": 7, "snr_db": 70}, sizes=[2000] * 3)
    mean, outcome = run.open(0).finish(np.zeros(4), from_array(inputs.sum(axis=1)))
    assert run.ledger.spent == pytest.approx(0.05 * run.ledger.budget)
    assert outcome.tx.noise_std == pytest.approx(np.sqrt(2 / run.ledger.spent[0]) / 6000)
    assert mean == pytest.approx(inputs.mean(axis=(0, 1)), abs=4 * outcome.tx.noise_std)
    for index in range(1, 6):
        run.open(index)
    assert run.ledger.spent == pytest.approx(run.ledger.budget)


@pytest.mark.parametrize("start", [0.01, 0.1, 10, 1000])
@pytest.mark.parametrize("given", [{}, {"subcarriers": 2}, {"access": "digital"}], ids=str)
def test_the_automatic_clip_finds_the_median_norm(start, given):
    rng, given = np.random.default_rng(0), given | {"epsilon": 80 if "access" in given else 8}
    updates = np.eye(4)[0] * rng.lognormal(0, 0.3, size=(100, 1))
    auto = {"unit": "device", "clip": "auto", "initial_clip": start}
    run = rounds_of(given | auto, sizes=[1] * 100, rounds=20)
    for index in range(20):
        run.open(index).finish(np.zeros(4), from_array(updates))
    assert 0.7 < run.server.clip.item() < 1.3
    assert (run.totals["realised"] <= run.ledger.spent).all()
