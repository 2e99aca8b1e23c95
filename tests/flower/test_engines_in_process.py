"""The in-process engine, with plain FedAvg and NumPy clients of both Flower APIs."""

import subprocess
import sys
import threading

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Message, Metadata, MetricRecord, RecordDict
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

from flower_ota.errors import InputError
from flower_ota.flower.engines import _flwr, in_process
from flower_ota.flower.engines.in_process import InProcessGrid, run_in_process


def client(handler):
    """A ClientApp that replies with the metrics that ``handler(message, context)`` returns."""
    app = ClientApp()

    @app.train()
    def train(message, context):
        metrics = MetricRecord(handler(message, context) or {})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    return app


def partition(_, context):
    return {"partition": context.node_config["partition-id"]}


def ask(grid, content=None, nodes=None, ttl=None, timeout=None):
    content = content or RecordDict()
    messages = [Message(content, node, "train", ttl=ttl) for node in nodes or grid.get_node_ids()]
    return grid.send_and_receive(messages, timeout=timeout)


def values(replies, key):
    return [reply.content["metrics"][key] for reply in replies]


def run_legacy(fit, num_nodes, evaluate_fn=None):
    class Client(NumPyClient):
        def __init__(self, context):
            self.index = context.node_config["partition-id"]

        def fit(self, parameters, config):
            return fit(parameters, self.index), 1, {}

    def server_fn(_):
        strategy = LegacyFedAvg(
            fraction_evaluate=0,
            evaluate_fn=evaluate_fn,
            initial_parameters=ndarrays_to_parameters([np.zeros(2)]),
        )
        return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=2))

    client_app = ClientApp(client_fn=lambda context: Client(context).to_client())
    run_in_process(ServerApp(server_fn=server_fn), client_app, num_nodes)


@pytest.mark.parametrize("num_nodes", [2, 1000])
def test_fedavg_averages_every_node(num_nodes):
    server_app, client_app, results = ServerApp(), ClientApp(), []

    @client_app.train()
    def train(message, context):
        assert context.node_config["num-partitions"] == num_nodes
        (weights,) = message.content.pop("arrays").to_numpy_ndarrays()
        weights += context.run_config["step"] * context.node_config["partition-id"]
        content = {"arrays": ArrayRecord([weights]), "metrics": MetricRecord({"num-examples": 1})}
        return Message(RecordDict(content), reply_to=message)

    @server_app.main()
    def main(grid, context):
        strategy, arrays = FedAvg(fraction_evaluate=0), ArrayRecord([np.zeros(2)])
        results.append(strategy.start(grid, arrays, num_rounds=context.run_config["rounds"]))

    run_in_process(server_app, client_app, num_nodes, run_config={"step": 0.5, "rounds": 2})
    np.testing.assert_allclose(results[0].arrays.to_numpy_ndarrays()[0], (num_nodes - 1) / 2)


def test_legacy_clients_train_one_at_a_time():
    busy, models = threading.Lock(), []

    def fit(parameters, index):
        assert busy.acquire(blocking=False)
        threading.Event().wait(0.002)  # gives other threads the chance to overlap
        busy.release()
        return [parameters[0] + index]

    run_legacy(fit, 9, lambda _, arrays, __: models.append(arrays[0]))
    np.testing.assert_allclose(models, [[0, 0], [4, 4], [8, 8]])


def test_lifespans_and_mods_run():
    events = []

    def mod(message, context, call_next):
        events.append("mod")
        return call_next(message, context)

    def lifespan(name):
        def span(_):
            events.append(f"{name} in")
            yield
            events.append(f"{name} out")

        return span

    server_app, client_app = ServerApp(), ClientApp(mods=[mod])
    server_app.lifespan()(lifespan("server"))
    client_app.lifespan()(lifespan("client"))
    server_app.main()(lambda grid, _: ask(grid))
    client_app.train()(lambda message, _: Message(RecordDict(), reply_to=message))
    run_in_process(server_app, client_app, 1)
    assert events == ["server in", "client in", "mod", "client out", "server out"]


def test_state_lasts_until_a_restart():
    def count(message, context):
        seen = context.state.setdefault("seen", MetricRecord({"count": 0}))
        seen["count"] += 1
        return {**seen, **partition(message, context)}

    with InProcessGrid(client(count), 2) as grid:
        first, second = grid.get_node_ids()
        ask(grid)
        assert grid.connect(grid.disconnect(first)) not in (first, second)
        grid.connect({"partition-id": 7})
        replies = ask(grid)
        (lost,) = ask(grid, nodes=[first])
    assert values(replies, "partition") == [1, 0, 7]
    assert values(replies, "count") == [2, 1, 1]
    assert lost.has_error()
    assert lost.metadata.src_node_id == 1


