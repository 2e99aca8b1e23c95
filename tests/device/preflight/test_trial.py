"""What is refused before any charge, how much work that takes, and what it may hang on."""

import logging

import numpy as np
import pytest
import torch
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp import ServerApp
from torch.utils.data import Dataset, TensorDataset

import flower_ota
from flower_ota import FedOTA, InputError, Task, legacy
from flower_ota.device.spread import FEW, spread
from flower_ota.protocol import WHATEVER_THE_VALUES
from tests.device.parts import CE, Rows, hello, linear, rows, state_of
from tests.support import start

X = torch.ones(4)
UNITS = ["sample", "device"]
ENDLESS = 10**6


class Counted(Dataset):
    """A million samples, or `size`. The count of reads is kept where no undoing reaches."""

    def __init__(self, read, size=ENDLESS):
        self.read, self.size = read, size

    def __len__(self):
        return self.size

    def __getitem__(self, row):
        logging.getLogger("reads").warning("")
        return self.read(row)


def reads(caplog):
    return sum(record.name == "reads" for record in caplog.records)


def good(row):
    return X * (row % 5), row % 3


def missing_folder(row):
    return open(f"no-such-folder/class-{row % 3}/{row}.png")


def unknown_object(row):
    raise TypeError(f"cannot convert {object()} or {[0] * 3}")


MISTAKES = {
    "input size": (linear(5), good, CE, "mat1 and mat2"),
    "loss that raises": (linear(), good, lambda out, y: out.no_such_method(), "no_such_method"),
    "loss that is never finite": (linear(), good, lambda out, y: out[:, 0] * np.nan, "NaN"),
    "no target": (linear(), lambda row: X, CE, "must be a pair"),
    "typing error": (linear(), lambda row: X.no_such_method(), CE, "no_such_method"),
    "address in the text": (linear(), unknown_object, CE, "cannot convert"),
    "missing folder": (linear(), missing_folder, CE, "FileNotFoundError"),
    "and a few bad rows": (linear(5), lambda row: good(row) if row % 9 else {}[row], CE, "mat1"),
}
WIDE_LOSS = (linear(), good, lambda out, y: out - out.T, "the same shape")
CASES = [
    *(
        pytest.param(unit, *case, id=f"{name}, {unit}")
        for name, case in MISTAKES.items()
        for unit in UNITS
    ),
    pytest.param("sample", *WIDE_LOSS, id="wide loss"),
]


@pytest.mark.parametrize(("unit", "model", "read", "loss", "cause"), CASES)
def test_a_mistake_in_the_code_is_refused_once_after_a_few_reads(
    unit, model, read, loss, cause, caplog
):
    made = []

    def data(device):
        made.append(device)
        return Counted(read)

    with pytest.raises(InputError, match=cause):
        flower_ota.run(task=Task(lambda: model, data, loss), devices=5000, unit=unit, seed=0)
    assert len(made) == FEW
    assert reads(caplog) <= 6 * FEW
    assert not [record for record in caplog.records if record.name == "flower_ota.device"]


@pytest.mark.parametrize(("unit", "model", "read", "loss", "cause"), CASES)
def test_a_device_reports_it_after_a_few_reads(unit, model, read, loss, cause, caplog):
    problem = hello(Counted(read), model, loss, unit=unit).problem
    assert cause in problem
    assert problem.endswith(WHATEVER_THE_VALUES)
    assert reads(caplog) <= FEW + 1


def by_messages(data_of, loss, nodes):
    app = flower_ota.make_client_app(linear, lambda c: data_of(c.node_config["partition-id"]), loss)
    strategy = FedOTA(seed=0, min_available_nodes=nodes)
    start(strategy, app, nodes, state_of(linear()), 1)
    return strategy.outcome


def by_legacy(data_of, loss, nodes):
    class Client(NumPyClient):
        def __init__(self, device):
            self.device = device

        def fit(self, parameters, config):
            data = data_of(self.device)
            return legacy.gradient_fit(parameters, config, linear(), data, loss, self.device)

    initial = ndarrays_to_parameters(list(state_of(linear()).values()))
    strategy = legacy.FedOTA(
        initial_parameters=initial, num_rounds=1, min_available_clients=nodes, seed=0
    )
    components = ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=1))
    flower_ota.run_in_process(
        ServerApp(server_fn=lambda context: components),
        ClientApp(client_fn=lambda c: Client(c.node_config["partition-id"]).to_client()),
        num_nodes=nodes,
    )
    return strategy.outcome


@pytest.mark.parametrize("api", [by_messages, by_legacy])
def test_a_strategy_asks_only_a_few_of_many_nodes_before_it_refuses(api, caplog):
    asked = []
    with pytest.raises(InputError, match="the same shape"):
        api(lambda device: asked.append(device) or rows(2), WIDE_LOSS[2], 200)
    assert len(asked) == FEW
    assert not [record for record in caplog.records if record.name == "flower_ota.device"]


@pytest.mark.parametrize("api", [by_messages, by_legacy])
def test_all_nodes_are_asked_if_the_values_are_to_blame(api):
    outcome = api(lambda device: rows(2) if device == 41 else [(X, 99)] * 2, CE, 70)
    assert (outcome["received"], outcome["failures"]) == (70, 0)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("bad", [OSError("unreadable"), (torch.ones(5), 0), (X, 99)])
def test_bad_samples_in_all_but_one_of_the_places_tried_decide_nothing(unit, bad):
    entries = rows(200)
    for place in spread(200)[:-1]:
        entries[place] = bad
    assert hello(Rows(entries), unit=unit) == hello(rows(200), unit=unit)


@pytest.mark.parametrize("unit", UNITS)
@pytest.mark.parametrize("bad", [lambda row: (X, 99), lambda row: (X * np.nan, 0), {}.__getitem__])
def test_if_values_or_rows_are_to_blame_one_good_sample_anywhere_is_enough(unit, bad):
    place = min(set(range(60)) - set(spread(60)))
    data = Counted(lambda row: good(row) if row == place else bad(row), size=60)
    assert not hello(data, unit=unit).problem
    parts = [Counted(lambda row, device=device: bad(device), size=1) for device in range(60)]
    parts[place] = data
    task = Task(linear, parts, CE)
    summary = flower_ota.run(task=task, devices=60, blocks=1, unit=unit, seed=0).summary
    assert summary["received"] == 60


@pytest.mark.parametrize("row", [0, -1])
def test_a_bad_row_in_the_same_place_on_every_device_decides_nothing(row):
    data = rows(4)
    data[row] = (torch.ones(3), 0)
    result = flower_ota.run(
        task=Task(linear, lambda device: data, CE), devices=40, blocks=1, seed=0
    )
    assert result.summary["received"] == 40


def test_a_model_that_takes_no_made_up_sample_is_not_refused():
    def checked(outputs, targets):
        assert (targets >= 100).all()
        return CE(outputs, targets - 100)

    data = [(X, 0), *((x, y + 100) for x, y in rows())]
    assert hello(data, loss=checked) == hello(rows(9))


def test_a_few_devices_with_data_among_many_without_are_found():
    data = TensorDataset(torch.ones(3, 4), torch.arange(3))
    task = Task(linear, lambda device: data if device == 1 else [], CE)
    assert 1 not in spread(100)
    assert flower_ota.run(task=task, devices=100, blocks=1, seed=0).summary["received"] == 1
