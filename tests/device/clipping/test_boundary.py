"""A sample adds its own clipped vector, and changes nothing else."""

import copy
import itertools
import queue
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from flower_ota.device.clipping import clipped_gradient_sum, try_clipped_sum
from flower_ota.device.clipping.fast import route
from flower_ota.errors import InputError
from tests.device.clipping.support import (
    N,
    Net,
    assert_exact,
    cross_entropy,
    dot,
    each_path,
    norm,
    path,  # noqa: F401
    seeded_and_double,  # noqa: F401
    squared,
)


def one_by_one(make, inputs, targets, loss_fn=squared):
    """The sum of what each sample gives in a call of its own, to a new copy of the model."""
    parts = [
        clipped_gradient_sum(make(), loss_fn, [(x[None], y[None])], 1.0)
        for x, y in zip(inputs, targets, strict=True)
    ]
    return {name: sum(part[name] for part in parts) for name in parts[0]}


def raising(error):
    def loss_fn(outputs, labels):
        if (labels >= N).any():
            torch.set_grad_enabled(False)
            raise error
        return cross_entropy(outputs, labels)

    return loss_fn


# Each fails for a label of N.
FAILING = {
    "kernel": cross_entropy,
    "one_hot": lambda out, y: dot(out, F.one_hot(y, N)),
    "own error": raising(KeyError("label")),
    "InputError": raising(InputError("label")),
    "exit": raising(SystemExit(1)),
    "one at a time": lambda out, y: out[0, y.item()],
    "shape": lambda out, y: out.T * out if y >= N else cross_entropy(out, y),
}


@each_path
@pytest.mark.parametrize("name", FAILING)
def test_a_sample_that_fails_counts_as_zero(name, caplog):
    model, inputs, labels = nn.Linear(N, N), torch.randn(20, N), torch.arange(20) % N
    labels[[0, 13]] = N
    good = labels < N
    expected = clipped_gradient_sum(model, FAILING[name], [(inputs[good], labels[good])], 1.0)
    outcome = try_clipped_sum(model, FAILING[name], [(inputs, labels)], 1.0)
    torch.testing.assert_close(outcome.sums, expected)
    assert (outcome.worked, outcome.failed) == (18, 2)
    assert [(r.name, r.message[:7]) for r in caplog.records] == [("flower_ota.device", "2 of 20")]


def test_only_the_failing_sample_takes_the_loop(monkeypatch):
    looped, add = [], route.add_singly
    monkeypatch.setattr(
        route, "add_singly", lambda j, b, s: looped.append(len(b[0])) or add(j, b, s)
    )
    labels = torch.arange(3000) % N
    labels[[0, 1, 2, 3, 1700]] = N
    outcome = try_clipped_sum(nn.Linear(N, N), cross_entropy, [(torch.randn(3000, N), labels)], 1)
    assert looped == [1] * outcome.failed == [1] * 5


def test_the_loop_can_be_asked_for_and_then_runs_no_fast_path(monkeypatch):
    passes = []
    monkeypatch.setattr(nn.Tanh, "forward", lambda _, x: passes.append(len(x)) or x.tanh())
    model = nn.Sequential(nn.Linear(N, N), nn.Tanh())
    batches = [(torch.randn(20, N), torch.arange(20) % N)]
    expected = clipped_gradient_sum(model, cross_entropy, batches, 1.0)
    assert 20 in passes
    passes.clear()
    monkeypatch.setattr(route, "fast_path_works", lambda: pytest.fail("the self-test ran"))
    found = clipped_gradient_sum(model, cross_entropy, batches, 1.0, clipping="loop")
    assert passes == [1] * 20
    torch.testing.assert_close(found, expected)
    with pytest.raises(InputError, match='"auto" or "loop"'):
        clipped_gradient_sum(model, cross_entropy, batches, 1.0, clipping="fast")


def test_whether_the_call_raises_does_not_hang_on_one_sample():
    model, good = nn.Linear(N, N), (torch.randn(1, N), torch.tensor([0]))
    odd = [(torch.randn(1, N + 1), good[1]), (good[0].long(), good[1])]
    expected = clipped_gradient_sum(model, cross_entropy, [good], 1.0)
    torch.testing.assert_close(
        clipped_gradient_sum(model, cross_entropy, [*odd, good], 1), expected
    )
    with pytest.raises(InputError, match="every sample") as caught:
        clipped_gradient_sum(model, cross_entropy, odd, 1.0)
    assert isinstance(caught.value.__cause__, RuntimeError)
    outcome = try_clipped_sum(model, cross_entropy, odd, 1.0)
    assert (norm(outcome.sums), outcome.worked, outcome.failed) == (0, 0, 2)


