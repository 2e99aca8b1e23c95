import numpy as np
import pytest

from flower_ota.errors import InputError
from flower_ota.tasks.partitions import SCHEMES, partition

CLASSES = np.arange(1000) % 10
TARGETS = np.random.default_rng(0).normal(size=1000)


def split(labels=CLASSES, devices=10, seed=0, **settings):
    return partition(labels, devices, rng=np.random.default_rng(seed), **settings)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("labels", [CLASSES, TARGETS, TARGETS[:, None]])
@pytest.mark.parametrize("devices", [1, 7, 50])
def test_every_sample_has_one_owner_and_the_seed_fixes_it(scheme, labels, devices):
    parts = split(labels, devices, scheme=scheme)
    assert len(parts) == devices
    assert all(len(part) for part in parts)
    assert sorted(np.concatenate(parts)) == list(range(1000))
    assert all(map(np.array_equal, parts, split(labels, devices, scheme=scheme)))


def test_iid_mixes_sorted_data_evenly():
    parts = split(devices=7)
    assert {len(part) for part in parts} == {142, 143}
    assert all(len(set(np.sort(CLASSES)[part])) == 10 for part in parts)


def test_by_label_is_a_stable_sort():
    for label, part in enumerate(split(scheme="by-label")):
        assert list(part) == list(range(label, 1000, 10))
    assert (np.diff(TARGETS[np.concatenate(split(TARGETS, scheme="by-label"))]) > 0).all()


@pytest.mark.parametrize("alpha", [0.3, 5.0])
@pytest.mark.parametrize("real", [False, True])
def test_dirichlet_shares_have_the_right_variance(alpha, real):
    labels, bins = (TARGETS, TARGETS.argsort().argsort() // 100) if real else (CLASSES, CLASSES)
    shares = [
        np.bincount(bins[part], minlength=10) / 100
        for seed in range(30)
        for part in split(labels, seed=seed, scheme="dirichlet", alpha=alpha)
    ]
    assert np.var(shares) == pytest.approx(0.1 * 0.9 / (10 * alpha + 1), rel=0.1)


def test_dirichlet_redraws_when_a_device_is_empty():
    for seed in range(20):
        assert all(map(len, split(seed=seed, scheme="dirichlet", alpha=0.02)))


@pytest.mark.parametrize("scheme", ["iid", "by-label"])
def test_largest_share_goes_to_device_zero(scheme):
    parts = split(devices=4, scheme=scheme, largest_share=0.6)
    assert [len(part) for part in parts] == [600, 134, 133, 133]
    assert sorted(np.concatenate(parts)) == list(range(1000))


@pytest.mark.parametrize(
    ("settings", "fix"),
    [
        ({"scheme": "random"}, "iid, by-label, dirichlet"),
        ({"devices": 1001}, "Set devices"),
        ({"devices": 0}, "Set devices"),
        ({"largest_share": 0.995}, "Lower largest-share"),
        ({"largest_share": 1e-6}, "Raise largest-share"),
        ({"largest_share": np.nan}, "fraction"),
        ({"largest_share": 0.5, "devices": 1}, "Leave out largest-share"),
        ({"largest_share": 0.5, "scheme": "dirichlet"}, "Leave out largest-share"),
        ({"alpha": 0, "scheme": "dirichlet"}, "positive"),
        ({"alpha": 1e-3, "devices": 100, "scheme": "dirichlet"}, "Raise alpha"),
    ],
)
def test_bad_settings_name_the_fix(settings, fix):
    with pytest.raises(InputError, match=fix):
        split(**settings)
