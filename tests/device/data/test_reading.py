import itertools
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from flower_ota.device.data import batches
from flower_ota.device.data.batches import batches_of
from flower_ota.errors import InputError
from tests.device.parts import (
    CE,
    Jitter,
    OneBuffer,
    Previous,
    Rows,
    RunningMean,
    ask,
    by_hand,
    hello,
    linear,
    rows,
    seeded,
    state_of,
    total,
)

X = torch.ones(4)
BAD = [
    OSError("secret.png"),
    SystemExit(),
    StopIteration(),
    None,
    (X,),
    (None, 0),
    (X, None),
    ("text", 0),
    (X, 0.5),
    (X, 99),
    (X, 2**70),
    (X.long(), 0),
    (torch.ones(5), 0),
    (torch.ones(0), 0),
    (X.to("meta"), 0),
    ([[1.0], [1.0, 2.0]], 0),
    ((X, X), 0),
    {"x": X},
    (iter([X]), 0),
    (X * np.nan, 0),
]


@pytest.mark.parametrize("bad", BAD, ids=range(len(BAD)))
def test_a_bad_sample_adds_nothing_and_shows_nowhere(bad):
    good, model = rows(), linear()
    expected = by_hand(model, [CE(model(x[None]), torch.tensor([y])) for x, y in good[1:]])
    data = Rows([bad, *good[1:]])
    assert total(data) == pytest.approx(expected, abs=1e-5)
    assert (hello(data), ask(data)[1]) == (hello(good), ask(good)[1])


def test_the_devices_own_log_names_the_row(caplog):
    total(Subset(Rows([*rows(2), OSError("secret.png")]), [0, 2]))
    [record] = caplog.records
    assert record.name == "flower_ota.device"
    assert "1 of 2 samples" in record.getMessage()
    assert "row 2: OSError: secret.png" in record.getMessage()


def test_stacking_makes_nothing_common():
    image = torch.ones(2, 3, 3, 2)
    data = [(X, 1), (X.double(), 0.25), (X.to_sparse(), 2), (np.ones(4, ">f4")[::-1], 3)]
    found = [(x.dtype, y.tolist()) for x, y in batches_of(data)]
    assert found == [(torch.float32, [1, 2, 3]), (torch.float64, [0.25])]
    [(inputs, _)] = batches_of([(image.to(memory_format=torch.channels_last), 0)] * 2)
    assert inputs.is_contiguous()


@pytest.mark.parametrize("make", [OneBuffer, RunningMean, Previous])
def test_a_transform_or_a_collate_fn_remembers_nothing(make):
    expected, transform = total(rows()), make()
    collate = lambda batch: (transform(batch[0][0])[None], [batch[0][1]])  # noqa: E731
    for data in (Rows(rows(), transform), DataLoader(rows(), 4, collate_fn=collate)):
        assert total(data) == pytest.approx(expected, abs=1e-6)


def test_an_iterator_is_refused_at_the_greeting():
    numbers = itertools.count()
    with pytest.raises(InputError, match="iterator"):
        hello(Rows(rows(), lambda x: x + next(numbers)))


def test_no_sample_shifts_what_the_others_draw():
    good, key = rows(), b"fixed"
    alone = [ValueError()] * 7

    def others(first):
        whole = total(Rows([first, *good[1:]], Jitter()), key=key)
        return whole - total(Rows([first, *alone], Jitter()), key=key)

    assert others((X * 9, 0)) == pytest.approx(others((X * 0, 1)), abs=1e-5)


def reseeding(x):
    torch.manual_seed(0)
    return x


@pytest.mark.parametrize("transform", [None, reseeding, Jitter()])
def test_numbers_are_fresh_unless_the_run_is_seeded_and_the_callers_are_kept(transform):
    model = nn.Sequential(nn.Dropout(0.5), linear())
    data = Rows(rows(40), transform)

    def states():
        held = transform.held[0].bit_generator.state if isinstance(transform, Jitter) else None
        words = np.random.get_state()[1].tolist()  # noqa: NPY002
        return torch.get_rng_state().tolist(), words, random.getstate(), held

    before = states()
    assert not np.array_equal(total(data, model), total(data, model))
    assert np.array_equal(total(data, model, seed=1), total(data, model, seed=1))
    if transform is not reseeding:
        assert not np.array_equal(total(data, model, seed=1), total(data, model, seed=2))
    assert states() == before


def test_secret_dropout_has_more_than_a_32_bit_seed():
    from flower_ota.device.isolation.sample_rng import SampleRng

    with SampleRng():
        from_seed = torch.Generator().manual_seed(torch.initial_seed())
        drawn = torch.rand(4000)
    assert not torch.equal(drawn, torch.rand(4000, generator=from_seed))
    assert float(drawn.mean()) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("bad", [(X * np.nan, 0), (X, 99)])
