"""Subclasses, wrappers and logs. The same code on Flower's FedAvg is the oracle."""

import re

import numpy as np
import pytest
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import DifferentialPrivacyServerSideFixedClipping, FedAvg, Result

from flower_ota import FedOTA, InputError, RunError
from flower_ota.flower.engines.in_process import InProcessGrid
from flower_ota.storage.folder import read_checkpoint, read_metrics
from tests.flower.test_strategy_replies import IDEAL, moved, speaking
from tests.support import record, saved_model, start, unpack, weights_client

MODEL = {"w": np.arange(3.0)}
APP = ClientApp()


@APP.train()
def _train(message, context):
    step = message.content["config"].get("step", 1.0) * (1 + context.node_config["partition-id"])
    arrays = {name: 0.9 * a + step for name, a in unpack(message.content["arrays"]).items()}
    content = {"arrays": record(arrays), "metrics": MetricRecord({"num-examples": 1})}
    return Message(RecordDict(content), reply_to=message)


def doubled(arrays):
    return record({name: 2 * array for name, array in unpack(arrays).items()})


class ChangesTheResult:
    def aggregate_train(self, server_round, replies):
        arrays, metrics = super().aggregate_train(server_round, replies)
        return doubled(arrays), metrics


class ReturnsAList:
    def aggregate_train(self, server_round, replies):
        arrays, _ = super().aggregate_train(server_round, replies)
        return ArrayRecord(doubled(arrays).to_numpy_ndarrays()), None


class RejectsARound:
    def aggregate_train(self, server_round, replies):
        found = super().aggregate_train(server_round, replies)
        return (None, None) if server_round > 1 else found


class ChangesTheArrays:
    def configure_train(self, server_round, arrays, config, grid):
        return super().configure_train(server_round, doubled(arrays), config, grid)


class KeepsAValue:
    def configure_train(self, server_round, arrays, config, grid):
        messages = super().configure_train(server_round, arrays, config, grid)
        config["step"] = config.get("step", 1.0) / 2 + config["server-round"]
        return messages


class ChangesTheMessages:
    def configure_train(self, server_round, arrays, config, grid):
        messages = super().configure_train(server_round, arrays, config, grid)
        kept = sorted(messages, key=lambda message: message.metadata.dst_node_id)[1:]
        for step, message in enumerate(kept):
            own = {"arrays": doubled(arrays), "config": ConfigRecord({"step": step})}
            message.content = RecordDict(own)
        return kept


class ChoosesTheNodes:
    def configure_train(self, server_round, arrays, config, grid):
        content = RecordDict({"arrays": arrays, "config": config})
        return [Message(content, node, "train") for node in sorted(grid.get_node_ids())[:2]]


class ExtendsStart:
    def start(self, grid, initial_arrays, rounds):
        return super().start(grid, doubled(initial_arrays), num_rounds=rounds)


class HasItsOwnLoop:
    def start(self, grid, initial_arrays, num_rounds=3):
        result, config = Result(arrays=initial_arrays), ConfigRecord()
        for number in range(1, num_rounds + 1):
            messages = self.configure_train(number, result.arrays, config, grid)
            arrays, _ = self.aggregate_train(number, grid.send_and_receive(messages))
            result.arrays = arrays or result.arrays
        return result


@pytest.mark.parametrize("loop", [(), (HasItsOwnLoop,)])
@pytest.mark.parametrize(
    "change", [ChangesTheResult, ReturnsAList, RejectsARound, ChangesTheArrays, KeepsAValue]
)
def test_a_subclass_gives_the_model_that_it_gives_on_fedavg(change, loop, tmp_path):
    compare((*loop, change), tmp_path)


@pytest.mark.parametrize("change", [ChangesTheMessages, ChoosesTheNodes, ExtendsStart])
def test_so_does_one_that_takes_over_more(change, tmp_path):
    compare((change,), tmp_path)


def compare(mixins, out):
    theirs = type("Theirs", (*mixins, FedAvg), {})(fraction_evaluate=0)
    ours = type("Ours", (*mixins, FedOTA), {})(**IDEAL | {"clip": 1e6}, out=out)
    (wanted,) = start(theirs, APP, 3, MODEL, 3).arrays.to_numpy_ndarrays()
    (found,) = start(ours, APP, 3, MODEL, 3).arrays.to_numpy_ndarrays()
    for model in (found, saved_model(out), read_checkpoint(out).model["w"]):
        assert model == pytest.approx(wanted)
    assert (ours.outcome["rounds"], ours.outcome["failures"]) == (3, 0)
    assert [line.get("devices_failed") for line in read_metrics(out)] == [None, 0, 0, 0]


