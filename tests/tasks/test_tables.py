"""Tables, lists of them and what only looks like them, as a task's data."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

import flower_ota
from flower_ota import InputError, Task
from tests.device.parts import CE, linear, state_of
from tests.support import start

pd = pytest.importorskip("pandas")

X, Y = np.random.default_rng(0).standard_normal((12, 4)), np.arange(12) % 3
HALVES = slice(5), slice(5, None)


def frame(x, y):
    return pd.DataFrame(x, columns=list("abcd")).assign(label=y)


def tensors(x, y):
    return TensorDataset(torch.tensor(x).float(), torch.tensor(y))


def run(data, test_data=None, model_fn=linear, loss_fn=CE, **given):
    task = Task(model_fn, data, loss_fn, test_data)
    return flower_ota.run(task=task, **{"devices": 2, "blocks": 2, "seed": 0} | given).summary


@pytest.mark.parametrize("unit", ["sample", "device"])
@pytest.mark.parametrize(
    "table",
    [frame, lambda x, y: (x, y.astype(float)), lambda x, y: (pd.DataFrame(x), pd.Series(y))],
)
@pytest.mark.parametrize(
    "arrange",
    [
        lambda table: table(X, Y),
        lambda table: [table(X[rows], Y[rows]) for rows in HALVES],
        lambda table: (table(X[:6], Y[:6]), table(X[6:], Y[6:])),
        lambda table: lambda device: table(X[HALVES[device]], Y[HALVES[device]]),
    ],
)
def test_tables_train_and_score_as_their_tensors_do(table, arrange, unit):
    expected = run(arrange(tensors), tensors(X, Y), unit=unit)
    assert run(arrange(table), table(X, Y), unit=unit) == expected


def test_a_table_with_a_gap_is_dealt_by_label_and_scored():
    table = frame(X, np.where(np.arange(12) == 3, np.nan, Y))
    found = run(table, table, partition="by-label", power="ideal")
    whole = run(table, table.drop(index=3), partition="by-label", power="ideal")
    assert found | {"warning": None} == whole
    assert "1 samples cannot be read" in found["warning"]
    assert found["failures"] == 0


def test_sequences_that_could_be_tables_stay_samples():
    sequences = [(torch.tensor(X[rows]).float(), torch.tensor(Y[rows])) for rows in HALVES]

    def tags(outputs, labels):
        return CE(outputs.mT, labels).mean(1)

    as_dicts = [{"x": x, "y": y} for x, y in sequences]
    found, plain = (run(data, data[:1], loss_fn=tags) for data in (sequences, as_dicts))
    assert found | {"warning": None} == plain | {"warning": None}
    assert "counts as one sample" in found["warning"]


@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_pairs_that_the_loss_takes_either_way_are_tables_with_a_warning(reduction):
    pairs = [(X[rows], X[rows, :3]) for rows in HALVES]
    loss = nn.MSELoss(reduction=reduction)
    tables = run(lambda device: pairs[device], pairs[0], loss_fn=loss)
    found = run(pairs, pairs[0], loss_fn=loss)
    assert "one row is one sample" in found["warning"]
    assert "one row is one sample" not in str(tables["warning"])
    assert found | {"warning": None} == tables | {"warning": None}


@pytest.mark.parametrize("pack", [lambda t: t, lambda t: (t.drop(columns="label"), t["label"])])
@pytest.mark.parametrize("by_messages", [{}, {"round_timeout": 99}], ids=str)
def test_columns_are_matched_by_name(pack, by_messages):
    first, second = (frame(X[rows], Y[rows]) for rows in HALVES)
    expected = run([pack(first), pack(second)], pack(first))
    turned = pack(second[["label", *"dcba"]]), pack(first[[*"bacd", "label"]])
    found = run([pack(first), turned[0]], turned[1], **by_messages)
    assert found["metrics"] == pytest.approx(expected["metrics"])


def test_tables_with_other_columns_are_refused_or_named():
    table = frame(X, Y).assign(e=1.0)
    first, second = table.drop(columns="e"), table.drop(columns="a")
    for data, test_data in (([first, second], None), ([first, first], second)):
        with pytest.raises(InputError, match="has no numeric column 'a'"):
            run(data, test_data)
    assert "column 'A' where" in run([first, first.rename(columns={"a": "A"})])["warning"]


def test_flower_clients_must_agree_on_their_columns():
    tables = frame(X, Y), frame(X, Y)[[*"bacd", "label"]]
    app = flower_ota.make_client_app(linear, lambda c: tables[c.node_config["partition-id"]], CE)
    with pytest.raises(InputError, match="different orders"):
        start(flower_ota.FedOTA(), app, 2, state_of(linear()), 1)


def test_test_rows_that_fail_are_named_in_the_summary():
    found = run(frame(X, Y), frame(X, Y + 1))
    assert "4 samples are left out of the mean loss, and count as wrong" in found["warning"]
    assert found["metrics"]["test_error"] >= 4 / 12


class Graph:
    def __len__(self):
        return 3

    def __getitem__(self, name):
        return {"x": X, "y": 0}[name]


@pytest.mark.parametrize("count", [2, 50])
def test_graphs_are_not_taken_for_devices(count):
    with pytest.raises(InputError, match=r"Graph objects.*graph\.edge_index"):
        run([Graph() for _ in range(count)])


def test_the_number_of_tables_has_to_be_that_of_the_devices():
    with pytest.raises(InputError, match="Set devices to 3"):
        run([frame(X, Y)] * 3)


@pytest.mark.slow
@pytest.mark.parametrize("by", ["user", "label"])
def test_a_partitioners_id_is_no_input(by):
    datasets = pytest.importorskip("datasets")
    partitioners = pytest.importorskip("flwr_datasets.partitioner")
    columns = {"x": X.tolist(), "label": Y.tolist(), by: Y.tolist()}
    table = datasets.Dataset.from_dict(columns)
    given = {"devices": 3, "power": "ideal"}
    expected = run(tensors(X, Y), tensors(X, Y), **given)["metrics"]
    for partitioner in (
        partitioners.NaturalIdPartitioner(by),
        partitioners.GroupedNaturalIdPartitioner(by, 1),
    ):
        partitioner.dataset = table
        assert run(partitioner, table, **given)["metrics"] == pytest.approx(expected, rel=1e-5)


def with_metrics(metrics):
    return Task(lambda: nn.Linear(4, 3), (X, Y), CE, evaluate_fn=lambda model: metrics)


@pytest.mark.parametrize("given", [{}, {"round_timeout": 60}])
def test_a_metric_may_be_a_list(given):
    task = with_metrics({"recall": torch.tensor([0.5, 0.25]), "count": 3})
    result = flower_ota.run(task=task, devices=2, blocks=1, **given)
    kept = [result.summary["metrics"], *(line["metrics"] for line in result.lines)]
    assert kept == [{"recall": [0.5, 0.25], "count": 3.0}] * 3


def test_a_sweep_has_a_row_for_each_entry_of_a_list(tmp_path):
    task = with_metrics({"recall": [0.5, 0.25]})
    given = {"devices": 2, "blocks": 1, "trials": 2, "out": tmp_path}
    study = flower_ota.sweep(task=task, vary={"epsilon": [1]}, **given)
    means = {row["metric"]: row["mean"] for row in study.rows}
    assert (means["recall[0]"], means["recall[1]"]) == (0.5, 0.25)


@pytest.mark.parametrize("value", ["good", None, {"a": 1}, [[1, 2]]])
def test_another_metric_is_refused_by_name(value):
    with pytest.raises(InputError, match="the metric 'note'"):
        flower_ota.run(task=with_metrics({"note": value}), devices=2)