def test_a_token_out_of_range_cannot_reach_the_table_of_a_neighbour():
    model = Net(lambda m, x: F.embedding(x, 2 * m.a.weight), a=nn.Embedding(N, 2))
    tokens, targets = torch.tensor([[0], [N], [1], [-1], [2]]), torch.randn(5)
    expected = clipped_gradient_sum(model, squared, [(tokens[::2], targets[::2])], 1.0)
    torch.testing.assert_close(
        clipped_gradient_sum(model, squared, [(tokens, targets)], 1), expected
    )


def test_an_error_that_the_user_catches_stays_with_its_sample():
    def forgiving(outputs, labels):
        try:
            return cross_entropy(outputs, labels)
        except (IndexError, RuntimeError):
            return outputs.sum(1)

    assert_exact(nn.Linear(N, N), torch.randn(N + 1, N), torch.arange(N + 1), forgiving)


def add_in_place(total, value):
    before = total.sum().item()
    total += value.detach()
    return before


# How to make some state, and how to read it and then write a sample's value to it. These are the
# kinds that belong to clipping. The rest are in the table of tests/device/isolation.
STATES = {
    "expanded tensor": (lambda: torch.zeros(1).expand(3), lambda s, v: add_in_place(s[0], v)),
    "resized tensor": (lambda: torch.zeros(1), lambda s, v: s.unsqueeze_(0).ndim),
    "graph": (lambda: torch.zeros(()), lambda s, v: s.add_(v).clone()),
    "graph of a view": (lambda: torch.zeros(2)[0], lambda s, v: s.add_(v).clone()),
    "NumPy generator": (lambda: np.random.default_rng(0), lambda s, v: s.random()),
    "Python generator": (lambda: random.Random(0), lambda s, v: s.random()),
    "torch generator": (torch.Generator, lambda s, v: torch.rand((), generator=s)),
}


@each_path
@pytest.mark.parametrize("name", STATES)
def test_state_of_any_type_does_not_pass_between_samples(name, monkeypatch):
    monkeypatch.setattr("flower_ota.device.clipping.fast.chunks._CHUNK_BYTES", 8000)
    (new, use), layer = STATES[name], nn.Linear(N, 1)

    def make():
        return Net(lambda m, x: m.a(x) + use(m.state, m.a(x).sum()), a=layer, state=new())

    model, batch = make(), (torch.randn(5, N), torch.randn(5))
    expected = one_by_one(make, *batch)
    for _ in range(2):
        torch.testing.assert_close(clipped_gradient_sum(model, squared, [batch], 1.0), expected)


@each_path
@pytest.mark.parametrize("scope", ["layer", "process"])
def test_a_hook_does_not_pass_state_between_samples(scope):
    previous = 0

    def shifted(layer, inputs, outputs):
        nonlocal previous
        before, previous = previous, outputs
        return outputs + before

    model, batch = nn.Linear(N, 1), (torch.randn(N, N), torch.randn(N))
    expected = clipped_gradient_sum(model, squared, [batch], 1.0)
    everywhere = nn.modules.module.register_module_forward_hook
    with (model.register_forward_hook if scope == "layer" else everywhere)(shifted):
        torch.testing.assert_close(clipped_gradient_sum(model, squared, [batch], 1.0), expected)
    assert previous == 0


@pytest.mark.parametrize("new", [itertools.count, queue.Queue, lambda: (i for i in range(9))])
def test_state_that_cannot_be_put_back_is_refused(new):
    model = Net(lambda m, x: m.a(x), a=nn.Linear(N, 1), state=[new()])
    with pytest.raises(InputError, match="iterator or a queue"):
        clipped_gradient_sum(model, squared, [(torch.randn(2, N), torch.randn(2))], 1.0)


def test_the_code_that_loads_batches_keeps_its_own_state():
    loaded = []

    def batches():
        for index in range(3):
            loaded.append(index)
            yield torch.ones(2, N), torch.ones(2)

    clipped_gradient_sum(nn.Linear(N, 1), lambda *a: squared(*a) + len(loaded), batches(), 1.0)
    assert loaded == [0, 1, 2]


def columns(forward, count=40):
    """Return each sample's contribution, where it is the factor that `forward` applies."""
    model = Net(lambda m, x: forward(m.a(x)), a=nn.Linear(count, 1, bias=False))
    batch = torch.eye(count), torch.ones(count, 1)
    return clipped_gradient_sum(model, dot, [batch], 9.0)["a.weight"][0]


