import functools

import numpy as np
import pytest
import torch
from torch import nn

from flower_ota import Task
from flower_ota.device import contribution
from flower_ota.device.isolation import sample_rng
from flower_ota.device.probe import Probe
from flower_ota.settings import parse_settings
from flower_ota.studies.audit.boundary import check_task
from flower_ota.tasks.catalog import load_task
from tests.device.parts import CE, Jitter, Rows, RunningMean, linear, rows


def audit(model_fn=linear, data=None, **given):
    settings = parse_settings({"task": "mine:task", "devices": 1} | given)
    return check_task(load_task(settings, Task(model_fn, data or rows(), CE)), settings, 0)


def dropping():
    return nn.Sequential(nn.Linear(4, 8), nn.Dropout(0.5), nn.Linear(8, 3))


class Noisy(nn.Linear):
    def forward(self, x):
        return super().forward(x + torch.randn_like(x))


@pytest.mark.parametrize(
    ("model_fn", "transform", "exact"),
    [
        (dropping, Jitter(), True),
        (linear, RunningMean(), True),
        (lambda: Noisy(4, 3), None, False),
    ],
)
def test_sound_code_raises_no_alarm(model_fn, transform, exact):
    found = audit(model_fn, Rows(rows(), transform))
    assert found["findings"] == []
    assert found["checks"] > 50
    assert bool(found["notes"]) != exact
    assert not exact or 1 < found["largest_move"] <= 2.001


def test_whole_devices():
    found = audit(unit="device")
    assert (found["findings"], found["largest_move"]) == ([], None)


def test_a_norm_that_leaves_out_one_tensor(monkeypatch):
    def without_the_last(model, loss_fn, batches, clip, **options):
        sums = {name: torch.zeros_like(p) for name, p in model.named_parameters()}
        found = real(model, loss_fn, batches := list(batches), clip)
        for x, y in batches:
            for row in range(len(y)):
                grads = real(model, loss_fn, [(x[[row]], y[[row]])], 1e9).sums
                norm = torch.cat([g.flatten() for g in list(grads.values())[:-1]]).norm()
                for name, grad in grads.items():
                    sums[name] += grad * (clip / norm).clamp(max=1)
        return found._replace(sums=sums)

    real = contribution.try_clipped_sum
    monkeypatch.setattr(contribution, "try_clipped_sum", without_the_last)
    [finding, *_] = audit(lambda: nn.Sequential(nn.Linear(4, 50), nn.Linear(50, 3)), rows(3))[
        "findings"
    ]
    assert "where 1 is allowed" in finding


def test_state_out_of_reach():
    @functools.cache
    def hidden():
        return {"largest": 1.0}

    def scaled(x):
        hidden()["largest"] = max(hidden()["largest"], float(x.abs().max()))
        return x / hidden()["largest"]

    class Scaling(nn.Linear):
        def forward(self, x):
            return super().forward(scaled(x))

    assert "remembers" in " ".join(audit(lambda: Scaling(4, 3))["findings"])


def test_a_known_stream(monkeypatch):
    monkeypatch.setattr(sample_rng.secrets, "token_bytes", lambda count: b"known")
    assert "random stream" in " ".join(audit(dropping, rows(4))["findings"])


def test_a_data_set_that_mixes_its_rows():
    class Mixup(Rows):
        def __getitem__(self, index):
            (x, y), (other, _) = self.entries[index], self.entries[np.random.randint(8)]  # noqa: NPY002
            return (x + other) / 2, y

    assert "several rows of its 'entries'" in " ".join(audit(data=Mixup(rows()))["findings"])


def test_the_sum_of_the_inputs_is_tried_too(monkeypatch):
    assert audit(centring=0.05)["findings"] == []
    sound = contribution.try_clipped_sum

    def doubling_the_inputs(model, *given, **options):
        clipped = sound(model, *given, **options)
        factor = 2 if isinstance(model, Probe) else 1
        return clipped._replace(sums={name: factor * x for name, x in clipped.sums.items()})

    monkeypatch.setattr(contribution, "try_clipped_sum", doubling_the_inputs)
    assert "adds 2 clips" in audit(centring=0.05)["findings"][0]
