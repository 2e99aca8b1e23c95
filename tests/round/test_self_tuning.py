"""Runs that find their own clip and step, against answers that are known in closed form."""

import json

import numpy as np
import pytest
import torch
from torch import nn

import flower_ota
from flower_ota import FedOTA, InputError, Task, make_client_app, protocol
from flower_ota.device import contribution
from flower_ota.learning.auto_step import AutoStep, Structure
from flower_ota.learning.optimizer import Average
from flower_ota.learning.sample_clip import SampleClip
from flower_ota.privacy.statistic import Poll
from flower_ota.radio.entries import Entries
from flower_ota.randomness import Randomness
from flower_ota.settings import parse_settings
from flower_ota.studies.trials import run_trials
from tests.federation.test_batches_and_centring import MODEL, client
from tests.released import library
from tests.support import start

ONE = np.ones(1)


def prices(inputs=1.0, loss=1.0):
    """A regression whose least loss is about 100, from 57,000 at the start."""
    normal = torch.randn(6000, 5, generator=torch.Generator().manual_seed(0))
    x = normal[:, :4]
    y = 200 + x @ torch.tensor([[100.0], [50], [-60], [20]]) + 10 * normal[:, 4:]
    return Task(
        lambda: nn.Linear(4, 1),
        (inputs * x[:5000], y[:5000]),
        lambda outputs, targets: loss * (outputs - targets).square(),
        (inputs * x[5000:], y[5000:]),
    )


def tuned(task, **given):
    return flower_ota.run(
        task=task, preset="accurate", seed=0, quiet=True, **{"epsilon": 3} | given
    )


@pytest.mark.parametrize(("inputs", "loss"), [(1, 1), (100, 1), (1, 100), (0.01, 1e-4)])
def test_a_regression_reaches_its_noise_floor_at_any_scale(inputs, loss):
    summary = tuned(prices(inputs, loss)).summary
    assert summary["metrics"]["test_loss"] / loss < 115
    assert summary["tuning"]["input_scale"] == pytest.approx(inputs, rel=0.2)
    assert summary["epsilon_spent"] == pytest.approx(3)


def test_whole_updates_find_their_step_whatever_the_local_rate():
    given = {"unit": "device", "devices": 200, "epsilon": 20, "local_learning_rate": 1e-5}
    assert tuned(prices(), **given, rounds=40).summary["metrics"]["test_loss"] < 200


@pytest.mark.parametrize("first", [1e-4, 1, 1e5])
def test_the_clip_settles_where_the_votes_of_a_known_distribution_cancel(first):
    rng, clip = np.random.default_rng(0), SampleClip(first, ())
    norms = 30 * np.exp(rng.standard_normal(20_000))
    for _ in range(8):
        poll = clip.poll
        vote = poll.gain * (poll.votes(np.minimum(poll.clip / norms, 1)).mean() - poll.offset)
        clip.update(vote + 1e-3 * first * rng.standard_normal(), 1e-3 * first * ONE, first, ONE)
    # For a standard normal z, E max(z − t, 0) = 0.38 at t = 0.038.
    assert clip.poll.clip[0] == pytest.approx(30 * np.exp(0.038), rel=0.15)


def test_the_clip_does_not_follow_vanishing_gradients_into_rounding_errors():
    clip, clips = SampleClip(1.0, ()), []
    for norm in [1.0] * 5 + [1e-30] * 40:
        poll = clip.poll
        vote = poll.gain * (poll.votes(np.minimum(poll.clip / norm, 1)) - poll.offset)
        clip.update(vote, 1e-4 * ONE, 1.0, ONE)
        clips.append(clip.poll.clip[0])
    assert min(clips) == pytest.approx(1e-4 * max(clips))


def test_an_overshoot_is_taken_back_to_the_minimum_along_its_line():
    step = AutoStep(Structure([(1, 2)], [False]), 30, (), votes=0)
    curvature, weights, move = np.array([1.0, 9.0]), np.array([2.0, 1.0]), np.array([-1.0, -2.0])
    step.review(curvature * weights, 0 * ONE, 1.0)
    step.state["last_step"] = move
    back, gradient, _ = step.review(curvature * (weights + move), 0 * ONE, 1.0)
    best = weights - move * (curvature * weights @ move) / (curvature * move @ move)
    np.testing.assert_allclose(weights + move + back, best)
    np.testing.assert_allclose(gradient, curvature * best)


def test_noise_alone_does_not_raise_the_rate():
    rng, step = np.random.default_rng(0), AutoStep(Structure([(1, 3)], [False]), 300, (500,), 0)
    for _ in range(300):
        _, gradient, _ = step.review(0.01 * rng.standard_normal((500, 3)), 0.01 * ONE, 1.0)
        step.state["last_step"] = -gradient
    assert np.median(step.state["rate_factor"]) == 1
    assert np.mean(step.state["rate_factor"] > 3) < 0.01


@pytest.mark.parametrize(("draw", "is_shrunk"), [("uniform", True), ("laplace", False)])
def test_large_inputs_shrink_a_fresh_first_layer_but_not_a_trained_one(draw, is_shrunk):
    step = AutoStep(Structure([(20, 50), (20,)], [True, False]), 30, (), votes=2)
    weights = 0.1 * getattr(np.random.default_rng(0), draw)(size=1022)
    angle = 2 * np.pi * np.log(100) / 32
    after = step.survey(weights, np.array([np.cos(angle), np.sin(angle)]), 0 * ONE)
    wanted = 0.6 / 100 / np.sqrt(50) if is_shrunk else np.sqrt(np.mean(weights[:1000] ** 2))
    assert np.sqrt(np.mean(after[:1000] ** 2)) == pytest.approx(wanted)
    np.testing.assert_array_equal(after[1000:], weights[1000:])


