import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from flower_ota.radio.entries import Entries
from flower_ota.radio.parameters import TransmitParameters
from flower_ota.radio.transmitter import modulate

signals = arrays(float, (2, 3), elements=st.floats(-100, 100))


def sent(signal, radius=(np.inf, np.inf), norm_weight=0.0, clip=None, threshold=None):
    """One device's x on two slices, at a scale of 1."""
    ones, radius = np.ones((2, 1)), np.array(radius)[:, None]
    unused = dict.fromkeys(["sigma", "alignment", "samples", "variance"], ones)
    tx = TransmitParameters(
        True, Entries(6, 6, 2), clip, norm_weight, threshold, ones, radius, **unused
    )
    return modulate(signal[:, None].copy(), np.array([0]), tx)[:, 0]


@given(signals, signals, arrays(float, 2, elements=st.floats(0, 50)), st.sampled_from([0, 0.1, 1]))
def test_encoding_bounds_each_slices_power_and_sensitivity(a, b, radius, norm_weight):
    x, y, stretch = (
        sent(a, radius, norm_weight),
        sent(b, radius, norm_weight),
        np.hypot(1, norm_weight),
    )
    assert (np.linalg.norm(x, axis=1) <= stretch * radius + 1e-12).all()
    assert (np.linalg.norm(x - y, axis=1) <= stretch * np.linalg.norm(a - b, axis=1) + 1e-12).all()


@given(signals, st.sampled_from([None, np.array(0.5), np.array(40.0)]))
def test_a_whole_update_stays_within_the_clip_and_a_zero_one_is_silent(update, threshold):
    given = {"norm_weight": 0.3, "clip": 2.0, "threshold": threshold}
    assert np.linalg.norm(sent(update, **given)) <= 2 * np.hypot(1, 0.3) + 1e-12
    assert not sent(0 * update, **given).any()


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e200])
@pytest.mark.parametrize("threshold", [None, np.array(1.0)])
def test_a_signal_without_a_norm_is_not_sent(value, threshold):
    signal = np.array([[value, 1, 1], [1, 1, 1]])
    assert not sent(signal, norm_weight=0.1, clip=1.0, threshold=threshold).any()
