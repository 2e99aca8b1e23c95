import subprocess
import sys

import numpy as np
import pytest
from flwr.client import NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp import ServerApp
from torch import nn

import flower_ota
from flower_ota import InputError, run_in_process
from flower_ota.legacy import FedOTA, gradient_fit
from tests.flower.test_strategy import CLEAR, LOSS, data, sample_client, state
from tests.support import start, unpack


def run(fit, arrays, nodes=3, rounds=2, server_rounds=None, **keywords):
    def client_fn(context):
        class Device(NumPyClient):
            def fit(self, parameters, config):
                return fit(parameters, config, context.node_config["partition-id"])

            def evaluate(self, parameters, config):
                evaluated.append(1)
                return 0.5, 7, {}

        return Device().to_client()

    evaluated, initial = [], ndarrays_to_parameters(arrays)
    strategy = FedOTA(num_rounds=rounds, initial_parameters=initial, **keywords)
    parts = ServerAppComponents(strategy=strategy, config=ServerConfig(server_rounds or rounds))
    run_in_process(
        ServerApp(server_fn=lambda context: parts), ClientApp(client_fn=client_fn), nodes
    )
    return strategy, parameters_to_ndarrays(strategy.parameters), evaluated


def add(parameters, config, partition):
    return [p + partition * config.get("step", 1) for p in parameters], 1 + partition, {"loss": 1.0}


def test_plain_numpy_clients_give_the_equal_weight_average():
    arrays = [np.zeros((2, 2), np.float32), np.arange(3)]
    keywords = {"unit": "device", "clip": 100, "on_fit_config_fn": lambda n: {"step": n}}
    strategy, (weights, counts), evaluated = run(add, arrays, **keywords, **CLEAR)
    assert weights == pytest.approx(3)
    assert (weights.dtype, counts.tolist()) == (np.float32, [0, 1, 2])
    assert not evaluated
    assert strategy.outcome["rounds"] == 2


def test_sample_mode_gives_the_model_of_the_message_api():
    def fit(parameters, config, partition):
        return gradient_fit(parameters, config, nn.Linear(4, 4), data(partition), LOSS, partition)

    _, ours, _ = run(fit, list(state().values()), seed=1, access="oma")
    theirs = start(flower_ota.FedOTA(seed=1, access="oma"), sample_client(), 3, state(), 2)
    assert all((a == b).all() for a, b in zip(ours, unpack(theirs.arrays).values(), strict=True))


def test_plain_clients_in_sample_mode_are_told_both_ways_forward():
    with pytest.raises(InputError, match=r"(?s)unit='device'.*gradient_fit"):
        run(add, [np.zeros(2)])


@pytest.mark.parametrize("framework", ["torch", "keras"])
def test_variances_are_recognised_without_names(framework):
    layer = [np.ones(50), np.zeros(50), np.zeros(50), np.ones(50)]
    arrays = layer + [np.array(0)] * (framework == "torch")
    _, after, _ = run(lambda p, *_: (p, 1, {}), arrays, unit="device", epsilon=1, seed=0)
    assert after[3].min() > 0 > after[0].min()


def test_failures_are_left_out_and_extra_rounds_cost_nothing():
    def fit(parameters, config, partition):
        return add(parameters, config, partition) if partition else 1 / 0

    strategy, (weights,), _ = run(
        fit, [np.zeros(2)], server_rounds=4, unit="device", clip=9, **CLEAR
    )
    assert weights == pytest.approx(3)
    assert (strategy.ledger.charges, strategy.outcome["failures"]) == (2, 2)


def test_clients_evaluate_after_an_opt_in():
    assert len(run(add, [np.zeros(2)], unit="device", client_metrics=True, seed=0)[2]) == 6


def test_a_run_resumes(tmp_path):
    keywords = {"unit": "device", "rounds": 4, "seed": 0, "momentum": 0.5}
    _, (whole,), _ = run(add, [np.zeros(2)], **keywords)

    def stop(number, arrays, config):
        return 0.0, {}

    first, _, _ = run(
        add, [np.zeros(2)], server_rounds=2, out=tmp_path, evaluate_fn=stop, **keywords
    )
    first.close()
    _, (resumed,), _ = run(add, [np.zeros(2)], out=tmp_path, resume=True, **keywords)
    assert resumed == pytest.approx(whole, rel=1e-12)


@pytest.mark.parametrize("missing", ["num_rounds", "initial_parameters"])
def test_what_it_cannot_do_without_is_named(missing):
    given = {"num_rounds": 1, "initial_parameters": ndarrays_to_parameters([np.zeros(1)])}
    with pytest.raises(InputError, match=missing):
        FedOTA(**given | {missing: None})


def test_the_strategies_need_no_torch():
    code = (
        "import sys, flower_ota as f; f.FedOTA, f.legacy.FedOTA; sys.exit('torch' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
