"""Today's package gives what the release gave. It may give more: new keys, names and flags."""

import pytest

from tests.released import cases
from tests.released.record import recorded

RECORDED = recorded()


def differences(found, wanted, place=""):
    """Yield each place where `found` lacks or contradicts a part of `wanted`."""
    if isinstance(wanted, dict) and isinstance(found, dict):
        for key in wanted:
            yield from differences(found.get(key, "<missing>"), wanted[key], f"{place}/{key}")
    elif isinstance(wanted, list) and isinstance(found, list) and len(found) == len(wanted):
        for index, pair in enumerate(zip(found, wanted, strict=True)):
            yield from differences(*pair, f"{place}/{index}")
    elif isinstance(wanted, float):
        if found != pytest.approx(wanted, rel=1e-4, abs=2e-6):  # float32 sums, in any order
            yield f"{place}: {found}, and it was {wanted}"
    elif found != wanted:
        yield f"{place}: {found!r}, and it was {wanted!r}"


@pytest.mark.parametrize("name", cases.CASES)
def test_as_released(name):
    found = list(differences(cases.outcome(name), RECORDED[name]))
    assert not found, "\n".join(found)


def test_no_record_has_lost_its_case():
    assert RECORDED.keys() == cases.CASES.keys()


def test_the_comparison_allows_additions_only():
    wanted = {"a": [1.0, {"b": "x"}]}
    assert not list(differences({"a": [1.00001, {"b": "x", "c": 2}], "d": 0}, wanted))
    for changed in ({"a": [1.001, {"b": "x"}]}, {"a": [1.0, {}]}, {"a": [1.0]}, {}):
        assert list(differences(changed, wanted))
