"""Computed weights, layers that are rewritten as others, and batches of a few samples."""

import math
import random
from functools import partial

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import prune
from torch.nn.utils.parametrizations import orthogonal, spectral_norm, weight_norm

from flower_ota.device._torch import is_per_sample
from flower_ota.device.clipping import clipped_gradient_sum, try_clipped_sum
from flower_ota.device.clipping.fast import chunks, computed, route
from flower_ota.device.clipping.fast.devices import try_clipped_sums
from flower_ota.device.isolation.global_rng import GlobalRngState
from flower_ota.device.isolation.snapshot import Snapshot
from tests.device.clipping.support import (
    N,
    Net,
    assert_exact,
    dot,
    norm,
    only,
    seeded_and_double,  # noqa: F401
    squared,
)

WIDE = 16  # enough for the gradients of two or three positions to stay factored


def assert_as_in_the_loop(model, batches, loss_fn=squared, clip=1.0):
    found = try_clipped_sum(model, loss_fn, batches, clip)
    with pytest.MonkeyPatch.context() as patch:
        only(patch, "loop")
        expected = try_clipped_sum(model, loss_fn, batches, clip)
    torch.testing.assert_close(found.sums, expected.sums, rtol=0, atol=1e-9 * clip)
    assert (found.worked, found.failed) == (expected.worked, expected.failed)
    return found


def with_nan(*shape):
    inputs = torch.randn(shape)
    inputs[1].view(-1)[0] = math.nan
    return inputs


def using(forward):
    """A model of a square weight `w`, its bias `b`, a second weight `v` and a scalar `s`."""
    shapes = {"w": (WIDE, WIDE), "b": (WIDE,), "v": (WIDE, WIDE), "s": ()}
    parts = {name: nn.Parameter(torch.randn(shape) / 3) for name, shape in shapes.items()}
    return Net(forward, **parts)


def weighted(compute):
    return using(lambda m, x: F.linear(x, compute(m), m.b))


def standardised(m):
    centred = m.w - m.w.mean(1, keepdim=True)
    return centred / (centred.var(1, keepdim=True) + 1e-5).sqrt()


def summed_in_place(m, x):
    penalty = torch.zeros(())
    for parameter in m.parameters():
        penalty += parameter.abs().sum()
    return F.linear(x, m.w, m.b) + penalty / 100


def changed_between_uses(m, x):
    weight = m.w * 2
    first = x.sum(-1, keepdim=True) * weight.sum(0)
    return first + F.linear(x, weight.mul_(3))


def written_to(m, x):
    hidden = m.b.repeat(*x.shape[:-1], 1)
    hidden += x
    return F.linear(hidden, m.w)


def attention():
    layer = nn.MultiheadAttention(WIDE, 2, batch_first=True)

    def forward(m, x):
        x = x.view(1, -1, WIDE)
        return m.a(x, x.sin(), x.cos())[0] + m.a(x, *[x.tanh()] * 2)[0]

    return Net(forward, a=layer)


def linear():
    return nn.Linear(WIDE, WIDE)