def test_nodes_of_a_subclasss_choice_are_the_ones_that_pay():
    strategy = type("Ours", (ChoosesTheNodes, FedOTA), {})(seed=0)
    start(strategy, speaking(lambda k: {"size": 9}), 3, MODEL, 2)
    assert (strategy.ledger.spent > 0).tolist() == [True, True, False]
    assert strategy.outcome["received"] == 4


def test_a_loop_outside_start_keeps_the_budget_and_gives_starts_model():
    given = {"unit": "device", "seed": 0}
    wanted = unpack(start(FedOTA(**given), APP, 3, MODEL, 3).arrays)["w"]
    strategy = FedOTA(**given, num_rounds=3)
    with InProcessGrid(APP, 3) as grid:
        result = HasItsOwnLoop.start(strategy, grid, record(MODEL), num_rounds=5)
    assert (unpack(result.arrays)["w"] == wanted).all()
    assert (strategy.ledger.charges, strategy.outcome["epsilon_spent"]) == (3, pytest.approx(5))
    assert any("loop of your own" in text for text in strategy.outcome["caveats"])


def test_start_takes_the_rounds_from_the_keyword():
    with InProcessGrid(APP, 3) as grid:
        result = FedOTA(**IDEAL, num_rounds=4).start(grid, record(MODEL))
    assert list(result.train_metrics_clientapp) == [1, 2, 3, 4]


def test_what_cannot_work_is_refused_before_any_charge(tmp_path):
    strategy = FedOTA(unit="device", num_rounds=2)
    with pytest.raises(InputError, match="Give one"):
        start(strategy, APP, 3, MODEL, 3)
    with pytest.raises(InputError, match=r"FixedClipping is wrapped.*clip=.*epsilon="):
        start(DifferentialPrivacyServerSideFixedClipping(strategy, 1.0, 1.0, 3), APP, 3, MODEL, 2)
    assert strategy.ledger.charges == 0
    resuming = type("Ours", (HasItsOwnLoop, FedOTA), {})(unit="device", out=tmp_path, resume=True)
    with pytest.raises(InputError, match="resume=True needs"):
        start(resuming, APP, 3, MODEL, 2)


@pytest.mark.parametrize("loop", [(), (HasItsOwnLoop,)])
def test_an_average_that_goes_round_the_uplink_is_refused(loop):
    strategy = type("Ours", (*loop, FedOTA), {"aggregate_train": FedAvg.aggregate_train})
    with pytest.raises(RunError, match="did not come through the uplink"):
        start(strategy(unit="device"), APP, 3, MODEL, 2)


def test_replies_that_share_one_average_are_refused():
    class Averaging(FedOTA):
        def aggregate_train(self, server_round, replies):
            mean, _ = FedAvg().aggregate_train(server_round, replies)
            for reply in replies:
                reply.content["arrays"] = mean
            return super().aggregate_train(server_round, replies)

    with pytest.raises(InputError, match="share their arrays"):
        start(Averaging(unit="device"), APP, 3, MODEL, 2)


def test_a_subclasss_broken_model_is_named():
    class Broken(FedOTA):
        def aggregate_train(self, server_round, replies):
            super().aggregate_train(server_round, replies)
            return record({"w": np.full(3, np.nan)}), None

    with pytest.raises(InputError, match=r"^array 'w' holds NaN"):
        start(Broken(unit="device"), APP, 3, MODEL, 2)


def test_it_logs_each_kind_of_line_that_fedavg_logs_with_epsilon(flower_log):
    def lines(strategy):
        flower_log.clear()
        start(strategy, weights_client(moved), 2, MODEL, 2, evaluate_fn=lambda *_: quality)
        return list(flower_log)

    def kinds(lines):
        starts = {re.split(r"[:(\d]", line.replace("FedOTA", "FedAvg"))[0] for line in lines}
        return {text for text in starts if re.search("[a-z]", text) and "'" not in text}

    quality = MetricRecord({"top": 0.625})
    ours = lines(FedOTA(unit="device", epsilon=7, client_metrics=True))
    assert kinds(lines(FedAvg())) <= kinds(ours)
    assert "\t└──> MetricRecord: {'top': 0.625} at ε = 7" in ours
    assert any("'top': '6.2500e-01'" in line and "7.0000e+00" in line for line in ours)
