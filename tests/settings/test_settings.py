import math
import tomllib

import numpy as np
import pytest

from flower_ota import FedOTA, InputError
from flower_ota.settings import parse_settings, read_settings, settings_text
from flower_ota.settings.run_config import KEYS, from_run_config, to_run_config
from tests.support import ROOT

CLEAN = '# Résumé\naccess = "oma"\nsnr-db = 12.0\nepsilon = 3.0\npartition = "by-label"\n'
SAMPLES = [
    {},
    {"preset": "paper"},
    {"preset": "paper", "radius": "none", "learning-rate": 0.3},
    {"preset": "paper-offline", "seed": 2**62},
    {"epsilon": [1, 2.5], "kappa": [0, math.inf], "devices": 2, "fading": "none"},
    {"epsilon": math.inf, "task": "mnist", "data-dir": "/some where", "optimizer": "sgd"},
    {"snr-db": [3], "devices": 1, "unit": "device"},
]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("snr-db", "snr_db").replace("by-label", "By_Label").encode(),
        CLEAN.replace("oma", "OMA").replace("epsilon", "Epsilon").encode(),
        CLEAN.replace(".0", "").encode(),
        CLEAN.replace("3.0", '" 3 "').encode(),
    ],
)
def test_files_as_people_write_them(content, tmp_path):
    (tmp_path / "a.toml").write_bytes(content)
    assert parse_settings(read_settings(tmp_path / "a.toml")) == parse_settings(
        tomllib.loads(CLEAN)
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("epsilonn = 1", "'epsilonn'. Did you mean 'epsilon'"),
        ("snr-db = 1\nsnr_db = 2", "snr-db is given twice"),
        ("delta = 0,01", "not valid TOML.*delta = 0,01"),
        ("access = noma", "not valid TOML.*access = noma"),
        ("epsilon = true", "epsilon = True: expected a number"),
        ("blocks = 2.5", "blocks = 2.5: expected a whole number"),
        ("[radio]\nsnr-db = 1", r"\[radio\] is a table"),
        ("version = 2", "Upgrade"),
    ],
)
def test_anything_ambiguous_names_the_file_the_key_and_the_cause(text, message, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=rf"a\.toml: .*{message}"):
        read_settings(tmp_path / "a.toml")


def test_an_empty_file_does_not_silently_mean_the_default_epsilon(tmp_path):
    (tmp_path / "a.toml").touch()
    with pytest.raises(InputError, match="holds no settings"):
        read_settings(tmp_path / "a.toml")


def test_paths_in_a_file_are_relative_to_it(tmp_path):
    (tmp_path / "a.toml").write_text('data-dir = "images"')
    assert read_settings(tmp_path / "a.toml") == {"data_dir": tmp_path / "images"}


@pytest.mark.parametrize("given", SAMPLES)
def test_stored_settings_and_the_run_config_repeat_the_run(given, tmp_path):
    settings = parse_settings(given)
    (tmp_path / "a.toml").write_text(settings_text(settings))
    assert parse_settings(read_settings(tmp_path / "a.toml")) == settings
    assert from_run_config(to_run_config(settings, False)) == (settings, False)


def test_a_value_of_ones_own_is_not_replaced_by_one_from_the_data():
    assert parse_settings({"preset": "paper", "learning_rate": 1}).from_data == ("mu-over-l",)


def test_the_flower_app_declares_every_setting():
    config = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["flwr"]["app"]["config"]
    assert config == dict.fromkeys(KEYS, "")
    assert from_run_config(config) == (parse_settings({}), False)
    with pytest.raises(InputError, match="absolute path"):
        from_run_config(config | {"out": "runs/a"})


def test_the_strategy_checks_its_keywords():
    FedOTA(epsilon=np.float32(2), snr_db=np.array([1, 2]), access="NOMA")
    with pytest.raises(InputError, match="Did you mean 'snr_db'"):
        FedOTA(snr=3)
    with pytest.raises(ValueError, match="greater than 0"):
        FedOTA(epsilon=0)
