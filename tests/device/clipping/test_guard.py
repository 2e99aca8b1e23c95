"""One guard keeps samples apart in clipping, and devices apart in local training."""

import json
import subprocess
import sys

import pytest
import torch
from torch import nn
from torch.distributions import Poisson
from torch.nn import functional as F
from torch.utils.data import TensorDataset

import flower_ota
from flower_ota import clipped_gradient_sum
from flower_ota.device.clipping.fast import chunks
from flower_ota.device.local import batched
from tests.support import ROOT

ROWS, BAD = 40, 7


def crossings(*names):
    command = [sys.executable, "-m", "tests.device.clipping.crossings", *names]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


@pytest.mark.slow
def test_no_operation_in_torchs_table_gets_past_the_guard():
    found = crossings()
    assert found["faults"] == {}
    assert found["tried"] > 500


@pytest.mark.slow
def test_that_search_finds_the_known_faults_of_vmap_alone():
    known = {"index_fill", "nn.functional.embedding", "nn.functional.one_hot"}
    assert crossings(*known)["faults"].keys() == known


def catching(risky):
    def loss(outputs, targets):
        try:
            return risky(outputs[:, 0], targets)
        except Exception:
            return -3 * outputs[:, 0]

    return loss


def asserting(scores, targets):
    torch._assert_async((targets >= 0).all())
    return scores


def all_true(scores, targets):
    return scores if (targets >= 0)._is_all_true() else -scores


def as_a_number(scores, targets):
    return scores * (float(targets) >= 0)


def masked(outputs, targets):
    return outputs.index_fill(1, torch.where(targets < 0, 4, 1).long(), 0).sum(1)


class Mixing(torch.autograd.Function):
    """The identity, with a rule for vmap that is not."""

    @staticmethod
    def forward(x):
        return x.clone()

    @staticmethod
    def setup_context(context, inputs, output):
        pass

    @staticmethod
    def backward(context, grad):
        return grad

    @staticmethod
    def vmap(info, axes, x):
        return x + x.sum(axes[0], keepdim=True), axes[0]


LOSSES = {
    "own rule": lambda out, y: Mixing.apply(out).square().sum(1),
    "validation": catching(lambda scores, y: -Poisson(scores.exp()).log_prob(y)),
    "assertion": catching(asserting),
    "number": catching(as_a_number),
    "list": catching(lambda scores, y: scores * y.tolist()[0]),
    "class": catching(lambda scores, y: scores * F.one_hot(y.long(), 9).sum()),
    "equal": lambda out, y: out[:, 0] * (1 if torch.equal(y, y.abs()) else -1),
    "allclose": lambda out, y: out[:, 0] * (1 if torch.allclose(y, y.abs()) else -1),
    "all true": lambda out, y: all_true(out[:, 0], y),
    "index_fill": masked,
}


def model_fn():
    torch.manual_seed(0)
    return nn.Linear(4, 3).double()


def data_with_one_bad_row():
    draw = torch.Generator().manual_seed(1)
    inputs = torch.randn(ROWS, 4, generator=draw, dtype=torch.float64)
    targets = torch.randint(5, (ROWS,), generator=draw).double()
    targets[BAD] = -1
    return inputs, targets


@pytest.mark.parametrize("kind", LOSSES)
def test_each_sample_gets_what_the_loop_gives_it(kind):
    auto, loop = (
        clipped_gradient_sum(model_fn(), LOSSES[kind], [data_with_one_bad_row()], 1, clipping=path)
        for path in ("auto", "loop")
    )
    torch.testing.assert_close(auto, loop)
    assert loop["weight"].any()


def trained(loss_fn, **settings):
    inputs, targets = data_with_one_bad_row()
    parts = list(map(TensorDataset, inputs.split(1), targets.split(1)))
    task = flower_ota.Task(model_fn, parts, loss_fn)
    result = flower_ota.run(task=task, devices=ROWS, rounds=1, seed=0, quiet=True, **settings)
    return result.model.state_dict()


@pytest.mark.parametrize("unit", ["sample", "device"])
@pytest.mark.parametrize("kind", LOSSES)
def test_each_device_gets_what_it_gets_alone(kind, unit):
    auto, loop = (trained(LOSSES[kind], unit=unit, clipping=path) for path in ("auto", "loop"))
    torch.testing.assert_close(auto, loop)


@pytest.mark.parametrize(
    "given", [{}, {"unit": "device"}, {"clip": "auto"}, {"round_timeout": 99}], ids=str
)
def test_the_loop_runs_no_fast_path(given, monkeypatch):
    built = []
    for kind in (chunks.FastPath, batched._Trainer):
        real = kind.__init__
        monkeypatch.setattr(kind, "__init__", lambda *own, real=real: built.append(real(*own)))
    trained(LOSSES["equal"], clipping="loop", **given)
    assert not built
    trained(LOSSES["equal"], **given)
    assert built


def test_a_sparse_batch_gives_the_sum_of_its_dense_form():
    inputs, targets = data_with_one_bad_row()
    dense, *sparse = (
        clipped_gradient_sum(model_fn(), LOSSES["equal"], [(x, targets)], 1)
        for x in (inputs, inputs.to_sparse(), inputs.to_sparse_csr())
    )
    torch.testing.assert_close(sparse, [dense, dense])
