import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from flower_ota.errors import InputError
from flower_ota.tasks.scoring import score
from tests.device.parts import CE, seeded

N = 12
SCORES = seeded(lambda: torch.randn(N, 3))
SEQUENCES = seeded(lambda: torch.randn(N, 3, 3))
Y = seeded(lambda: torch.randint(3, (N,)), 1)
TOKENS = seeded(lambda: torch.randint(3, (N, 3)), 2)
BITS = (Y > 0).float()
COLUMN = SCORES[:, :1]
WRONG = SCORES.argmax(1) != Y
BINARY = (COLUMN[:, 0] > 0) != BITS
BCE, MSE = nn.BCEWithLogitsLoss(reduction="none"), nn.MSELoss(reduction="none")


class Given(nn.Module):
    """Its inputs are the scores."""

    def __init__(self, finish=lambda x: x):
        super().__init__()
        self.one, self.finish, self.calls = nn.Parameter(torch.ones(())), finish, 0

    def forward(self, x):
        self.calls += 1
        return self.finish(x * self.one)


def tokens(out, y, **options):
    return F.cross_entropy(out.flatten(0, 1), y.flatten(), **options)


CASES = {
    "classes": (SCORES, Y, CE, WRONG),
    "float64": (SCORES.double(), Y, CE, WRONG),
    "column": (SCORES, Y[:, None], lambda out, y: CE(out, y[:, 0]), WRONG),
    "float classes": (SCORES, Y.float(), lambda out, y: CE(out, y.long()), WRONG),
    "from one": (SCORES, Y + 1, lambda out, y: CE(out, y - 1), WRONG),
    "ignored": (SCORES, Y, nn.CrossEntropyLoss(ignore_index=1, reduction="none"), WRONG[Y != 1]),
    "one-hot": (SCORES, F.one_hot(Y).float(), CE, WRONG),
    "soft": (SCORES, 0.7 * F.one_hot(Y) + 0.1, CE, WRONG),
    "logit": (COLUMN, BITS[:, None], BCE, BINARY),
    "squeezed": (
        COLUMN,
        BITS.bool(),
        lambda out, y: BCE(out.squeeze(), y.float().squeeze()),
        BINARY,
    ),
    "probability": (COLUMN.sigmoid(), BITS[:, None], nn.BCELoss(reduction="none"), BINARY),
    "signs": (COLUMN, 2 * BITS - 1, lambda out, y: (1 - out * y).relu(), BINARY),
    "labels": (SCORES, TOKENS % 2.0, lambda out, y: BCE(out, y).sum(1), (SCORES > 0) != TOKENS % 2),
    "broadcast": (COLUMN, SCORES[:, 1], MSE, None),
    "averaged broadcast": (COLUMN, SCORES[:, 1], lambda out, y: (out - y).abs().mean(1), None),
    "branching": (COLUMN, SCORES[:, 1], lambda out, y: out - y if y.sum() > 0 else out * y, None),
    "classes first": (
        SEQUENCES,
        TOKENS,
        lambda o, y: CE(o, y).sum(1),
        SEQUENCES.argmax(1) != TOKENS,
    ),
    "padded": (
        SEQUENCES,
        TOKENS,
        lambda out, y: tokens(out, y, ignore_index=0, reduction="sum"),
        (SEQUENCES.argmax(2) != TOKENS)[TOKENS != 0],
    ),
    "next token": (
        SEQUENCES,
        TOKENS,
        lambda out, y: tokens(out[:, :-1], y[:, 1:]),
        SEQUENCES.argmax(2)[:, :-1] != TOKENS[:, 1:],
    ),
}


@pytest.mark.filterwarnings("ignore:Using a target size")
@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize("name", CASES)
def test_loss_and_error_are_those_of_each_sample_alone(name, alone):
    inputs, targets, loss, wrong = CASES[name]
    each = [loss(inputs[[i]].float(), targets[[i]]).item() for i in range(N)]
    expected = {"loss": np.mean(each)} | ({} if wrong is None else {"error": wrong.double().mean()})
    model = Given()
    found = score(model, loss, [(inputs[:7], targets[:7]), (inputs[7:], targets[7:])], alone=alone)
    assert found == pytest.approx({key: float(value) for key, value in expected.items()}, rel=1e-5)
    assert model.calls <= 2 * 8


@pytest.mark.parametrize(
    ("finish", "pick"),
    [
        (lambda x: {"hidden": -x, "logits": x}, lambda out: out["logits"]),
        (lambda x: (-x, x, torch.ones(2)), lambda out: out[1]),
        (lambda x: x + x.mean(0) - x.detach(), lambda out: out),
        (lambda x: x[None], lambda out: out[0]),
    ],
)
def test_outputs_of_any_form_and_models_that_mix_a_batch(finish, pick):
    found = score(Given(finish), lambda out, y: CE(pick(out), y), [(SCORES, Y)])
    assert found["loss"] == pytest.approx(CE(SCORES, Y).mean().item(), rel=1e-5)
    assert found["error"] == pytest.approx(WRONG.double().mean().item())


def test_samples_that_fail_are_left_out_and_logged(caplog):
    inputs, targets = SCORES.clone(), Y.clone()
    targets[0] = 99
    found = score(Given(), CE, [(inputs, targets)])
    assert found["loss"] == pytest.approx(CE(SCORES, Y)[1:].mean().item())
    assert "1 samples are left out" in caplog.text
    with pytest.raises(InputError, match=r"^IndexError: Target 99"):
        score(Given(), CE, [(inputs[:1], targets[:1])])


def test_a_model_that_works_in_place_leaves_the_data_alone():
    inputs, model = SCORES.clone(), nn.Sequential(nn.ReLU(inplace=True), Given())
    assert score(model, CE, [(inputs, Y)])["loss"] == pytest.approx(CE(SCORES.relu(), Y).mean())
    assert torch.equal(inputs, SCORES)


def test_a_sample_that_fails_counts_as_a_wrong_answer():
    targets, warnings = SCORES.argmax(1), []
    targets[:3] = 99
    found = score(Given(), CE, [(SCORES, targets)], warn=warnings.append)
    assert found["error"] == pytest.approx(3 / len(targets))
    assert "count as wrong answers" in warnings[0]
