"""DataFrames and pairs of arrays, on one device."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import sparse
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

from flower_ota import InputError, protocol
from flower_ota.device.batches import batches_of
from flower_ota.device.data.reader import Reader
from tests.device.parts import APIS, CE, hello, linear, total

pd = pytest.importorskip("pandas")

X = np.random.default_rng(0).standard_normal((8, 4))
Y = np.arange(8) % 2
FRAME = pd.DataFrame(X, columns=list("abcd"), index=range(8, 0, -1)).assign(label=Y)


def tensors(rows=slice(None), labels=torch.int64):
    return TensorDataset(torch.tensor(X[rows]).float(), torch.tensor(Y[rows]).to(labels))


@pytest.mark.parametrize(
    "data",
    [
        FRAME,
        FRAME.convert_dtypes(),
        FRAME.astype({"label": "category", "a": object}),
        FRAME.rename(columns={"label": "y"}).assign(name=pd.array(list("abcdefgh"), "string")),
        (X, Y),
        [X.astype(">f8"), Y.astype(np.int32)],
        (np.asfortranarray(X), Y.astype(bool)),
        (X, Y.astype(float)),
        (X, Y.tolist()),
        (torch.tensor(X), torch.tensor(Y).byte()),
        (FRAME[list("abcd")], FRAME["label"]),
    ],
)
def test_a_table_is_its_tensors_and_no_row_is_read_by_itself(data, monkeypatch):
    monkeypatch.delattr(Reader, "_read")
    assert np.array_equal(total(data), total(tensors()))
    assert replace(hello(data), columns=None) == hello(tensors())


@pytest.mark.parametrize("dtype", [bool, np.int32, np.float64])
@pytest.mark.parametrize(
    "loss_fn",
    [
        nn.BCEWithLogitsLoss(reduction="none"),
        nn.MSELoss(reduction="none"),
        nn.HuberLoss(reduction="none"),
        lambda outputs, labels: F.binary_cross_entropy(outputs.sigmoid(), labels, reduction="none"),
    ],
)
def test_labels_take_the_type_that_the_loss_needs(dtype, loss_fn):
    model = nn.Sequential(linear(4, 1), nn.Flatten(0))
    expected = total(tensors(labels=torch.float32), model, loss_fn)
    assert expected.any()
    assert total((X, Y.astype(dtype)), model, loss_fn) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("api", APIS)
@pytest.mark.parametrize("data", [FRAME, (X, Y)])
def test_flowers_clients_take_tables(api, data):
    request = protocol.Request(1, "sample", 0.5, None)
    np.testing.assert_equal(api(request, linear(), data), api(request, linear(), tensors()))


def changed(column, value):
    """The table that pandas makes if one cell differs: the column's type may change with it."""
    cells = FRAME[column].tolist()
    cells[2] = value
    return FRAME.assign(**{column: cells})


@pytest.mark.parametrize("unit", ["sample", "device"])
@pytest.mark.parametrize(
    "data",
    [
        *(changed(name, value) for name in ("a", "label") for value in (np.nan, pd.NA, "?")),
        changed("label", 0.5),
        (np.ma.masked_equal(X, X[2, 0]), Y),
        changed("label", np.nan).convert_dtypes(),
        (changed("a", np.nan)[list("abcd")].to_numpy(), Y),
        (X, changed("label", np.nan)["label"].to_numpy()),
    ],
)
def test_a_row_with_a_gap_fails_alone(data, unit, caplog):
    expected = total(tensors(np.arange(8) != 2), unit=unit, seed=0)
    assert total(data, unit=unit, seed=0) == pytest.approx(expected, abs=1e-6)
    assert "1 of 8 samples could not be read" in caplog.text
    assert replace(hello(data, unit=unit), columns=list("abcd")) == hello(FRAME, unit=unit)