def test_a_lone_samples_values_do_not_show_in_the_greeting(bad):
    assert hello([bad]) == hello(rows(1))
    assert hello([bad] * 8, unit="device") == hello(rows(), unit="device")


def test_one_good_sample_is_enough_wherever_it_lies():
    assert hello(Rows([OSError()] * 3 + [(X, 99)] * 4 + rows(1))) == hello(rows())


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (Rows([OSError(f"no file {name}") for name in "abc"]), "OSError: no file …. "),
        (Rows([OSError("no file a")]), "OSError, whose text"),
        ([(torch.ones(5), 0)], "RuntimeError: mat1 and mat2"),
        ([(X, 7), (X, 8)], "IndexError: Target … is out"),
        ([(X * np.nan, 0)] * 3, "The loss is NaN"),
        ([X, X], "Each sample must be a pair"),
    ],
)
def test_a_model_that_works_on_no_sample_is_reported_without_any_one_samples_words(data, cause):
    assert hello(data).problem.startswith(cause)


def test_the_holding_follows_the_rows_and_not_their_values():
    def holding(data):
        return hello(data).holding

    assert hello(rows(), unit="device") == hello(rows(9), unit="device")
    assert holding(rows()) == holding(rows(seed=1)) != holding(rows(9))
    first = holding(Subset(rows(), [4, 2]))
    assert first == holding(Subset(Subset(rows(), range(2, 8)), [0, 2]))
    assert first == holding(DataLoader(rows(), sampler=[2, 4])) != holding(Subset(rows(), [4, 3]))


@pytest.mark.parametrize("bad", [(X * np.nan, 0), (X * 3e38, 0), (X, 99), (torch.ones(5), 0)])
def test_a_device_that_fails_sends_a_zero_update_of_the_usual_form(bad):
    model = seeded(lambda: nn.Sequential(nn.Linear(4, 9), nn.Linear(9, 3)))
    sent = {name: array.astype(float) + 1e-12 for name, array in state_of(model).items()}
    usual, note = ask(rows(), model, arrays=sent, unit="device")
    failed, same = ask([*rows(40), bad, bad], model, arrays=sent, unit="device")
    assert same == note
    for name, array in sent.items():
        assert not np.array_equal(usual[name], array)
        assert np.array_equal(failed[name], array)
        assert failed[name].dtype == usual[name].dtype
    assert all(parameter.isfinite().all() for parameter in model.parameters())


def test_local_training_is_right_for_a_column_of_outputs_and_survives_a_last_batch_of_one():
    x = torch.stack([x for x, _ in rows(33)])
    data = TensorDataset(x, x.sum(1))

    def trained(loss):
        model = nn.Sequential(nn.BatchNorm1d(4), linear(4, 1))
        return total(data, model, loss, unit="device", seed=0), state_of(model)["1.weight"]

    (broadcast, weight), (right, _) = map(
        trained, (lambda out, y: (out - y) ** 2, lambda out, y: (out[:, 0] - y) ** 2)
    )
    assert broadcast == pytest.approx(right, abs=1e-6)
    assert not np.allclose(weight, state_of(linear(4, 1))["weight"])


def test_local_training_takes_every_pair_of_a_loss_that_compares_them():
    x = torch.stack([x for x, _ in rows(32)])

    def pairs(out, y):
        return (y[:, None] > y[None]) * torch.sigmoid(out.T - out)

    whole, averaged = (
        total(TensorDataset(x, x.sum(1)), linear(4, 1), loss, unit="device", seed=0)
        for loss in (pairs, lambda out, y: pairs(out, y).mean(1))
    )
    assert whole == pytest.approx(averaged, abs=1e-6)


@pytest.mark.parametrize("unit", ["sample", "device"])
def test_a_bfloat16_client_replies_in_float32(unit):
    half, full = total(rows(), linear().bfloat16(), unit=unit), total(rows(), unit=unit)
    assert half.dtype == np.float32
    assert half == pytest.approx(full, abs=0.02)


def test_mixed_lengths_make_as_few_batches_as_sorted_ones_in_bounded_memory(monkeypatch):
    data = [(torch.ones(1 + row % 7), row) for row in range(210)]
    assert len(list(batches_of(data))) == 7
    monkeypatch.setattr(batches, "_WAITING_BYTES", 50 * 1024)
    found = [targets.tolist() for _, targets in batches_of(data)]
    assert max(found[0]) < 51
    assert sorted(itertools.chain(*found)) == list(range(210))


def test_without_a_greeting_the_reply_says_that_the_model_fits_no_sample():
    assert "mat1 and mat2" in ask(rows(), linear(5), unit="device")[1]
    assert ask([(X * np.nan, 99)] * 4, unit="device")[1] is None