FACTORED = {
    "x @ w.T": lambda: using(lambda m, x: x @ m.w.T),
    "x @ w, and its transpose": lambda: using(lambda m, x: (x @ m.w).tanh() @ m.w.t()),
    "w @ x": lambda: using(lambda m, x: m.w @ x.view(1, -1, WIDE).mT),
    "mm": lambda: using(lambda m, x: x.view(-1, WIDE).mm(m.w.permute(0, 1))),
    "addmm": lambda: using(lambda m, x: torch.addmm(m.b, x.view(-1, WIDE), m.w)),
    "penalty": lambda: using(lambda m, x: F.linear(x, m.w) + m.w.square().mean() * x.sum()),
    "penalty in place": lambda: using(summed_in_place),
    "cross-attention": attention,
}
OTHERS = {
    "einsum": lambda: using(lambda m, x: torch.einsum("...i,oi->...o", x, m.w)),
    "einsum, weight first": lambda: using(lambda m, x: torch.einsum("io,b...i->ob...", m.w, x)),
    "weight_norm": lambda: weight_norm(linear()),
    "weight_norm of the whole": lambda: weight_norm(linear(), dim=None),
    "spectral_norm": lambda: spectral_norm(linear()).eval(),
    "largest singular value": lambda: weighted(lambda m: m.w / torch.linalg.matrix_norm(m.w, 2)),
    "standardised": lambda: weighted(standardised),
    "normalised rows": lambda: weighted(lambda m: F.normalize(m.w)),
    "learned scale": lambda: weighted(lambda m: m.s.exp() * m.w - m.v * m.b[:, None]),
    "penalty and row norms": lambda: using(
        lambda m, x: F.linear(x, m.w / m.w.norm(dim=1, keepdim=True)) + m.w.norm() + m.w.sum()
    ),
    "masked": lambda: weighted(lambda m: m.w.tril()),
    "masked twice, with a penalty": lambda: weighted(lambda m: m.w.exp().triu() / m.w.norm()),
    "pruned": lambda: prune.random_unstructured(linear(), "weight", 0.5),
    "symmetric": lambda: weighted(lambda m: m.w.triu() + m.w.triu(1).T),
    "low rank": lambda: weighted(lambda m: m.w + m.v[:, :2] @ m.v[:2]),
    "orthogonal": lambda: orthogonal(linear()),
    "weight_norm by columns": lambda: weight_norm(linear(), dim=1),
    "column norms": lambda: weighted(lambda m: m.w / m.w.norm(dim=1)),
    "expanded": lambda: weighted(lambda m: m.b[:, None].expand(WIDE, WIDE)),
    "split by columns": lambda: using(lambda m, x: sum(x @ part for part in m.w.chunk(2, 1))),
    "split, in part unused": lambda: using(lambda m, x: F.linear(x, m.w.chunk(2)[1])),
    "two shapes": lambda: using(lambda m, x: (x @ m.w.T)[..., :8] @ m.w.view(32, 8).T),
    "through float32": lambda: weighted(lambda m: m.w + 0 * m.v.float().double()),
    "complex": lambda: using(lambda m, x: F.linear(x + 1j, torch.complex(m.w, m.v)).abs()),
    "changed between uses": lambda: using(changed_between_uses),
    "written to": lambda: using(written_to),
    "einsum with a shared axis": lambda: using(lambda m, x: torch.einsum("...i,io->...io", x, m.w)),
    "einsum of more axes": lambda: using(
        lambda m, x: torch.einsum("tij,jhik->kth", x.view(-1, 4, 4), m.w.view(4, 2, 4, 8))
    ),
    "Bilinear": lambda: Net(lambda m, x: m.a(x, x[..., :3].sin()), a=nn.Bilinear(WIDE, 3, 2)),
    "recurrent": lambda: Net(
        lambda m, x: m.a(x.view(-1, WIDE))[0], a=weight_norm(nn.GRU(WIDE, 4), "weight_hh_l0")
    ),
}


@pytest.mark.parametrize("positions", [(), (2,), (20,)])
@pytest.mark.parametrize("name", FACTORED | OTHERS)
def test_computed_weights_are_exact_on_the_fast_path(name, positions, monkeypatch):
    only(monkeypatch, "fast")
    monkeypatch.setattr(route.Route, "_narrow", lambda *_: pytest.fail("a chunk raised"))
    monkeypatch.setattr(computed, "_PIECE_BYTES", 5000)
    model = (FACTORED | OTHERS)[name]()
    assert_exact(model, torch.randn(N, *positions, WIDE))
    assert_exact(model, with_nan(N, *positions, WIDE))


@pytest.mark.parametrize("name", FACTORED)
def test_common_weights_are_never_written_out(name, monkeypatch):
    monkeypatch.setattr(computed, "_written_out", lambda *_: pytest.fail("written out"))
    only(monkeypatch, "fast")
    assert_exact((FACTORED | OTHERS)[name](), torch.randn(N, WIDE))


