"""The edge server's round, checked from outside: by what goes into and comes out of the uplink."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from flower_ota import InputError, plan_offline, privacy_budget
from flower_ota.radio.air import analog_uplink
from flower_ota.randomness import Randomness, Stream
from flower_ota.round.optimizer import Optimizer
from flower_ota.round.parts import Radio
from flower_ota.settings import parse_method, parse_settings
from flower_ota.studies.trials import batched_server, run_trials
from flower_ota.tasks.ridge import Ridge


def server(given, *, sizes=(20, 30, 40), dimension=4, rounds=6, shape=(), seed=0, **parts):
    radio = replace(Radio.of(parse_method(given)), **parts)
    randomness = Randomness(seed, shape=shape)
    return batched_server(
        radio, randomness, sizes=np.array(sizes), dimension=dimension, rounds=rounds
    )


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
        received.append(analog_uplink(sent, noise))
        return received[-1].copy()

    charged = []
    for canary in (1, 3):  # two sums that are 2γ apart, in direction and in norm
        edge = server(given, dimension=dimension, uplink=listen)
        plan, signals = edge.plan(0), np.zeros((3, dimension))
        signals[0, 0] = canary
        present = np.array([True, True, not absent])
        edge.receive(plan, np.zeros(dimension), signals.__getitem__, present)
        charged.append(edge.ledger.spent[0])
    first, second = received[0], received[len(received) // 2]
    measured = np.sum((first - second) ** 2) / (2 * np.var(first[1:-1]))
    assert measured == pytest.approx(charged[0], rel=0.025)


def test_with_channel_errors_the_charge_covers_the_worst_true_gain():
    edge = server({"csi_error": 0.3, "sigma": 0.3}, shape=(3000,), rounds=1)
    edge.receive(edge.plan(0), np.zeros((3000, 4)), lambda k: np.zeros(4))
    ratio = edge.totals["realised"] / edge.ledger.spent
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
    }
)


@settings(max_examples=300)
@given(
    radios,
    st.none() | st.lists(st.floats() | st.floats(0, 1), min_size=6, max_size=6),
    st.integers(0, 99),
)
def test_no_policy_breaks_the_budget_or_the_power_limit(given, requests, seed):
    powers = []

    def meter(sent, noise):
        sent = list(sent)
        powers.extend(np.sum(x**2) for _, x in sent)
        return analog_uplink(sent, noise)

    own = {"policy": lambda outlook: requests[outlook.round - 1]} if requests else {}
    edge, rng = server(given, seed=seed, uplink=meter, **own), np.random.default_rng(seed)
    model = np.zeros(4)
    for index in range(6):
        powers.clear()
        before, realised = edge.ledger.spent, edge.totals["realised"].copy()
        plan, present = edge.plan(index), rng.random(3) < 0.8
        model, outcome = edge.receive(plan, model, lambda k: rng.normal(0, 1e3, 4), present)
        if not given["sigma"]:  # with artificial noise, the limit is on the expected power
            limits = np.broadcast_to(edge.link.power, 3)[outcome.plan.weights > 0]
            assert (np.array(powers) <= limits).all()
        assert (edge.ledger.spent[plan.charged == 0] == before[plan.charged == 0]).all()
        assert (edge.totals["realised"] - realised <= plan.charged + 1e-15 * realised).all()
        assert np.isfinite(model).all()
    assert (edge.totals["realised"] <= edge.ledger.spent).all()
    assert (edge.ledger.spent <= edge.ledger.budget).all()


def test_artificial_noise_keeps_the_expected_power_at_the_limit():
    powers = []

    def meter(sent, noise):
        sent = list(sent)
        powers.extend(np.sum(x**2) for _, x in sent)
        return analog_uplink(sent, noise)

    edge = server({"power": "artificial-noise"}, dimension=50_000, uplink=meter)
    edge.receive(edge.plan(0), np.zeros(50_000), lambda k: np.ones(50_000))
    assert max(powers) == pytest.approx(edge.link.power, rel=0.02)


@pytest.mark.parametrize(("access", "snr_db"), [("noma", 17), ("oma", 13)])
def test_online_steps_with_an_oracle_add_up_to_the_offline_plan(access, snr_db):
    given = {"access": access, "predictor": "oracle", "gradient_bound": 0.9, "mu_over_l": 0.3}
    edge = server(given | {"snr_db": snr_db})
    online = np.array([edge.plan(index).alignment for index in range(6)])
    offline = plan_offline(
        edge.control.channel.true,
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
    edge = server({"fraction_train": 0.5, "truncation": 0.7}, sizes=[50] * 8, shape=(200,))
    plan = edge.plan(0)
    assert ((plan.charged > 0) == (plan.weights > 0)).all()
    assert (plan.charged > 0).sum(axis=-1).max() == 4
    assert (edge.control.channel.true[:, 0][plan.charged > 0] >= 0.7).all()


def test_each_device_uses_its_own_epsilon():
    edge = server({"epsilon": [1, 3, 9]})
    for index in range(6):
        edge.plan(index)
    assert [edge.ledger.epsilon_of(k) for k in range(3)] == pytest.approx([1, 3, 9])


@pytest.mark.parametrize("answer", [None, "loud", [1, 2]])
def test_a_policy_that_returns_no_spend_is_named(answer):
    with pytest.raises(InputError, match="a policy has to return"):
        server({}, policy=lambda outlook: answer).plan(0)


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
    ours = Optimizer(parse_method({"learning_rate": 0.1, "regularization": 0.1} | given))
    weights, theirs = np.ones(3), torch.ones(3, dtype=torch.float64, requires_grad=True)
    optimizer = reference([theirs])
    for gradient in np.random.default_rng(0).normal(size=(8, 3)):
        theirs.grad = torch.tensor(gradient)
        optimizer.step()
        weights = ours.step(weights, gradient, np.zeros(1), np.ones(1, bool))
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
