import contextlib
import copy
import subprocess
import sys

import numpy as np
import pytest
from flwr.client import NumPyClient
from flwr.client.mod import secaggplus_mod
from flwr.clientapp import ClientApp
from flwr.common import (
    Code,
    EvaluateRes,
    FitRes,
    Status,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server import (
    LegacyContext,
    Server,
    ServerAppComponents,
    ServerConfig,
    SimpleClientManager,
)
from flwr.server.client_proxy import ClientProxy
from flwr.server.strategy import DifferentialPrivacyServerSideFixedClipping, FedAvg
from flwr.server.workflow import DefaultWorkflow, SecAggPlusWorkflow, SecAggWorkflow
from flwr.serverapp import ServerApp
from torch import nn

import flower_ota
from flower_ota import InputError, RunError, run_in_process
from flower_ota.legacy import FedOTA, gradient_fit
from flower_ota.storage.folder import read_checkpoint, read_metrics
from tests.flower.test_strategy import CLEAR, LOSS, data, sample_client, state
from tests.support import saved_model, start, unpack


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


@pytest.mark.parametrize(
    "radio",
    [
        {"access": "oma"},
        {"masks": "auto", "colluders": 1, "eavesdropper_antennas": 2},
        {"training_symbols": 3, "phase_error_deg": 20, "speed_kmh": 30},
        {"scheme": "tests.schemes.parts:WildSigns", "surface_elements": 2},
    ],
    ids=str,
)
def test_sample_mode_gives_the_model_of_the_message_api(radio):
    def fit(parameters, config, partition):
        return gradient_fit(parameters, config, nn.Linear(4, 4), data(partition), LOSS, partition)

    _, ours, _ = run(fit, list(state().values()), seed=1, **radio)
    theirs = start(flower_ota.FedOTA(seed=1, **radio), sample_client(), 3, state(), 2)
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


class Proxy(ClientProxy):
    """A client without a runtime: `answer(arrays, k)` gives its arrays and its metrics."""

    get_properties = get_parameters = reconnect = None

    def __init__(self, k, answer):
        super().__init__(str(k))
        self.answer, self.limits = answer, []

    def fit(self, ins, timeout, group_id):
        self.limits.append(timeout)
        arrays, metrics = self.answer(parameters_to_ndarrays(ins.parameters), int(self.cid))
        return FitRes(Status(Code.OK, ""), ndarrays_to_parameters(arrays), 1, metrics)

    def evaluate(self, ins, timeout, group_id):
        return EvaluateRes(Status(Code.OK, ""), 0.5, 0, {})  # FedAvg divides by the 0 examples


def step(arrays, k):
    return [arrays[0] + k], {"secret": float(k)}


def made(kind=FedOTA, rounds=2, **keywords):
    initial = ndarrays_to_parameters([np.zeros(2)])
    given = {"unit": "device", "clip": 99, "seed": 0} | keywords
    return kind(num_rounds=rounds, initial_parameters=initial, **given)


def serve(strategy, answer=step, rounds=2, timeout=None, manager=None):
    manager = SimpleClientManager() if manager is None else manager
    for k in range(3):
        manager.register(Proxy(k, answer))
    return Server(client_manager=manager, strategy=strategy).fit(rounds, timeout)[0]


@pytest.mark.parametrize("opted", [False, True])
def test_fit_metrics_need_an_opt_in(opted, tmp_path):
    def aggregate(metrics):
        calls.append(metrics)
        return {"secret": sum(own["secret"] for _, own in metrics)}

    calls = []
    history = serve(made(client_metrics=opted, fit_metrics_aggregation_fn=aggregate, out=tmp_path))
    assert history.metrics_distributed_fit.get("secret") == ([(1, 3), (2, 3)] if opted else None)
    assert (len(calls), "secret" in read_metrics(tmp_path)[1]) == (2 * opted, opted)


@pytest.mark.parametrize("odd", [None, 0.5, (0.5, None), {"a": object()}, ("x", {"round": b""})])
def test_odd_metrics_cost_no_model(odd, tmp_path):
    strategy = made(
        client_metrics=True,
        fit_metrics_aggregation_fn=lambda metrics: odd or metrics[0][1]["absent"],
        evaluate_fn=lambda *_: odd,
        out=tmp_path,
        **CLEAR,
    )
    serve(strategy)
    assert saved_model(tmp_path) == pytest.approx(2)


def test_an_update_that_is_not_finite_is_a_zero_update():
    def play(value):
        strategy = made()
        history = serve(strategy, lambda arrays, k: ([arrays[0] + (k or value)], {}))
        return strategy.parameters.tensors, history.metrics_distributed_fit, strategy.outcome

    assert play(np.nan) == play(0.0) == play(-np.inf)


def test_a_run_without_any_reply_says_so_with_the_clients_error():
    serve(strategy := made(rounds=1), lambda *_: {}["proximal_mu"], rounds=1)
    assert "proximal_mu" in strategy.outcome["warning"]
    assert strategy.outcome["stopped"]


@pytest.mark.parametrize("evaluates", [True, False])
def test_what_a_subclass_returns_is_the_model(evaluates, tmp_path):
    class Halved(FedOTA):
        def aggregate_fit(self, *given):
            parameters, metrics = super().aggregate_fit(*given)
            return ndarrays_to_parameters([parameters_to_ndarrays(parameters)[0] / 2]), metrics

        def evaluate(self, server_round, parameters):
            return super().evaluate(server_round, parameters) if evaluates else None

    serve(strategy := made(Halved, out=tmp_path, **CLEAR))
    assert parameters_to_ndarrays(strategy.parameters)[0] == pytest.approx((1 / 2 + 1) / 2)
    assert saved_model(tmp_path) == pytest.approx(0.75)
    assert read_checkpoint(tmp_path).model["0"] == pytest.approx(0.75)


def test_a_subclass_that_goes_round_the_uplink_is_refused():
    class Plain(FedOTA):
        aggregate_fit = FedAvg.aggregate_fit

    with pytest.raises(RunError, match="did not come through the uplink"):
        serve(strategy := made(Plain))
    assert not strategy.outcome


@pytest.mark.parametrize("secure", [None, SecAggPlusWorkflow(3, 2), SecAggWorkflow(2)])
def test_secure_aggregation_is_refused_before_any_charge(secure):
    class Device(NumPyClient):
        def fit(self, parameters, config):
            return parameters, 1, {}

    strategy, server = made(), ServerApp()
    flow = DefaultWorkflow(fit_workflow=secure and (lambda grid, context: secure(grid, context)))
    server.main()(lambda grid, c: flow(grid, LegacyContext(c, ServerConfig(2), strategy)))
    client = ClientApp(lambda context: Device().to_client(), [secaggplus_mod] if secure else [])
    with pytest.raises(InputError, match=r"^SecAgg.*clip") if secure else contextlib.nullcontext():
        run_in_process(server, client, 3)
    assert strategy.ledger.charges == (0 if secure else 2)


@pytest.mark.parametrize("share", [lambda mean: mean, copy.deepcopy])
def test_results_that_share_one_average_are_refused(share):
    class Averaging(FedOTA):
        def aggregate_fit(self, server_round, results, failures):
            mean, _ = FedAvg(inplace=False).aggregate_fit(server_round, results, failures)
            for _, result in results:
                result.parameters = share(mean)
            return super().aggregate_fit(server_round, results, failures)

    with pytest.raises(InputError, match="share their arrays"):
        serve(strategy := made(Averaging))
    assert not parameters_to_ndarrays(strategy.parameters)[0].any()


def test_a_broken_config_function_costs_no_budget():
    with pytest.raises(ZeroDivisionError):
        serve(strategy := made(on_fit_config_fn=lambda number: 1 / 0))
    assert strategy.ledger.charges == 0


def test_flowers_dp_wrapper_is_pointed_to_our_settings():
    strategy = made()
    with pytest.raises(InputError, match=r"FixedClipping is wrapped.*clip=.*epsilon="):
        serve(DifferentialPrivacyServerSideFixedClipping(strategy, 1.0, 1.0, 3))
    assert strategy.ledger.charges == 0


@pytest.mark.parametrize(("timeout", "own"), [(7, {}), (None, {"wait_timeout": 7})])
def test_the_greeting_keeps_the_time_limit(timeout, own):
    def late(arrays, k):
        raise TimeoutError

    manager = SimpleClientManager()
    with pytest.raises(InputError, match=r"^TimeoutError"):
        serve(made(unit="sample", **own), late, timeout=timeout, manager=manager)
    assert [proxy.limits for proxy in manager.all().values()] == [[7]] * 3