@pytest.mark.parametrize("name", ["weight_norm", "spectral_norm", "masked", "cross-attention"])
def test_each_device_gets_its_own_sum(name):
    model, counts = (FACTORED | OTHERS)[name](), [2, 2, 0, 3]
    inputs, targets = with_nan(7, WIDE), torch.randn(7)
    (block,) = try_clipped_sums(model, squared, [(inputs, targets, counts)], 1.0)
    for found, *own in zip(block, inputs.split(counts), targets.split(counts), strict=True):
        sums = clipped_gradient_sum(model, squared, [own], 1.0)
        torch.testing.assert_close(found, torch.cat([s.flatten() for s in sums.values()]))


def test_a_power_iteration_starts_anew_for_each_sample():
    assert_as_in_the_loop(spectral_norm(linear()), [(torch.randn(40, WIDE), torch.randn(40))])


def test_a_penalty_on_a_table(monkeypatch):
    only(monkeypatch, "fast")
    model = Net(lambda m, x: m.a(x) + m.a.weight.square().mean(), a=nn.Embedding(9, 3, 0))
    assert_exact(model, torch.randint(9, (N, 4)))


@pytest.mark.parametrize("positions", [1, 3])
@pytest.mark.parametrize("penalty", [False, True])
def test_a_table_tied_to_the_output_layer(positions, penalty, monkeypatch):
    def forward(m, x):
        scores = m.a(x).cumsum(1)[:, -positions:].tanh() @ m.a.weight.T
        return scores + m.a.weight.norm() if penalty else scores

    model = Net(forward, a=nn.Embedding(20, WIDE, padding_idx=1))
    tokens, targets = torch.randint(20, (N, 8)), with_nan(N)
    with monkeypatch.context() as patch:
        only(patch, "fast")
        assert_exact(model, tokens, targets)
    tokens[3, 0] = 20
    assert assert_as_in_the_loop(model, [(tokens, targets)]).failed == 1


@pytest.mark.parametrize("gap", [1e-1, 1e-2, 1e-3, 1e-4, 1e-6])
def test_a_penalty_that_cancels_the_gradient_never_exceeds_the_clip(gap):
    for _ in range(10):
        a, g = (1e3 * torch.randn(2, 1, 64)).float()
        pull = (1 + gap) * g.T @ a
        model = Net(
            lambda m, x: (m.a(x) * m.g).sum() - (m.a.weight * m.pull).sum(),
            a=nn.Linear(64, 64, bias=False).float(),
            g=g,
            pull=pull,
        )
        sums = clipped_gradient_sum(model, lambda out, _: out[None], [(a, g)], 1.0)
        assert norm(sums) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("name", ["weight_norm", "spectral_norm", "pruned"])
@pytest.mark.parametrize("clip", [1e-6, 1.0, 1e25])
def test_norms_hold_over_the_range_of_float32(name, clip):
    model = (FACTORED | OTHERS)[name]().float()
    for a, g in [(-25, 30), (30, -25), (-24, 18), (18, -24), (15, 15), (-12, -13), (0, 0)]:
        inputs, targets = (torch.rand(1, WIDE) * 10.0**a, torch.rand(1, WIDE) * 10.0**g)
        assert_exact(model, inputs.float(), targets.float(), dot, clip, tolerance=1e-5)


def test_each_sample_draws_its_own_mask_for_a_weight():
    model = Net(lambda m, x: F.linear(x, F.dropout(2 * m.a.weight)), a=nn.Linear(1, 400))
    sums = clipped_gradient_sum(model, dot, [(torch.ones(8, 1), torch.ones(8, 400))], 1e9)
    assert len(sums["a.weight"].unique()) > 5


