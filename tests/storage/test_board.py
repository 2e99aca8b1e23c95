import sys

import numpy as np
import pytest

from flower_ota import FedOTA, InputError
from tests.support import start, weights_client


def test_each_round_reaches_tensorboard(tmp_path):
    reader = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    strategy, app = FedOTA(unit="device", tensorboard=tmp_path), weights_client(lambda a, *_: a)
    result = start(strategy, app, 2, {"w": np.zeros(3)}, 2, evaluate_fn=lambda n, _: {"top": n / 4})
    events = reader.EventAccumulator(str(tmp_path)).Reload()
    top, spent = (events.Scalars(tag) for tag in ("evaluation/top", "round/epsilon_spent"))
    assert [(event.step, event.value) for event in top] == [(0, 0), (1, 0.25), (2, 0.5)]
    assert {event.step: event.value for event in spent} == pytest.approx(
        {number: row["epsilon_spent"] for number, row in result.train_metrics_clientapp.items()}
    )


def test_a_file_or_a_missing_package_is_refused_at_once(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="is a file"):
        FedOTA(tensorboard=__file__)
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    with pytest.raises(InputError, match=r"flower-ota\[tensorboard\]"):
        FedOTA(tensorboard=tmp_path)
