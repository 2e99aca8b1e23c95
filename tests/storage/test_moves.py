"""A resumed run follows its files, and notices another channel."""

import os

import numpy as np
import pytest

import flower_ota
from flower_ota import InputError, RunError
from flower_ota.federation import notices
from flower_ota.storage import disk

GAINS = np.random.default_rng(0).rayleigh(0.7, (20, 10))


@pytest.fixture(autouse=True)
def in_an_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


def stop_at(number):
    return lambda line: next(iter(())) if line["round"] == number else None


def begin(**given):
    flower_ota.run(rounds=6, out="run", on_round=stop_at(2), quiet=True, **given)


def resume(**given):
    return flower_ota.resume("run", quiet=True, **given).summary


def test_the_folder_remembers_where_its_files_went():
    np.save("old.npy", GAINS)
    begin(trace="old.npy", ledger="old.json")
    os.rename("old.npy", "new.npy")
    os.rename("old.json", "new.json")
    resume(trace="new.npy", ledger="new.json", on_round=stop_at(4))
    summary = resume()
    assert (summary["rounds"], summary["warning"]) == (6, None)


def test_another_trace_is_refused_and_nothing_is_lost():
    np.save("h.npy", GAINS)
    np.save("other.npy", GAINS[::-1])
    begin(trace="h.npy")
    for trace in ("other.npy", "none"):
        with pytest.raises(InputError, match=r"trace"):
            resume(trace=trace)
    np.save("h.npy", GAINS / 100)
    with pytest.raises(InputError, match="began with other gains"):
        resume()
    np.save("h.npy", GAINS)
    assert resume()["rounds"] == 6


def test_a_trace_cannot_be_added():
    np.save("h.npy", GAINS)
    begin()
    with pytest.raises(InputError, match="started with trace = none"):
        resume(trace="h.npy")


class Drawn:
    """A model that draws from NumPy's global generator."""

    def __init__(self, level):
        self.level = level

    def draw(self, randomness, blocks):
        return self.level * np.random.rayleigh(size=(*randomness.shape, *blocks.shape))  # noqa: NPY002

    def predict(self, current, lags):
        return np.ones((1, 1))


@pytest.mark.parametrize(("level", "warning"), [(1, None), (2, notices.OTHER_CHANNEL)])
def test_another_fading_model_is_named_in_the_summary(level, warning):
    begin(fading=Drawn(1))
    assert resume(fading=Drawn(level))["warning"] == warning


def test_a_part_that_draws_from_a_global_generator_follows_the_seed():
    def gains(seed):
        return flower_ota.run(fading=Drawn(1), rounds=1, seed=seed, quiet=True).lines[1]["gains"]

    assert gains(0) == gains(0) != gains(1)


def test_a_file_that_a_reader_holds_open_is_replaced_once_it_is_free(monkeypatch, tmp_path):
    real, refusals = os.replace, [3]

    def as_on_windows(new, path):
        refusals[0] -= 1
        if refusals[0] >= 0:
            raise PermissionError(13, "Access is denied")
        real(new, path)

    monkeypatch.setattr(os, "replace", as_on_windows)
    monkeypatch.setattr(disk.time, "sleep", lambda seconds: None)
    disk.write_text(tmp_path / "file", "new")
    refusals[0] = 1000
    with pytest.raises(RunError, match="Access is denied"):
        disk.write_text(tmp_path / "file", "newer")
    assert (tmp_path / "file").read_text() == "new"


def test_a_name_that_is_not_utf8_works_unless_it_has_to_be_stored(tmp_path):
    odd = tmp_path / os.fsdecode(b"caf\xe9")
    try:
        odd.mkdir()
    except OSError:
        pytest.skip("this file system takes Unicode names only")
    np.save(odd / "h.npy", GAINS)
    with pytest.raises(InputError, match="not UTF-8"):
        begin(trace=odd / "h.npy")
    assert not (tmp_path / "run").exists()
    result = flower_ota.run(out=odd, rounds=2, quiet=True)
    assert "caf" in flower_ota.report(result, odd, out=tmp_path).path.read_text("utf-8")
    flower_ota.sweep(vary={"trace": [odd / "h.npy"]}, trials=1, rounds=2, out="s", quiet=True)
    assert "caf" in (tmp_path / "s/sweep.csv").read_text("utf-8")
