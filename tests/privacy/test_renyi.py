import dp_accounting
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from randomgen import AESCounter
from scipy import stats

from flower_ota import InputError
from flower_ota.privacy import renyi
from flower_ota.randomness import Randomness, Stream
from tests.round.support import rounds_of
from tests.support import KNOWN


@pytest.mark.parametrize("case", KNOWN["sampled_renyi_cost"])
def test_costs_match_known_answers(case):
    spend = np.array(0.5 / case["noise_multiplier"] ** 2)
    cost = renyi.Price(case["order"], case["rate"]).cost(spend)
    assert cost * case["order"] == pytest.approx(case["cost"], rel=1e-9)


@given(
    st.sampled_from([2, 7, 32, 4096]),
    st.sampled_from([1e-6, 0.02, 0.999]),
    st.floats(-30, 8).map(lambda x: 10**x) | st.sampled_from([0, np.inf]),
)
def test_the_inverse_is_tight_and_on_the_private_side(order, rate, cost):
    price = renyi.Price(order, rate)
    back = price.cost(price.spend(np.array([[cost]])))
    assert cost * (1 - 1e-8) <= back.item() <= cost


@pytest.mark.parametrize(
    "given", [{}, {"snr_db": -5, "fading": "rayleigh"}, {"centring": 0.05}], ids=str
)
def test_a_whole_run_agrees_with_dp_accounting(given):
    given |= {"epsilon": 3, "neighbours": "add-remove", "batch_fraction": 0.02}
    run = rounds_of(given, sizes=[600] * 3, rounds=50, dimension=400)
    theirs = dp_accounting.rdp.RdpAccountant([run.ledger.order])
    for index in range(50):
        plan = run.open(index).plan
        if plan.alignment.item():
            z = 1 / (plan.alignment.item() * np.sqrt(plan.link.overhead))
            rate = 0.02 if index >= run.first else 1
            theirs.compose(
                dp_accounting.PoissonSampledDpEvent(rate, dp_accounting.GaussianDpEvent(z))
            )
    assert run.ledger.epsilon_spent == pytest.approx(theirs.get_epsilon(1e-5), rel=1e-8)
    assert (2 if "snr_db" in given else 2.99) < theirs.get_epsilon(1e-5) <= 3


@pytest.mark.parametrize(
    ("epsilon", "rate", "rounds"), [(3, 0.02, 500), (1, 0.2, 100), (8, 0.1, 30)]
)
def test_one_order_costs_little_beside_the_best_of_all(epsilon, rate, rounds):
    order = renyi.best_order(epsilon, 1e-5, rate, rounds)
    spend = renyi.Price(order, rate).spend(np.array(renyi.budget(epsilon, 1e-5, order) / rounds))
    noise = dp_accounting.GaussianDpEvent(float(2 * spend) ** -0.5)
    theirs = dp_accounting.rdp.RdpAccountant()
    theirs.compose(dp_accounting.PoissonSampledDpEvent(rate, noise), rounds)
    assert 0.97 * epsilon < theirs.get_epsilon(1e-5) < epsilon * (1 + 1e-9)


def test_an_epsilon_that_leaves_no_budget_is_refused():
    with pytest.raises(InputError, match="no budget"):
        renyi.best_order(1e-6, 1e-9, 0.1, 10)


@pytest.mark.parametrize("stream", [Stream.NOISE, Stream.ARTIFICIAL_NOISE])
def test_unseeded_noise_is_cryptographic_fresh_and_normal(stream, monkeypatch):
    keys = iter([1, 2, 3])
    monkeypatch.setattr("secrets.randbits", lambda bits: next(keys) << (bits - 2))
    randomness = Randomness(None, public_seed=0)
    assert isinstance(randomness.generator(stream, 1).bit_generator, AESCounter)
    first, second = (randomness.normal(stream, 1, size=50_000) for _ in range(2))
    assert stats.kstest(first, "norm").pvalue > 0.01
    assert abs(np.corrcoef(first, second)[0, 1]) < 0.02
