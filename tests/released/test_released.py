"""Today's package gives what each release gave. It may give more: new keys, names and flags."""

import re
import sys

import pytest

from tests.released.record import RELEASES

RECORDED = {commit: release.recorded() for commit, release in RELEASES.items()}
CASES = [(commit, name) for commit, release in RELEASES.items() for name in release.cases]
_TRAINED = {"metrics", "model"}
_SPENT = {"spent", "spends", "epsilon_spent", "realised_spent"}
_ENERGY = {"energy", "sent_energy"}
_UPLINK = "--uplink tests.released.parts:saturating"  # which promised an ε
CORRECTED = {
    "eef1541": {
        "plan --snr-db 0": {"free_probability"},  # which rested on a guess of G
        f"run {_UPLINK}": {"private"},
        f"run {_UPLINK} --access oma": {"private"},
    },
    "3384d94": {
        "plan --antennas 2 --subcarriers 2 --snr-db 0": {"free_probability"},
        "run: digital, one slice": {"energy"},  # which left out the quantiser's range
        "run: digital, one slice, low SNR": {"energy"},
        # This had one Rényi order for all devices.
        "run: an epsilon each, mini-batches": {"energy"} | _SPENT | _TRAINED,
        f"run --antennas 2 {_UPLINK}": {"private"},
        # In rounds with a single sender, rounding chose the beam's phase.
        "run --antennas 2 --fading rayleigh --truncation 0.8 --snr-db 0": _SPENT | _TRAINED,
        "run --antennas 2 --cell-radius 300 --truncation auto --snr-db=-10": _TRAINED,
    },
    "c5f3dc3": {
        f"run {_UPLINK}": {"private"},
        "stored: resume stopped-uplink": {"private"},
        # G fell to the norm of the emptiest slices.
        "run --subcarriers 4": _ENERGY | _TRAINED,
        "run --model-blocks 2": _ENERGY | _TRAINED,
        "stored: resume stopped-subcarriers": _ENERGY | _TRAINED,
        # The masks got no credit.
        "run --antennas 2 --masks auto --colluders 5 --devices 20 --blocks 2": {
            "spends", *_ENERGY, *_TRAINED
        },
        # The eavesdropper was weaker than stated.
        "run --eavesdropper-antennas 1 --fading tests.released.parts:Adapting": {
            "spends", *_ENERGY, *_TRAINED
        },
        # The estimate shrank the gradient.
        "run --training-symbols 20 --snr-db 0": _TRAINED,
        "run --training-symbols 20 --snr-db 0 --access oma --power-limit run": _TRAINED,
        "stored: resume stopped-training": _SPENT | _TRAINED,
        # Each moving device kept an offset.
        "run --speed-kmh 30 --snr-db 0": _SPENT | _ENERGY | _TRAINED,
        "run --speed-kmh 3 --carrier-ghz 28 --fading rayleigh --snr-db 0": (
            _SPENT | _ENERGY | _TRAINED
        ),
        "stored: resume stopped-moving": _ENERGY | _TRAINED,
    },
}  # fmt: skip
"""The released results that were wrong. Exactly these keys differ from the record."""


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


@pytest.mark.parametrize(("commit", "name"), CASES)
def test_as_released(commit, name):
    if name.endswith("Python 3.11") and sys.version_info[:2] != (3, 11):
        pytest.skip("the folder holds a digest of the bytecode of Python 3.11")
    found = list(differences(RELEASES[commit].outcome(name), RECORDED[commit][name]))
    keys = {re.split("[/:]", line)[1] for line in found}
    assert keys == CORRECTED[commit].get(name, set()), "\n".join(found)


@pytest.mark.parametrize("commit", RELEASES)
def test_no_record_has_lost_its_case(commit):
    assert RECORDED[commit].keys() == RELEASES[commit].cases.keys() >= CORRECTED[commit].keys()


def test_the_comparison_allows_additions_only():
    wanted = {"a": [1.0, {"b": "x"}]}
    assert not list(differences({"a": [1.00001, {"b": "x", "c": 2}], "d": 0}, wanted))
    for changed in ({"a": [1.001, {"b": "x"}]}, {"a": [1.0, {}]}, {"a": [1.0]}, {}):
        assert list(differences(changed, wanted))