@pytest.mark.parametrize("draw", [random.random, np.random.rand])
def test_samples_do_not_share_a_draw_from_numpy_or_python(draw):
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    assert len(columns(lambda out: out * draw()).unique()) == 40


def test_a_seed_set_for_one_sample_does_not_reach_the_next():
    def reseeding(out):
        factor = torch.rand(())
        torch.manual_seed(7)
        return out * factor

    def forked(out):
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(7)
            return out * torch.rand(())

    assert len(columns(reseeding).unique()) == 40
    assert len(columns(forked).unique()) == 1


def test_a_random_branch_keeps_its_odds():
    taken = columns(lambda out: out * (2 if torch.rand(()) < 0.25 else 1), 300) == 2
    assert 50 < taken.sum() < 100


def inside_autocast(m, x):
    with torch.autocast("cpu", torch.bfloat16):
        return m.b(m.a(x).tanh())


class Scaled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, weight):
        ctx.save_for_backward(x, weight)
        return x @ weight

    @staticmethod
    def backward(ctx, grad):
        x, weight = ctx.saved_tensors
        return grad @ weight.T, x.T @ grad


@each_path
@pytest.mark.parametrize(
    ("dtype", "forward"),
    [
        (torch.bfloat16, lambda m, x: m.b(m.a(x).tanh())),
        (torch.float16, lambda m, x: m.b(m.a(x.half()).float().tanh().to(torch.float16))),
        (torch.float32, inside_autocast),
    ],
)
def test_half_precision_gives_the_sum_of_float32(dtype, forward):
    model, inputs = Net(forward).to(dtype), torch.randn(30, N).to(dtype)
    twin, targets = copy.deepcopy(model).double(), torch.randn(30).float()
    twin.run = lambda m, x: m.b(m.a(x).tanh())
    result = clipped_gradient_sum(model, squared, [(inputs, targets)], 1.0)
    expected = clipped_gradient_sum(twin, squared, [(inputs, targets)], 1.0)
    assert {value.dtype for value in result.values()} == {torch.float32}
    assert {p.dtype for p in model.parameters()} == {dtype}
    torch.testing.assert_close(result, expected, rtol=0, atol=1e-5, check_dtype=False)


def test_half_precision_through_a_custom_backward():
    model = Net(lambda m, x: Scaled.apply(m.a(x), m.b.weight)).bfloat16()
    batches = [(torch.randn(1, N).bfloat16(), torch.randn(1).float())]
    result = clipped_gradient_sum(model, squared, batches, 1.0)
    expected = clipped_gradient_sum(model.float(), squared, batches, 1.0)
    torch.testing.assert_close(result, expected, rtol=0, atol=2**-8)


def test_lowered_float32_kernels_are_off_during_a_call():
    model, batches = nn.Linear(64, 64).float(), [(torch.randn(64, 64), torch.randn(64).float())]
    expected = clipped_gradient_sum(model, squared, batches, 1.0)
    torch.set_float32_matmul_precision("medium")
    try:
        result = clipped_gradient_sum(model, squared, batches, 1.0)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")
    torch.testing.assert_close(result, expected, rtol=0, atol=0)


def test_an_inner_backward_leaves_no_gradient_behind():
    def forward(m, x):
        m.b(m.a(x)).sum().backward()
        m.a.weight.activations = x
        m.a.weight.register_hook(torch.clone)
        return m.b(m.a(x))

    model, batch = Net(forward), (torch.randn(N, N), torch.randn(N))
    model.b.weight.grad = torch.ones(N, N)
    result = clipped_gradient_sum(model, squared, [batch], 1.0)
    assert [p.grad is None for p in model.parameters()] == [True, True, False, True]
    assert (model.b.weight.grad == 1).all()
    assert not vars(model.a.weight)
    assert not model.a.weight._backward_hooks
    model.run = lambda m, x: m.b(m.a(x))
    torch.testing.assert_close(result, clipped_gradient_sum(model, squared, [batch], 1.0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Full backward hook")
def test_an_opacus_wrapper_keeps_no_gradients():
    opacus = pytest.importorskip("opacus")
    layer, batches = nn.Linear(N, 2), [(torch.randn(N, N), torch.randn(N))]
    expected = clipped_gradient_sum(layer, squared, batches, 1.0)
    result = clipped_gradient_sum(opacus.GradSampleModule(layer), squared, batches, 1.0)
    torch.testing.assert_close(list(result.values()), list(expected.values()))
    assert all(p.grad_sample is None and p.grad is None for p in layer.parameters())
    assert not getattr(layer, "activations", None)
