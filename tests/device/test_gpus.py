"""What a GPU changes, as far as stand-ins on the CPU can show it."""

import types

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import flower_ota
from flower_ota import clipped_gradient_sum
from flower_ota.device import models
from flower_ota.device.isolation.sample_rng import SampleRng
from flower_ota.device.preflight import on_cpu, trial
from flower_ota.device.preflight.comparing import Compares, compares_samples
from flower_ota.settings import parse_settings
from flower_ota.tasks.workload import Workload

GPU = torch.device("meta")


@pytest.fixture
def gpus(monkeypatch):
    """The generators of two CUDA devices that are in use."""
    generators, real = [torch.Generator().manual_seed(n) for n in (1, 2)], torch.Generator
    cuda = types.SimpleNamespace(
        is_available=lambda: True,
        is_initialized=lambda: True,
        device_count=lambda: 2,
        get_rng_state=lambda place: generators[place.index].get_state(),
        set_rng_state=lambda state, place: generators[place.index].set_state(state),
    )

    class OnAnyDevice(type):
        def __call__(cls, place=None):
            return real()

        def __instancecheck__(cls, value):
            return isinstance(value, real)

    def seed_all(seed):
        for generator in (torch.default_generator, *generators):
            generator.manual_seed(seed)

    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("cuda"))
    monkeypatch.setattr(torch, "get_device_module", lambda place: cuda)
    monkeypatch.setattr(torch, "Generator", OnAnyDevice("Generator", (), {}))
    monkeypatch.setattr(torch, "manual_seed", seed_all)
    monkeypatch.setattr(torch, "stand_ins", generators, raising=False)  # out of a snapshot's reach
    return generators


def test_a_sample_that_seeds_any_gpu_steers_no_other(gpus):
    def loss(outputs, targets):
        steered = torch.stand_ins[1].initial_seed() == 77
        torch.stand_ins[1].manual_seed(77)
        return outputs * steered

    batch = torch.ones(6, 1), torch.ones(6)
    assert not clipped_gradient_sum(nn.Linear(1, 1), loss, [batch], 1.0)["weight"].any()


def test_every_gpu_in_use_is_seeded_and_put_back(gpus):
    with SampleRng(9):
        assert [generator.initial_seed() for generator in gpus] == [9, 9]
    assert [generator.initial_seed() for generator in gpus] == [1, 2]


@pytest.mark.parametrize("matmul", ["highest", "high"])
def test_code_may_set_cudnns_flags(monkeypatch, request, matmul):
    def loss(outputs, targets):
        assert not torch.backends.cudnn.allow_tf32
        assert not torch.backends.cuda.matmul.allow_tf32
        with torch.backends.cudnn.flags(enabled=False):
            return outputs.sum()

    monkeypatch.setattr(torch.cuda, "is_initialized", lambda: True)
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision(matmul)
    batch = torch.full((4, 1), 0.5), torch.ones(4)
    assert clipped_gradient_sum(nn.Linear(1, 1, bias=False), loss, [batch], 1.0)["weight"] == 2
    assert torch.backends.cudnn.allow_tf32
    assert torch.get_float32_matmul_precision() == matmul


class Remote(torch.Tensor):
    """A tensor that, like one on a GPU, refuses to meet those on the CPU."""

    is_cpu = False

    def cpu(self):
        return self.as_subclass(torch.Tensor)

    @classmethod
    def __torch_function__(cls, func, types, args=(), kwargs=None):
        if any(type(part) is torch.Tensor for part in args):
            raise RuntimeError("the tensors are on two devices")
        return super().__torch_function__(func, types, args, kwargs or {})


def test_a_loss_with_tensors_on_the_gpu_is_still_found_to_compare(monkeypatch):
    labels = torch.arange(100).as_subclass(Remote)

    def contrastive(outputs, targets):
        return nn.functional.cross_entropy(outputs @ targets.T, labels[: len(outputs)])

    torch.manual_seed(0)
    model, like = nn.Linear(3, 3), (torch.zeros(1, 3), torch.zeros(1, 3))
    assert compares_samples(model, contrastive, like) is Compares.UNKNOWN
    monkeypatch.setattr(on_cpu, "place_of", lambda model: GPU)
    assert compares_samples(model, contrastive, like) is Compares.ONLY


def small_task(loss_fn=None):
    inputs = torch.randn(60, 4, generator=torch.Generator().manual_seed(0))
    data = TensorDataset(inputs, (inputs[:, 0] > 0).long() + 5)
    loss_fn = loss_fn or nn.CrossEntropyLoss()
    return flower_ota.Task(lambda: nn.Linear(4, 7, device="cpu"), data, loss_fn, data)


def test_a_check_that_cannot_run_for_a_gpus_model_is_named(monkeypatch):
    def picky(outputs, targets):  # no made-up class is as large as 5
        return nn.functional.cross_entropy(outputs, targets - 5)

    monkeypatch.setattr(trial, "place_of", lambda model: GPU)
    settings = parse_settings({"task": "python:task", "devices": 2})
    for loss_fn, count in ((picky, 1), (None, 0)):
        workload = Workload(small_task(loss_fn), settings)
        workload.check(settings)
        assert sum("could not be ruled out" in text for text in workload.warnings) == count


def test_float64_is_narrowed_for_a_device_without_it(monkeypatch):
    monkeypatch.setattr(models, "has_float64", lambda place: False)
    mixed = nn.Sequential(nn.Linear(1, 1), nn.Linear(1, 1).half())
    inputs, targets = models.to_model(mixed, (torch.ones(1, 1).double(), torch.ones(1).double()))
    assert inputs.dtype == targets.dtype == torch.float32


@pytest.mark.parametrize("settings", [{}, {"unit": "device"}, {"task": "ridge"}])
def test_the_default_device_changes_no_result(settings):
    def weights():
        given = {"task": task, "devices": 3, "rounds": 2, "seed": 0} | settings
        return flower_ota.run(**given, quiet=True).model.weight.detach().numpy()

    task = small_task()
    expected = weights()
    with GPU:
        np.testing.assert_array_equal(weights(), expected)
