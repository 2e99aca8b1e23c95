"""What clients send: the forms that FedAvg accepts, values that must not show, and odd metrics."""

import numpy as np
import pytest
from flwr.app import ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from flower_ota import FedOTA, InputError, protocol
from flower_ota.storage.folder import read_metrics
from tests.support import record, saved_model, start, unpack, weights_client

MODEL = {"weight": np.zeros(3), "bias": np.zeros(2)}
IDEAL = {"unit": "device", "power": "ideal", "clip": 99}


def moved(arrays, partition=0, number=0):
    return {name: array + 1 for name, array in arrays.items()}


def speaking(hello, gradient=lambda k: np.ones(3)):
    """A client of the per-sample protocol, with `hello(k)` for its size and the rest."""
    app = ClientApp()

    @app.train()
    def train(message, context):
        k = context.node_config["partition-id"]
        request = protocol.Request.decode(message.content["config"][protocol.KEY])
        note = protocol.GradientSum(request.clip)
        if not request.round:
            note = protocol.Hello(str(k), sources=[0], **hello(k))
        content = {"arrays": record({"w": gradient(k)})}
        content[protocol.KEY] = ConfigRecord({protocol.KEY: note.encode()})
        return Message(RecordDict(content), reply_to=message)

    return app


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("access", ["noma", "oma"])
@pytest.mark.parametrize("unit", ["device", "sample"])
def test_a_reply_that_is_not_finite_looks_like_a_zero_in_every_output(
    unit, access, flower_log, tmp_path
):
    def play(value):
        def own(k):
            return np.ones(3) if k else np.array([value, 5.0 if value else 0.0, 0.0])

        app = speaking(lambda k: {"size": 9}, own)
        if unit == "device":
            app = weights_client(lambda arrays, k, _: {"w": arrays["w"] + own(k)})
        flower_log.clear()
        out = tmp_path / str(value)
        strategy = FedOTA(unit=unit, access=access, seed=0, out=out)
        start(strategy, app, 3, {"w": np.zeros(3)}, 2)
        log = [line for line in flower_log if "finished in" not in line]
        return saved_model(out).tolist(), read_metrics(out), strategy.outcome, log

    zero = play(0.0)
    assert zero[2]["received"] == 6
    assert play(np.nan) == play(np.inf) == play(1e300) == zero


@pytest.mark.parametrize(
    "names", [("0", "1"), ("module.weight", "module.bias"), ("weight", "bias", "extra")]
)
def test_a_list_a_wrapped_model_and_extra_arrays_are_accepted(names):
    def update(arrays, partition, number):
        return dict(zip(names, [*moved(arrays).values(), np.zeros(7)], strict=False))

    after = unpack(start(FedOTA(**IDEAL), weights_client(update), 2, MODEL, 2).arrays)
    assert {name: array.tolist() for name, array in after.items()} == {
        "weight": [2, 2, 2],
        "bias": [2, 2],
    }


def test_arrays_that_no_client_sends_get_no_noise(flower_log):
    strategy = FedOTA(unit="device", seed=0)
    app = weights_client(lambda arrays, *_: {"bias": arrays["bias"] + 1})
    after = unpack(start(strategy, app, 2, MODEL, 3).arrays)
    assert after["bias"].all()
    assert not after["weight"].any()
    assert sum("No client sends weight" in line for line in flower_log) == 1
    assert any("only some of the arrays" in text for text in strategy.outcome["caveats"])


def test_an_array_that_one_client_leaves_out_looks_like_one_that_it_did_not_change():
    def play(first):
        strategy = FedOTA(unit="device", seed=0)
        app = weights_client(lambda arrays, k, _: moved(arrays) if k else first(arrays))
        return unpack(start(strategy, app, 3, MODEL, 2).arrays)["weight"].tolist(), strategy.outcome

    assert play(lambda arrays: {"bias": arrays["bias"]}) == play(lambda arrays: arrays)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ({"weight": np.zeros(4)}, "array 'weight' has shape (4,), not (3,)"),
        ({"bias": np.array(["a", "b"])}, "array 'bias' holds <U1"),
        (
            {"w": np.zeros(3), "b": np.zeros(2)},
            "the arrays weight, bias are missing: there is w, b",
        ),
        ({"0": np.zeros(3)}, "the list has 1 arrays, but the model has 2"),
    ],
)
def test_replies_that_can_never_fit_are_named_and_cost_one_round(reply, cause):
    strategy = FedOTA(unit="device", seed=0)
    start(strategy, weights_client(lambda *_: reply), 2, MODEL, 30)
    assert strategy.outcome["warning"].startswith(cause)
    assert strategy.ledger.charges == 1


@pytest.mark.parametrize(("rounds", "paid"), [(1, 1), (2, 1), (3, 2), (30, 3)])
def test_a_run_without_any_reply_says_so_and_saves_its_budget(rounds, paid, flower_log):
    strategy = FedOTA(unit="device", seed=0)
    result = start(strategy, weights_client(lambda *_: {}["proximal-mu"]), 2, MODEL, rounds)
    assert not unpack(result.arrays)["weight"].any()
    assert strategy.outcome["stopped"]
    assert flower_log[-1] == strategy.outcome["warning"]
    assert flower_log[-1].startswith("KeyError: 'proximal-mu'")
    assert strategy.ledger.charges == paid
    assert strategy.outcome["spent"] <= strategy.outcome["budget"] * paid / rounds


