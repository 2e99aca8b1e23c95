"""Samples and models as users have them."""

from collections import namedtuple

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from flower_ota.device.weights import load_arrays
from flower_ota.errors import InputError
from tests.device.parts import CE, ask, by_hand, hello, linear, rows, seeded, state_of, total

A, B, Y = torch.arange(24.0).view(6, 4) / 9, torch.arange(6) % 5, torch.arange(6) % 3
Pair = namedtuple("Pair", "numbers category")


class Two(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(5, 4), nn.Linear(4, 3)

    def forward(self, numbers, category):
        return self.head(numbers + self.embed(category))


def each(make):
    return [make(*sample) for sample in zip(A, B, Y, strict=True)]


@pytest.mark.parametrize(
    "data",
    [
        TensorDataset(A, B, Y),
        each(lambda a, b, y: (a, b, y)),
        each(lambda a, b, y: [[a, b], y]),
        each(lambda a, b, y: (Pair(a.numpy(), np.int64(b)), int(y))),
        each(lambda a, b, y: ({"category": b, "numbers": a}, y)),
        each(lambda a, b, y: {"category": int(b), "label": y, "numbers": a.tolist(), "id": "x"}),
        DataLoader(
            range(6), 4, collate_fn=lambda i: {"numbers": A[i], "category": B[i], "y": Y[i]}
        ),
    ],
)
@pytest.mark.parametrize("unit", ["sample", "device"])
def test_several_inputs(data, unit):
    model = seeded(Two)
    losses = CE(model(A, B), Y)
    if unit == "sample":
        expected = by_hand(model, [CE(model(A[[i]], B[[i]]), Y[[i]]) for i in range(6)])
    else:
        grads = torch.autograd.grad(losses.mean(), list(model.parameters()))
        stepped = [p.detach() - 0.1 * g for p, g in zip(model.parameters(), grads, strict=True)]
        expected = torch.cat([p.flatten() for p in stepped]).numpy()
    assert total(data, model, unit=unit) == pytest.approx(expected, abs=1e-5)


def test_pythons_floats_suit_a_float32_loss():
    data = [(x.tolist(), float(y > 0)) for x, y in rows()]
    model = nn.Sequential(linear(4, 1), nn.Sigmoid(), nn.Flatten(0))
    loss = nn.BCELoss(reduction="none")
    expected = by_hand(model, [loss(model(torch.tensor([x])), torch.tensor([y])) for x, y in data])
    assert total(data, model, loss) == pytest.approx(expected, abs=1e-6)


def opacus(model):
    return pytest.importorskip("opacus").GradSampleModule(model)


class Own(nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, x):
        return self.net(x)


@pytest.mark.parametrize(
    "wrap",
    [
        nn.DataParallel,
        Own,
        lambda model: Own(nn.DataParallel(model)),
        pytest.param(opacus, marks=pytest.mark.slow),
        pytest.param(lambda model: torch.compile(model, backend="eager"), marks=pytest.mark.slow),
    ],
)
def test_a_wrapper_on_either_side(wrap):
    def net(seed):
        return seeded(lambda: nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 3)), seed)

    expected = total(rows(), net(0))
    assert total(rows(), wrap(net(1)), arrays=state_of(net(0))) == pytest.approx(expected, abs=1e-6)
    assert total(rows(), net(1), arrays=state_of(wrap(net(0)))) == pytest.approx(expected, abs=1e-6)


def test_a_list_of_the_trainable_arrays():
    model = seeded(lambda: nn.Sequential(nn.Linear(4, 4).requires_grad_(False), nn.Linear(4, 3)))
    listed = {"1": np.ones(3, np.float32), "0": np.ones((3, 4), np.float32)}
    assert {name: a.shape for name, a in ask(rows(), model, arrays=listed)[0].items()} == {
        "0": (3, 4),
        "1": (3,),
    }
    assert model[1].bias.tolist() == [1, 1, 1]


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"kernel": np.ones((3, 4))}, r"'kernel' of shape \(3, 4\) is not .* has weight, bias"),
        ({"bias": np.ones(2)}, r"'bias' has shape \(2,\), but 'bias' .* has \(3,\)"),
        (dict.fromkeys("012", np.ones(3)), "sent 3 arrays"),
        ({"bias": np.ones(3), "module.bias": np.ones(3)}, "'module.bias'"),
    ],
)
def test_arrays_that_do_not_fit_are_named(arrays, message):
    with pytest.raises(InputError, match=message):
        hello(rows(), arrays=arrays)


def test_a_name_that_fits_two_layers_is_not_guessed():
    model = nn.ModuleDict({"a": linear(), "b": linear()})
    with pytest.raises(InputError, match="'weight'"):
        load_arrays(model, state_of(linear()))


def test_loading_leaves_a_model_where_it_is():
    model = linear().to("meta")
    assert all(tensor.is_meta for tensor in load_arrays(model, state_of(linear())).values())


@pytest.mark.slow
@pytest.mark.parametrize("as_list", [False, True])
def test_lora_on_a_transformer_with_a_collator_and_a_hugging_face_data_set(as_list):
    peft, transformers = pytest.importorskip("peft"), pytest.importorskip("transformers")
    datasets = pytest.importorskip("datasets")
    config = transformers.BertConfig(
        vocab_size=9, hidden_size=8, num_hidden_layers=1, num_attention_heads=2, intermediate_size=8
    )

    def build():
        lora = peft.LoraConfig(r=2, task_type="SEQ_CLS", init_lora_weights=False)
        return peft.get_peft_model(transformers.BertForSequenceClassification(config), lora).eval()

    ids, model = [[1, 2, 3], [4, 5], [6, 7, 8]], seeded(build)
    masks = [[1, 1, 0], [1, 1], [1, 1, 1]]
    table = {"input_ids": ids, "attention_mask": masks, "label": [0, 1, 1], "text": list("abc")}
    data = datasets.Dataset.from_dict(table)
    sent = {n: t.numpy().copy() for n, t in peft.get_peft_model_state_dict(model).items()}
    if as_list:
        sent = {str(position): array for position, array in enumerate(sent.values())}
        data = DataLoader(data, 2, collate_fn=transformers.DefaultDataCollator())

    def loss(outputs, labels):
        return CE(outputs.logits, labels)

    samples = ([torch.tensor([v]) for v in row] for row in zip(ids, masks, [0, 1, 1], strict=True))
    expected = by_hand(model, [loss(model(x, mask), y) for x, mask, y in samples])
    assert total(data, model, loss, arrays=sent) == pytest.approx(expected, abs=1e-5)
