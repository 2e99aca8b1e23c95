import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flower_ota import InputError, plan_offline
from flower_ota.power.link import Link
from flower_ota.power.offline import gap_bound
from flower_ota.power.round_weights import RoundWeights
from flower_ota.power.selection import truncate
from flower_ota.power.waterfill import waterfill
from flower_ota.power.weights import descent_weights, momentum_weights
from tests.support import KNOWN

CONSTANTS = {"clip": 2.0, "power": 400.0, "noise_power": 0.5, "mu_over_L": 0.3, "budget": 1.5}


@pytest.mark.parametrize("case", KNOWN["noma_offline"])
def test_plans_match_known_answers(case):
    given = (case["gains"], case["sizes"], case["gradient_bounds"])
    plan = plan_offline(*given, **{key: case[key] for key in CONSTANTS})
    assert plan.alignment == pytest.approx(case["alignment"], rel=1e-9)
    assert plan.free == case["free"]
    assert np.sum(plan.spend == plan.caps) == case["rounds_at_full_power"]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("access", ["noma", "oma"])
def test_plans_match_a_convex_solver(access, seed):
    rng = np.random.default_rng(seed)
    gains, sizes, bounds = (
        rng.uniform(0.3, 2, (6, 3)),
        rng.integers(40, 90, 3),
        rng.uniform(1, 2, 3),
    )
    plan = plan_offline(gains, sizes, bounds, access=access, **CONSTANTS)
    # The paper's problem, in the variables c², with one c for all devices under NOMA.
    squared = cp.Variable((6, 1 if access == "noma" else 3), pos=True)
    each = squared @ np.ones((1, 3)) if access == "noma" else squared
    objective = cp.sum(0.7 ** -np.arange(1, 7) @ cp.inv_pos(squared * 100))
    privacy = cp.sum(each, axis=0) * 2 * 2.0**2 / 0.5 <= 1.5
    power = cp.multiply(each, (sizes * bounds / gains) ** 2) / 400 <= 1
    cp.Problem(cp.Minimize(objective), [privacy, power]).solve()
    assert plan.alignment.ravel() == pytest.approx(np.sqrt(squared.value).ravel(), rel=2e-3)


@given(
    st.lists(st.floats(0, 1e6) | st.just(0.0), min_size=1, max_size=40),
    st.floats(0, 1),
    st.floats(0, 1e6),
)
def test_waterfilling_respects_and_uses_what_there_is(caps, mu_over_l, budget):
    caps = np.array(caps)
    spends = waterfill(caps, descent_weights(len(caps), mu_over_l), budget)
    assert ((spends >= 0) & (spends <= caps)).all()
    assert spends.sum() == pytest.approx(min(budget, caps.sum()), rel=1e-9, abs=1e-300)


@pytest.mark.parametrize("mu_over_l", [0, 0.9, 1])
def test_ten_thousand_rounds_do_not_overflow(mu_over_l):
    constants = CONSTANTS | {"mu_over_L": mu_over_l}
    plan = plan_offline(np.ones((10_000, 2)), [50, 50], [1, 1], **constants)
    assert np.isfinite(plan.alignment).all()
    assert 1.5 * (1 - 1e-9) < np.sum(2 * (plan.alignment * 2.0) ** 2 / 0.5) <= 1.5


def test_leading_axes_hold_trials_and_budgets():
    gains = np.random.default_rng(0).uniform(0.1, 2, (5, 4, 3))
    budgets = np.array([0.1, 3.0])
    for access in ("noma", "oma"):
        keywords = CONSTANTS | {"access": access}
        batch = plan_offline(gains, [50] * 3, 1, **keywords | {"budget": budgets[:, None]})
        single = plan_offline(gains[2], [50] * 3, 1, **keywords | {"budget": 3.0})
        assert batch.alignment[1, 2] == pytest.approx(single.alignment, rel=1e-12)


@pytest.mark.parametrize(
    "change",
    [{"clip": 0}, {"budget": np.nan}, {"mu_over_L": 2}, {"access": "x"}, {"power": [1] * 3}],
)
def test_bad_plans_are_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        plan_offline(np.ones((3, 2)), [1, 1], [1, 1], **CONSTANTS | change)


def test_the_gap_bound_is_tight_for_an_isotropic_loss():
    # With μ = L, the last step leaves only its own noise.
    rng = np.random.default_rng(0)
    error = rng.normal(0, np.sqrt(9.0) / 50, (100_000, 4)) / 2
    bound = gap_bound(np.array([np.inf, 9.0]), initial_gap=7, mu=2, L=2, dimension=4, samples=50)
    assert np.mean(np.sum(error**2, axis=1)) == pytest.approx(bound, rel=0.01)


def test_the_gap_bound_unrolls_the_lemmas_recursion():
    noise, gap = np.array([3.0, 1.0, 2.0]), 7.0
    for variance in noise:
        gap = 0.75 * gap + 4 * variance / (2 * 2 * 5**2)
    assert gap_bound(noise, initial_gap=7, mu=0.5, L=2, dimension=4, samples=5) == pytest.approx(
        gap
    )


def test_weights_without_momentum_match_their_integral():
    # ∫ x (1 − x)^(2n) dx/x = 1/(2n + 1), apart from the grid's last point at x = 1.
    influence = np.exp(2 * momentum_weights(50, 0.0))[::-1][1:] * (2 * np.arange(1, 50) + 1)
    assert influence == pytest.approx(influence.mean(), rel=0.02)


def test_filling_noise_meets_the_spend_with_the_weakest_device_at_full_power():
    link = Link(clip=1.0, power=1e6, dimension=20, norm_weight=0.1, csi_error=0.1)
    gains, loads, weights = np.array([1.0, 0.5, 2]), np.array([30.0, 20, 40]), np.array([1, 0.8, 1])
    sigma = link.filling_noise(np.array([0.2]), gains, loads, weights)
    alignment = link.group_min(link.reach(gains, loads, sigma) / weights)
    assert link.spend(alignment, np.sum(weights**2) * sigma**2) == pytest.approx(0.2)


@pytest.mark.parametrize("shared", [True, False])
def test_truncation_drops_a_deep_fade_and_no_more(shared):
    def kept(noise):
        return truncate(np.ones(4, bool), np.array(noise), np.ones(4), np.array([1.0]), shared)[0]

    assert kept([0.01, 0.02, 50, 0.01]).tolist() == [True, True, False, True]
    assert kept([0.01, 0.02, 0.03, 0.01]).all()


@pytest.mark.parametrize(
    "weights",
    [momentum_weights(3000, 0.9), descent_weights(3000, 0.3), np.zeros(3000)],
    ids=["momentum", "descent", "equal"],
)
@pytest.mark.parametrize(("index", "chance"), [(0, 1.0), (1500, 0.3)])
def test_merging_a_long_runs_rounds_keeps_the_plan(weights, index, chance):
    rng, later = np.random.default_rng(0), 2999 - index
    cap, forecast = rng.uniform(0, 2, 40), rng.uniform(0.5, 2, (40, 5))
    forecast[0], budget = 0, np.append(5, np.geomspace(1e-3, 1e4, 39))
    caps, merged = RoundWeights(weights).ahead(index, cap, forecast, chance, budget)
    assert caps.shape[-1] < later / 4
    every = np.pad(chance * forecast, [(0, 0), (0, later - 5)], "edge")
    claims = np.append(weights[index], weights[index + 1 :] + np.log(chance))
    expected = waterfill(np.column_stack([cap, every]), claims, budget)[:, 0]
    assert waterfill(caps, merged, budget)[:, 0] == pytest.approx(expected, rel=1e-8, abs=0)