@pytest.mark.parametrize("error", [ValueError("no data"), SystemExit("no data")])
def test_client_exception_becomes_an_error_reply(error):
    def fail_first(_, context):
        if context.node_config["partition-id"] == 0:
            raise error

    with InProcessGrid(client(fail_first), 2) as grid:
        failed, fine = ask(grid)
        assert failed.metadata.src_node_id == grid.get_node_ids()[0]
    assert "no data" in failed.error.reason
    assert fine.has_content()


def test_client_that_returns_no_message_gives_an_error_reply():
    app = ClientApp()
    app.train()(lambda message, context: None)
    with InProcessGrid(app, 1) as grid:
        assert "not a Message" in ask(grid)[0].error.reason


@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_server_exception_propagates_and_the_run_ends(error):
    app = ServerApp()

    @app.main()
    def main(grid, context):
        raise error

    with pytest.raises(error):
        run_in_process(app, ClientApp(), 1)
    with pytest.raises(RuntimeError, match="not set"):
        Message(RecordDict(), 2, "train")


def test_interrupt_inside_a_client_ends_the_run():
    calls = []

    def interrupt(*_):
        calls.append(1)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), InProcessGrid(client(interrupt), 3) as grid:
        ask(grid)
    with pytest.raises(KeyboardInterrupt):
        run_legacy(interrupt, 3)
    assert len(calls) == 2


def test_clients_cannot_change_what_others_see_yet_share_the_bytes():
    def build():
        config = ConfigRecord({"sizes": [1]})
        return RecordDict({"arrays": ArrayRecord([np.ones(3)]), "config": config})

    def vandal(message, context):
        assert message.content == build()
        assert context.run_config.pop("key")
        assert message.content["arrays"]["0"].data is content["arrays"]["0"].data
        message.content["arrays"]["0"].data = b""
        message.content["arrays"].clear()
        message.content.pop("config")["sizes"].append(2)

    content = build()
    with InProcessGrid(client(vandal), 3, {"key": True}) as grid:
        assert [reply.has_content() for reply in ask(grid, content)] == [True] * 3
    assert content == build()


def test_time_limits_apply_to_each_node_alone(monkeypatch):
    clock = [0]
    monkeypatch.setattr(in_process, "monotonic", lambda: clock[0])

    def work(message, context):
        clock[0] += [8, 11, 8][context.node_config["partition-id"]]
        return partition(message, context)

    with InProcessGrid(client(work), 3) as grid:
        assert values(ask(grid, timeout=10), "partition") == [0, 2]
        assert [reply.has_error() for reply in ask(grid, ttl=10)] == [False, True, False]


def test_pushed_messages_are_pulled_once():
    with InProcessGrid(client(partition), 2) as grid:
        ids = grid.push_messages(Message(RecordDict(), n, "train") for n in grid.get_node_ids())
        assert [reply.metadata.reply_to_message_id for reply in grid.pull_messages(ids)] == ids
        assert grid.pull_messages(ids) == []


def test_neither_torch_nor_ray_is_imported():
    code = "import sys, flower_ota.flower.engines.in_process\n"
    code += "assert not {'torch', 'ray'} & {*sys.modules}"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.fixture
def _unchecked():
    _flwr.check_in_process.cache_clear()
    yield
    _flwr.check_in_process.cache_clear()


@pytest.mark.usefixtures("_unchecked")
@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setitem(sys.modules, "flwr.supercore.task_identity", None),
        lambda patch: patch.delattr(_flwr.Run, "create_empty"),
        lambda patch: patch.setattr(Metadata, "message_id", property(lambda self: "fixed")),
    ],
)
def test_a_flower_with_other_private_parts_is_refused_with_the_fix(change, monkeypatch):
    change(monkeypatch)
    with pytest.raises(InputError, match=r"in-process engine does not work.*pip install 'flwr"):
        InProcessGrid(ClientApp(), 1)


def test_the_launcher_names_a_missing_private_part(monkeypatch):
    monkeypatch.setitem(sys.modules, "flwr.supercore.control", None)
    with pytest.raises(InputError, match=r"flwr\.supercore\.control.*pip install 'flwr"):
        _flwr.Control("127.0.0.1:1")