@pytest.mark.parametrize(("gradients", "result"), [([1, -1] * 4, 3.5), ([1] * 8, 7)])
def test_only_models_that_circle_are_averaged(gradients, result):
    average = Average(first=0, rounds=8)
    found = [average.add(t, t * ONE, g * ONE, ONE)[0] for t, g in enumerate(gradients)]
    assert found == [*range(7), result]


def gap(seeds=30, **given):
    settings = parse_settings({"preset": "accurate"} | given)
    return run_trials(settings, range(seeds))["optimality_gap"].mean()


@pytest.mark.slow
def test_more_blocks_do_not_hurt_ridge():
    short, longer, longest = (gap(60, blocks=blocks) for blocks in (30, 100, 300))
    assert max(longer, longest) < min(1.3e-4, short)


def test_batched_trials_vote_as_the_devices_do():
    given = {"clip": "auto", "blocks": 8, "keep_fraction": 0.6}
    single = flower_ota.run(preset="accurate", **given, seed=0, quiet=True).summary["metrics"]
    assert gap(1, **given) == pytest.approx(single["optimality_gap"], rel=1e-6)


def test_the_votes_are_sent_in_every_round_and_all_else_in_turn():
    entries = Entries.of(12, 0.4, 1, pinned=2)
    orders = [entries.shuffled(Randomness(0), index).order.tolist() for index in range(4)]
    assert all(order[:2] == [10, 11] and len(set(order)) == 5 for order in orders)
    assert {entry for order in orders for entry in order} == set(range(12))


@pytest.mark.parametrize("last", [1, 2, 7])
def test_a_resumed_run_ends_like_one_that_never_stopped(last, tmp_path):
    def stop(line):
        if line["round"] == last:
            raise KeyboardInterrupt

    given, task = {"rounds": 10, "averaging": 0.6}, prices(100)
    with pytest.raises(KeyboardInterrupt):
        tuned(task, **given, out=tmp_path, on_round=stop)
    resumed, whole = flower_ota.resume(tmp_path, task=task, quiet=True), tuned(task, **given)
    assert resumed.summary["tuning"] == whole.summary["tuning"]
    assert resumed.summary["metrics"] == whole.summary["metrics"]
    assert "inputs of RMS" in flower_ota.report(tmp_path).html


@pytest.mark.parametrize(
    "more", [{}, {"neighbours": "add-remove", "batch_fraction": 0.5, "subcarriers": 2}]
)
def test_both_flower_apis_give_the_same_model(more, monkeypatch):
    monkeypatch.setattr(library, "ROUNDS", 9)
    new = library.message_api("gradient_reply", preset="accurate", **more)
    old = library.legacy_api("sample", preset="accurate", **more)
    np.testing.assert_equal(new["model"], old["model"])
    assert new["last round"]["input_scale"] != 1


def test_messages_and_simulated_devices_give_the_same_model():
    given = {"rounds": 9, "devices": 3, "centring": 0.1}
    together = tuned(prices(100), **given).summary
    apart = tuned(prices(100), **given, round_timeout=999).summary
    assert apart["metrics"] == pytest.approx(together["metrics"], rel=1e-3)
    for key in ("last_clip", "rate_factor", "input_scale"):
        assert apart["tuning"][key] == pytest.approx(together["tuning"][key], rel=1e-3)


def test_one_client_that_is_too_old_to_vote_is_found_before_any_charge(monkeypatch):
    read, asked = contribution._request, []

    def first_as_released(config):
        asked.append(json.loads(config[protocol.KEY]))
        unknown = len(asked) == 1 and "votes" in asked[0]
        return read({} if unknown else config)

    monkeypatch.setattr(contribution, "_request", first_as_released)
    app = make_client_app(library.model_fn, library.data_fn, nn.CrossEntropyLoss())
    arrays = {name: x.numpy() for name, x in library.model_fn().state_dict().items()}
    ignores_the_poll = client()
    for clients, model in [(app, arrays), (ignores_the_poll, MODEL)]:
        strategy = FedOTA(preset="accurate", min_available_nodes=3)
        with pytest.raises(InputError, match="too old"):
            start(strategy, clients, 3, model, 4)
        assert strategy.ledger.charges == 0


def audit(task="ridge"):
    given = {"epsilon": 2, "delta": 0.01, "devices": 3, "blocks": 4, "seed": 0, "clip": "auto"}
    return flower_ota.audit(task=task, preset="accurate", **given, trials=4000, quiet=True).summary


def test_the_audit_passes_the_votes_and_the_survey():
    found = audit(prices())
    assert not found["violated"]
    assert found["epsilon_lower_bound"] > 1.2
    assert 1 < found["task"]["largest_move"] <= 2


def test_the_audit_catches_a_vote_that_rides_on_top_of_the_clip(monkeypatch):
    monkeypatch.setattr(Poll, "gain", property(lambda poll: poll.length / poll.clip))
    assert "the attack proves a larger ε than is claimed" in audit()["findings"]
    assert any("clips to the sum" in finding for finding in audit(prices())["findings"])