def test_a_second_try_without_sharing_draws_what_the_first_did():
    def in_place(m, x):
        return written_to(m, F.dropout(x))

    model, batches, sums = using(None), [(torch.randn(N, WIDE), torch.randn(N))], []
    for model.run in (in_place, lambda m, x: F.linear(F.dropout(x) + m.b, m.w)):
        torch.manual_seed(1)
        sums.append(clipped_gradient_sum(model, squared, batches, 1.0))
    torch.testing.assert_close(*sums)


CONVOLUTIONS = [
    partial(nn.Conv3d, 4, 6, (2, 1, 3), (1, 2, 1), (1, 0, 1), (2, 1, 1), groups=2),
    partial(nn.Conv3d, 4, 64, 3, padding=0, stride=2),
    partial(nn.Conv2d, 4, 128, 3, stride=2, groups=2),
    partial(nn.Conv1d, 4, 4, 2, padding="same", dilation=2, groups=4),
    partial(nn.Conv2d, 4, 8, (3, 2), (2, 1), 1, (1, 2), groups=4),
    partial(nn.Conv3d, 4, 4, 2, 3, groups=4),
    partial(nn.ConvTranspose1d, 4, 6, 3, 2, 1, 1, groups=2),
    partial(nn.ConvTranspose1d, 4, 3, 2, 1, 2, 2, dilation=3),
    partial(nn.ConvTranspose2d, 4, 4, 3, (2, 1), (0, 1), (1, 0), groups=4),
    partial(nn.ConvTranspose3d, 4, 2, 2, 2, bias=False),
    lambda: weight_norm(nn.Conv2d(4, 32, 4)),
    lambda: spectral_norm(nn.ConvTranspose2d(4, 3, 2)).eval(),
]


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-5)])
@pytest.mark.parametrize("new", CONVOLUTIONS)
def test_convolutions(new, dtype, tolerance, monkeypatch):
    only(monkeypatch, "fast")
    layer = new().to(dtype)
    image = (4, *[4] * len(layer.kernel_size))
    assert_exact(layer, with_nan(N, *image).to(dtype), tolerance=tolerance)
    frames = Net(lambda m, x: m.a(x[0]), a=layer)
    assert_exact(frames, torch.randn(N, 2, *image).to(dtype), tolerance=tolerance)


BAGS = {
    "rows": lambda m, x: m.a(x.view(2, 3)),
    "offsets": lambda m, x: m.a(x[0], torch.tensor([0, 2, 2, 6])),
    "own offsets": lambda m, x: m.a(x[0], torch.stack([0 * x[0, 0], x[0, 1], 0 * x[0, 0] + 6])),
}


@pytest.mark.parametrize("options", [{}, {"padding_idx": -1}, {"include_last_offset": True}])
@pytest.mark.parametrize("mode", ["sum", "mean", "max"])
@pytest.mark.parametrize("name", BAGS)
def test_bags(name, mode, options, monkeypatch):
    model = Net(BAGS[name], a=nn.EmbeddingBag(4, 3, mode=mode, **options))
    model.a.weight.data[:, 0] = 1  # a tie for the maximum
    tokens = torch.randint(4, (12, 6))
    tokens[0] = 3
    with monkeypatch.context() as patch:
        only(patch, "fast")
        assert_exact(model, tokens)
    tokens[2, 1], tokens[5, 0] = 7, -1
    assert assert_as_in_the_loop(model, [(tokens, torch.randn(12))]).failed == 2


def test_bags_with_learned_weights(monkeypatch):
    only(monkeypatch, "fast")
    model = Net(
        lambda m, x: m.a(x.argsort(1), per_sample_weights=m.b(x)),
        a=nn.EmbeddingBag(N, 3, mode="sum", padding_idx=2, sparse=True),
        b=nn.Linear(N, N),
    )
    assert_exact(model, with_nan(N, N))


