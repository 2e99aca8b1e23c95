import math
from fractions import Fraction

import dp_accounting
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flower_ota import InputError, privacy_budget
from flower_ota.privacy.accountants import epsilon_of
from flower_ota.privacy.ledger import Ledger, Terms
from tests.support import KNOWN

epsilons = st.floats(-8, 8).map(lambda x: 10**x)
deltas = st.floats(-40, -0.01).map(lambda x: 10**x)


def true_delta(epsilon, spend):
    with mpmath.workdps(80):
        m = mpmath.sqrt(2 * mpmath.mpf(spend))
        return mpmath.ncdf(m / 2 - epsilon / m) - mpmath.exp(epsilon) * mpmath.ncdf(
            -m / 2 - epsilon / m
        )


@pytest.mark.parametrize("case", KNOWN["budgets"])
@pytest.mark.parametrize("accountant", ["exact", "paper"])
def test_budgets_match_known_answers(case, accountant):
    found = privacy_budget(case["epsilon"], case["delta"], accountant)
    assert found == pytest.approx(case[accountant], rel=1e-9)


@given(epsilons, deltas, st.sampled_from(["exact", "paper"]))
def test_both_directions_land_on_the_private_side(epsilon, delta, accountant):
    budget = privacy_budget(epsilon, delta, accountant)
    assert true_delta(epsilon, budget) <= delta
    assert true_delta(epsilon_of(budget / 2, delta, accountant), budget / 2) <= delta
    if accountant == "exact":
        assert true_delta(epsilon, budget * 1.001) > delta


@pytest.mark.parametrize(("spends", "delta"), [([0.1, 0.4, 0.02], 1e-5), ([2.0] * 4, 0.01)])
def test_composition_agrees_with_dp_accounting(spends, delta):
    oracle, ledger = dp_accounting.pld.PLDAccountant(), Ledger(Terms(50, delta), ["a"])
    for spend in spends:
        oracle.compose(dp_accounting.GaussianDpEvent(1 / math.sqrt(2 * spend)))
        ledger.charge(np.array([spend]))
    assert ledger.epsilon_spent == pytest.approx(oracle.get_epsilon(delta), rel=1e-4)


@pytest.mark.parametrize(
    "arguments",
    [(0, 0.1), (-1, 0.1), (math.nan, 0.1), (1, 0), (1, 1), (1, math.nan), (1, 0.1, "x")],
)
def test_bad_terms_are_refused(arguments):
    with pytest.raises(InputError):
        privacy_budget(*arguments)


@given(epsilons, st.floats(0.01, 1), st.lists(st.floats() | st.floats(0, 0.2), max_size=60))
def test_no_request_overdraws_even_in_exact_arithmetic(epsilon, share, requests):
    ledger, total = Ledger(Terms(epsilon, 1e-5), ["a"], share=share), Fraction(0)
    budget = float(ledger.budget[0])
    for request in requests:
        granted = float(ledger.charge(np.array([request * budget]))[0])
        assert granted == 0 or 0 < granted <= request * budget
        total += Fraction(granted)
        assert total <= Fraction(ledger.spent[0]) <= Fraction(budget)
    assert total <= Fraction(share * budget)
    assert ledger.epsilon_spent <= epsilon


def test_a_charge_that_cannot_be_saved_is_not_granted():
    def fail(ledger):
        raise OSError

    ledger = Ledger(Terms(5, 1e-5), ["a"])
    ledger.save = fail
    with pytest.raises(OSError):  # noqa: PT011
        ledger.charge(np.array([0.1]))
    assert ledger.spent[0] >= 0.1


def test_a_device_without_a_name_inherits_and_passes_on_the_worst_spend():
    ledger = Ledger(Terms(5, 0.01), ["a", "b", "c", "d"])
    ledger.charge(np.array([0.5, 0.1, 0, 0]))
    ledger.seat([1], [])
    assert ledger.spent[1] == pytest.approx(0.1)
    ledger.seat([2], [2])
    ledger.seat([3], [])
    assert ledger.spent == pytest.approx([0.5, 0.1, 0.5, 0.5])