@pytest.mark.parametrize(
    ("column", "value"), [("a", 1e9), ("a", np.inf), ("label", 2), ("label", 7)]
)
def test_one_changed_row_moves_the_sum_by_at_most_two_clips(column, value):
    frame = changed(column, value)
    for data in (frame, (frame[list("abcd")].to_numpy(), frame["label"].to_numpy())):
        assert 0 < np.linalg.norm(total(data) - total(FRAME)) <= 1 + 1e-6
        assert np.linalg.norm(total(data) - total(FRAME.drop(index=6))) <= 0.5 + 1e-6


def test_whole_numbers_stay_tokens_in_an_array_but_not_in_a_table():
    [(tokens, _)] = batches_of((np.ones((8, 3), int), Y))
    [(features, _)] = batches_of(pd.DataFrame({"count": Y, "flag": Y > 0, "target": Y}))
    assert (tokens.dtype, features.dtype, features.shape) == (torch.int64, torch.float32, (8, 2))


def test_whole_numbers_suit_a_linear_layer_and_an_embedding():
    counts = np.arange(32).reshape(8, 4) % 3
    assert np.array_equal(total((counts, Y)), total((counts.astype(float), Y)))
    model = nn.Sequential(nn.Embedding.from_pretrained(torch.eye(3)), nn.Flatten(), linear(12))
    tokens = TensorDataset(torch.tensor(counts), torch.tensor(Y))
    assert np.array_equal(total((counts, Y), model), total(tokens, model))


def test_a_tuple_of_two_samples_is_no_pair_of_arrays():
    samples = tuple((x, y) for x, y in tensors(slice(2)))
    assert total(samples) == pytest.approx(total(tensors(slice(2))), abs=1e-6)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FRAME.drop(columns="label"), "DataFrame needs exactly one of the columns"),
        (lambda: FRAME[["label"]], "no numeric column"),
        (lambda: FRAME.assign(label=list("abababab")), "text.*'label'.*fixed beforehand"),
        (lambda: FRAME.assign(day=pd.Timestamp(0)), "date.*'day': drop"),
        (lambda: (X, np.array(list("abababab"))), "text.*y: .*fixed beforehand"),
        (lambda: (X, Y[1:]), "X has 8 rows and y has 7"),
        (lambda: (X, X, Y), "3 arrays.*TensorDataset"),
        (lambda: (sparse.csr_matrix(X), Y), "X is a sparse.*csr_matrix.*dense"),
        (lambda: (torch.tensor(X).to_sparse(), Y), "X is a sparse.*dense"),
        (lambda: sparse.csr_array(X), "csr_array.*dense arrays"),
        (lambda: {"x": X, "label": Y}, "dict.*columns.*pair"),
        (lambda: TensorDataset(torch.ones(2, 2).to_sparse_bsr((1, 1))), "sparse_bsr.*to_dense"),
        (lambda: X, r"ndarray.*pair \(X, y\)"),
        (lambda: iter(tensors()), "iterator.*list of samples"),
        (lambda: [(torch.nested.nested_tensor([torch.ones(2)]), 0)], "nested.*tuple"),
    ],
)
def test_what_cannot_be_read_is_named(make, message):
    with pytest.raises(InputError, match=message):
        list(batches_of(make()))


def test_text_labels_are_found_in_the_greeting():
    assert "'label'" in hello(FRAME.assign(label=list("abababab")), linear(), CE).problem


@pytest.mark.parametrize("bad", [None, [1.0], [1.0, None], [1, 2, 3], "ab", [[1, 2]], [10**400, 1]])
@pytest.mark.parametrize("wrap", [list, lambda rows: np.array([*rows, None], object)[:-1]])
def test_a_malformed_row_changes_no_other(bad, wrap):
    def loss(outputs, targets):
        return (outputs[:, :2] - targets).square().sum() * targets.reshape(1, 2).shape[0]

    labels, others = X[:, :2].tolist(), np.arange(8) != 3
    wanted = total((X[others], X[others, :2]), loss=loss)
    labels[3] = bad
    moved = total((X, wrap(labels)), loss=loss) - wanted
    assert np.linalg.norm(moved) < (0.5001 if bad == [[1, 2]] else 1e-6)