@pytest.mark.parametrize("words", [1, 3])
def test_adaptive_softmax(words):
    layer = nn.AdaptiveLogSoftmaxWithLoss(WIDE, 9, [3, 6], div_value=2, head_bias=True)
    model = Net(lambda m, x: m.a(x[0]), a=linear(), b=layer)

    def loss_fn(hidden, targets):
        output, loss = layer(hidden, targets[0])
        return (loss + output[0] / 3)[None]

    inputs, targets = with_nan(20, words, WIDE), torch.randint(9, (20, words))
    targets[2, 0], targets[7, 0] = 9, -1
    assert assert_as_in_the_loop(model, [(inputs, targets)], loss_fn).failed == 2


@pytest.mark.parametrize("index", [-1, N, -N - 1])
def test_an_index_cannot_fill_the_place_of_a_neighbour(index):
    def loss_fn(outputs, labels):
        return outputs.index_fill(1, labels, 0).square().sum(1)

    batch = torch.randn(4, N), torch.tensor([0, index, 1, 2])
    assert_as_in_the_loop(nn.Linear(N, N), [batch], loss_fn)


def tiny_batches(size):
    return [(torch.randn(size, length, N), torch.randn(size)) for length in range(2, 8)]


@pytest.mark.parametrize("size", [1, 3])
def test_tiny_batches_take_the_loop(size, monkeypatch):
    model, batches = Net(lambda m, x: m.b(m.a(x).tanh())), tiny_batches(size)
    batches[2][0][0] = math.nan
    batches.append((torch.randn(size, 2, N + 1), torch.randn(size)))
    whole = try_clipped_sum(model, squared, batches, 1.0)
    assert (whole.worked, whole.failed) == (6 * size, size)
    parts = [try_clipped_sum(model, squared, [batch], 1.0).sums for batch in batches]
    torch.testing.assert_close(whole.sums, {n: sum(p[n] for p in parts) for n in whole.sums})
    passes, measure = [], chunks.FastPath.measure
    monkeypatch.setattr(chunks.FastPath, "measure", lambda *a: passes.append(1) or measure(*a))
    clipped_gradient_sum(model, squared, batches[:-1], 1.0)
    assert len(passes) == 1


def test_a_sample_that_only_the_fast_path_runs_counts_in_a_batch_of_any_size():
    def forward(m, x):  # as where vmap skips one of torch's checks
        assert is_per_sample(x)
        return m.a(x)

    model, inputs, targets = Net(forward), torch.randn(N, 2, N), torch.randn(N)
    together = try_clipped_sum(model, squared, [(inputs, targets)], 1.0)
    apart = try_clipped_sum(model, squared, zip(inputs.split(2), targets.split(2), strict=True), 1)
    torch.testing.assert_close(together.sums, apart.sums)
    assert together[1:] == apart[1:] == (N, 0, None)


@pytest.mark.parametrize("size", [1, 2])
@pytest.mark.parametrize(
    "draw", [F.dropout, lambda x: F.dropout(x.mT), lambda x: x * random.random()]
)
def test_tiny_batches_draw_as_they_would_on_their_route(draw, size, monkeypatch):
    model = Net(lambda m, x: draw(m.b(draw(m.a(x)).reshape(x.shape))))
    batches, sums = tiny_batches(size), []
    for few_bytes in (route._FEW_BYTES, 0):
        monkeypatch.setattr(route, "_FEW_BYTES", few_bytes)
        torch.manual_seed(1)
        random.seed(1)
        sums.append(clipped_gradient_sum(model, squared, batches, 1.0))
    torch.testing.assert_close(*sums)


@pytest.mark.parametrize(
    "draw", [random.random, random.gauss, np.random.rand, np.random.standard_normal]
)
def test_every_draw_is_noticed_even_of_a_stored_gaussian(draw):
    for _ in range(700):  # beyond one refill of the Mersenne Twister
        state = GlobalRngState()
        assert not state.has_moved
        draw()
        assert state.has_moved


@pytest.mark.parametrize("length", [8192, 8193])
def test_a_write_to_a_large_tensor_is_undone(length):
    values = torch.ones(length).float()
    with Snapshot(values):
        values.data[-1] = 2
    assert (values == 1).all()