def test_an_outage_in_the_first_round_is_no_failed_run():
    strategy = FedOTA(**IDEAL)
    start(strategy, weights_client(lambda a, _, n: moved(a) if n > 1 else 1 / 0), 2, MODEL, 3)
    assert [strategy.outcome[key] for key in ("received", "stopped")] == [4, None]
    assert strategy.outcome["warning"].startswith("2 of 6 replies were missing")


def test_a_model_that_works_on_no_sample_is_refused_only_if_that_holds_everywhere(flower_log):
    def play(broken):
        app = speaking(lambda k: {"size": 9, "problem": "wrong shapes" * (k < broken)})
        start(strategy := FedOTA(seed=0), app, 2, {"w": np.zeros(3)}, 1)
        return strategy.outcome

    assert play(1) == play(0)
    assert not any("wrong shapes" in line for line in flower_log)
    with pytest.raises(InputError, match=r"^wrong shapes$"):
        play(2)


@pytest.mark.parametrize(("broken", "charges", "warned"), [(1, 4, False), (2, 1, True)])
def test_clients_that_are_not_greeted_can_say_so_with_their_update(broken, charges, warned):
    def train(message, context):
        problem = "wrong shapes" * (context.node_config["partition-id"] < broken)
        note = ConfigRecord({protocol.KEY: protocol.Hello(None, 1, [], problem=problem).encode()})
        content = RecordDict({"arrays": message.content["arrays"], protocol.KEY: note})
        return Message(content, reply_to=message)

    app, strategy = ClientApp(), FedOTA(unit="device", seed=0)
    app.train()(train)
    start(strategy, app, 2, MODEL, 4)
    assert (strategy.ledger.charges, "wrong shapes" in str(strategy.outcome)) == (charges, warned)


def test_a_device_without_data_is_skipped_by_name(flower_log):
    strategy = FedOTA(seed=0)
    start(strategy, speaking(lambda k: {"size": 9 * (k != 1)}), 3, {"w": np.zeros(3)}, 2)
    assert sum("Device 1 has no data" in line for line in flower_log) == 1
    assert (strategy.outcome["received"], strategy.outcome["failures"]) == (4, 0)
    with pytest.raises(InputError, match="have no data"):
        start(FedOTA(), speaking(lambda k: {"size": 0}), 2, {"w": np.zeros(3)}, 2)


@pytest.mark.parametrize(
    "odd",
    [
        {"loss": 1.0},
        {"num-examples": [1], "loss": 1.0},
        {"num-examples": -1, "loss": 1.0},
        {"num-examples": 1, "loss": [1.0, 2.0]},
        {"num-examples": 1, "loss": np.nan, "round": 99, "metrics": 1, "epsilon_spent": 0},
    ],
)
def test_a_clients_metrics_cost_no_model_and_spoil_no_file(odd, tmp_path):
    def answer(message, context):
        own = {"num-examples": 1, "loss": 1.0} if context.node_config["partition-id"] else odd
        arrays = record(moved(unpack(message.content["arrays"])))
        content = RecordDict({"weights": arrays, "figures": MetricRecord(own)})
        return Message(content, reply_to=message)

    app = ClientApp()
    app.train()(answer)
    app.evaluate()(answer)
    strategy = FedOTA(unit="device", client_metrics=True, seed=0, out=tmp_path)
    result = start(strategy, app, 2, MODEL, 2)
    assert (unpack(result.arrays)["weight"] == saved_model(tmp_path)[:3]).all()
    assert [line["round"] for line in read_metrics(tmp_path)] == [0, 1, 2]
    assert result.train_metrics_clientapp[2]["epsilon_spent"] == pytest.approx(5)


@pytest.mark.parametrize(
    ("odd", "kept"),
    [
        (0.5, {"value": 0.5}),
        ((0.5, {"right": True}), {"loss": 0.5, "right": 1}),
        (
            {"a": np.float32(0.5), 1: np.arange(2), "b": object(), "c": 10**999},
            {"a": 0.5, "1": [0, 1]},
        ),
        ("text", {}),
    ],
)
def test_what_the_users_functions_return_costs_no_model(odd, kept, tmp_path):
    functions = dict.fromkeys(["train_metrics_aggr_fn", "evaluate_metrics_aggr_fn"], lambda *_: odd)
    strategy = FedOTA(**IDEAL, **functions, client_metrics=True, out=tmp_path)
    result = start(strategy, weights_client(moved), 2, MODEL, 2, evaluate_fn=lambda *_: odd)
    assert saved_model(tmp_path) == pytest.approx(2)
    assert strategy.outcome["metrics"] == read_metrics(tmp_path)[2]["metrics"] == kept
    assert kept.items() <= dict(result.train_metrics_clientapp[2]).items()


def test_the_model_outlives_an_exception_of_the_users():
    strategy = FedOTA(**IDEAL)
    with pytest.raises(ZeroDivisionError, match="last_arrays"):
        start(strategy, weights_client(moved), 2, MODEL, 3, lambda grid, number: 1 / (number - 2))
    assert unpack(strategy.last_arrays)["bias"] == pytest.approx(2)
