"""FedOTA on the Message API, with clients that behave and clients that do not."""

import time

import numpy as np
import pytest
import torch
from flwr.app import ConfigRecord, Message, MetricRecord
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg
from torch import nn
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    default_collate,
)

from flower_ota import FedOTA, InputError, RunError, gradient_reply, make_client_app
from flower_ota.flower.engines.in_process import InProcessGrid
from tests.support import record, start, unpack, weights_client

CLEAR = {"power": "full", "snr_db": 200, "seed": 0}
ZERO = {"w": np.zeros(3)}
LOSS = nn.CrossEntropyLoss(reduction="none")


def shifted(arrays, partition, number):
    return {name: array * 0.9 + partition + 1 for name, array in arrays.items()}


def data(partition):
    rng = torch.Generator().manual_seed(partition)
    count = 20 + 10 * partition
    return TensorDataset(
        torch.randn(count, 4, generator=rng), torch.randint(4, (count,), generator=rng)
    )


def sample_client(model_fn=lambda: nn.Linear(4, 4)):
    return make_client_app(
        model_fn, lambda context: data(context.node_config["partition-id"]), LOSS
    )


def state(model_fn=lambda: nn.Linear(4, 4)):
    torch.manual_seed(0)
    return {name: tensor.numpy() for name, tensor in model_fn().state_dict().items()}


@pytest.mark.parametrize("access", ["noma", "oma"])
@pytest.mark.parametrize("off", [CLEAR, {"epsilon": np.inf, "snr_db": 200}, {"power": "ideal"}])
def test_without_privacy_device_mode_is_fedavg(access, off):
    arrays, app = {"b": np.ones((2, 3), np.float32), "a": np.array(2.0)}, weights_client(shifted)
    ours = start(FedOTA(unit="device", clip=100, access=access, **off), app, 4, arrays, 3)
    theirs = start(FedAvg(fraction_evaluate=0), app, 4, {"b": arrays["b"]}, 3)
    assert unpack(ours.arrays)["b"] == pytest.approx(unpack(theirs.arrays)["b"], rel=1e-5)


def test_without_privacy_sample_mode_is_gradient_descent():
    result = start(FedOTA(clip=100, learning_rate=0.5, **CLEAR), sample_client(), 3, state(), 4)
    torch.manual_seed(0)
    model = nn.Linear(4, 4)
    inputs, targets = (
        torch.cat(parts) for parts in zip(*(data(k).tensors for k in range(3)), strict=True)
    )
    optimizer = torch.optim.SGD(model.parameters(), 0.5)
    for _ in range(4):
        optimizer.zero_grad()
        LOSS(model(inputs), targets).mean().backward()
        optimizer.step()
    assert unpack(result.arrays)["weight"] == pytest.approx(model.weight.detach().numpy(), abs=1e-5)
    reported = result.train_metrics_clientapp[4]
    assert {"alignment", "power", "spend", "epsilon_spent"} <= set(reported)


def test_a_whole_update_is_clipped_and_the_noise_is_what_epsilon_needs():
    def update(arrays, partition, number):
        return {"w": arrays["w"] + 1e6 * (np.arange(40_000) == 0)}

    strategy = FedOTA(unit="device", epsilon=1000, delta=0.01, clip=2, snr_db=60, seed=0)
    w = unpack(start(strategy, weights_client(update), 4, {"w": np.zeros(40_000)}, 1).arrays)["w"]
    assert w[0] == pytest.approx(2, abs=0.1)
    assert w[1:].std() == pytest.approx(2 * 2 / np.sqrt(2 * 902.1567) / 4, rel=0.015)
    assert strategy.ledger.epsilon_spent == pytest.approx(1000)


def test_a_real_model_comes_back_whole():
    def model_fn():
        return nn.Sequential(nn.Conv1d(2, 8, 3), nn.BatchNorm1d(8), nn.Linear(3, 2).half())

    def update(arrays, partition, number):
        return {
            name: array + (99 if array.dtype.kind == "i" else 0) for name, array in arrays.items()
        }

    before = state(model_fn) | {
        "mask": np.array([True, False]),
        "ids": np.arange(3, dtype=np.int32),
    }
    strategy = FedOTA(unit="device", epsilon=1, clip=5, frozen=["0.*"], seed=0)
    after = unpack(start(strategy, weights_client(update), 3, before, 5).arrays)
    assert [(k, a.shape, a.dtype) for k, a in after.items()] == [
        (k, a.shape, a.dtype) for k, a in before.items()
    ]
    same = {name for name in before if (before[name] == after[name]).all()}
    assert same == {"0.weight", "0.bias", "1.num_batches_tracked", "mask", "ids"}
    assert (after["1.running_var"] > 0).all()
    assert (after["1.running_mean"] < 0).any()


def test_sample_mode_keeps_buffers_and_frozen_arrays_and_ties():
    def model_fn():
        model = nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4).eval(), nn.Linear(4, 4))
        model[2].weight = model[0].weight
        model[0].bias.requires_grad_(False)
        return model

    before = state(model_fn)
    after = unpack(start(FedOTA(seed=0), sample_client(model_fn), 2, before, 2).arrays)
    moved = {name for name in before if (before[name] != after[name]).any()}
    assert moved == {"0.weight", "2.weight", "2.bias", "1.weight", "1.bias"}
    assert (after["0.weight"] == after["2.weight"]).all()


def test_a_model_that_mixes_samples_is_refused_before_any_charge():
    def model_fn():
        return nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4))

    strategy = FedOTA()
    with pytest.raises(InputError, match="BatchNorm"):
        start(strategy, sample_client(model_fn), 2, state(model_fn), 2)
    assert strategy.ledger.charges == 0


def test_a_client_says_nothing_but_its_sum_and_loads_its_data_once():
    loads, replies = [], []

    def data_fn(context):
        loads.append(context.node_id)
        return data(0)

    inner, spy = make_client_app(lambda: nn.Linear(4, 4), data_fn, LOSS), ClientApp()

    @spy.train()
    def train(message, context):
        replies.append(inner(message, context))
        return replies[-1]

    start(FedOTA(seed=0), spy, 2, state(), 3)
    assert len(loads) == 2
    assert all(set(reply.content) == {"arrays", "flower-ota"} for reply in replies)
    assert len({reply.content["flower-ota"]["flower-ota"] for reply in replies[2:]}) == 1


def trained_on(given, loss=LOSS, strategy=None):
    own = ClientApp()
    own.train()(lambda m, c: gradient_reply(m, c, nn.Linear(4, 4), given, loss))
    return unpack(start(strategy or FedOTA(seed=0), own, 2, state(), 2).arrays)["weight"]


def mixup(samples):
    inputs, targets = default_collate(samples)
    return (inputs + inputs.roll(1, 0)) / 2, targets


@pytest.mark.parametrize(
    ("given", "rows"),
    [
        (DataLoader(data(0), 4, shuffle=True, drop_last=True), range(20)),
        (DataLoader(data(0), 4, sampler=[3, 1] * 50), [1, 3]),
        (DataLoader(data(0), 4, sampler=SubsetRandomSampler(np.arange(5, 9))), range(5, 9)),
        (DataLoader(data(0), 4, collate_fn=mixup), range(20)),
        ([{"label": label, "img": image} for image, label in data(0)], range(20)),
    ],
)
def test_exactly_a_loaders_samples_count_once_and_alone(given, rows):
    assert trained_on(given) == pytest.approx(trained_on(Subset(data(0), rows)), abs=1e-6)


@pytest.mark.parametrize(
    ("given", "loss", "message"),
    [
        (DataLoader(data(0), sampler=DistributedSampler(data(0), 2, 0)), LOSS, "which samples"),
        (data(0), nn.CrossEntropyLoss(torch.ones(2)), "reduction"),
        (Subset(data(0), []), LOSS, "no data"),
    ],
)
def test_a_clients_mistake_costs_no_budget(given, loss, message):
    strategy = FedOTA()
    with pytest.raises(InputError, match=message):
        trained_on(given, loss, strategy)
    assert strategy.ledger.charges == 0


def test_named_variances_stay_positive_in_sample_mode():
    arrays = state() | {"weight": np.full((4, 4), 1e-3, np.float32)}
    result = start(FedOTA(variances="weight", seed=0), sample_client(), 2, arrays, 2)
    assert (unpack(result.arrays)["weight"] > 0).all()


def test_sampling_counts_in_the_warning_and_silence_is_reported():
    def warning(**given):
        strategy = FedOTA(unit="device", epsilon=20, seed=0, **given)
        start(strategy, weights_client(shifted), 20, {"w": np.zeros(400)}, 10)
        return strategy.outcome["warning"]

    assert warning() is None
    assert "swamp" in warning(fraction_train=0.1)
    assert "untrained" in warning(truncation=99)


def test_an_ordinary_client_in_sample_mode_is_told_both_ways_forward():
    strategy = FedOTA()
    with pytest.raises(InputError, match=r"(?s)unit='device'.*make_client_app.*gradient_reply"):
        start(strategy, weights_client(shifted), 2, ZERO, 3)
    assert strategy.ledger.charges == 0


def test_a_clients_own_error_comes_first_and_leaves_the_folder_free(tmp_path):
    with pytest.raises(InputError, match=r"^ZeroDivisionError") as refusal:
        start(FedOTA(out=tmp_path), weights_client(lambda *_: 1 / 0), 2, state(), 3)
    assert "make_client_app" not in str(refusal.value)
    start(FedOTA(out=tmp_path), sample_client(), 2, state(), 1)
    assert (tmp_path / "summary.json").exists()


@pytest.mark.parametrize(
    ("keyword", "ours"),
    [
        ("eta", "optimizer='adam'.*learning_rate"),
        ("server_momentum", "momentum="),
        ("proximal_mu", "train_config"),
        ("noise_multiplier", "epsilon="),
        ("clipping_norm", "clip="),
    ],
)
def test_other_strategies_keywords_point_to_ours(keyword, ours):
    with pytest.raises(InputError, match=f"^{keyword}: .*{ours}"):
        FedOTA(**{keyword: 0.1})


@pytest.mark.parametrize("opted", [False, True])
def test_clients_own_metrics_need_an_opt_in(opted, flower_log):
    strategy = FedOTA(unit="device", fraction_evaluate=1.0, client_metrics=opted, seed=0)
    result = start(strategy, weights_client(shifted), 2, ZERO, 2)
    assert ("train_loss" in result.train_metrics_clientapp[1]) == opted
    assert bool(result.evaluate_metrics_clientapp) == opted
    assert sum("client_metrics=True" in line for line in flower_log) == (not opted)
    assert any("outside the guarantee" in text for text in strategy.outcome["caveats"]) == opted


def test_fedavgs_keywords_work_and_its_arguments_are_left_alone():
    seen, app, config = [], ClientApp(), ConfigRecord({"lr": 0.3})

    @app.train()
    def train(message, context):
        seen.append(message.content["c"]["lr"])
        return type(message)(type(message.content)({"x": message.content["m"]}), reply_to=message)

    keys = {"arrayrecord_key": "m", "configrecord_key": "c", "fraction_train": 0.4}
    strategy = FedOTA(unit="device", min_train_nodes=3, min_available_nodes=5, seed=0, **keys)
    result = start(
        strategy,
        app,
        5,
        ZERO,
        4,
        train_config=config,
        evaluate_fn=lambda n, _: MetricRecord({"n": n}),
    )
    assert seen == [0.3] * 12
    assert dict(config) == {"lr": 0.3}
    assert list(result.evaluate_metrics_serverapp) == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("size", "epsilon", "warned"), [(5000, 5, True), (3, 50, False)])
def test_noise_that_swamps_the_signal_is_announced_first(size, epsilon, warned, flower_log):
    def update(arrays, partition, number):
        assert any("swamp" in line and "would help" in line for line in flower_log) == warned
        return arrays

    strategy = FedOTA(unit="device", epsilon=epsilon, seed=0)
    start(strategy, weights_client(update), 5, {"w": np.zeros(size)}, 1)
    assert strategy.outcome["received"] == 5


FAULTS = {
    "raises": lambda: 1 / 0,
    "shape": lambda: {"w": np.zeros((3, 1))},
    "name": lambda: {"v": np.zeros(3)},
    "text": lambda: {"w": np.array(["a", "b", "c"])},
    "late": lambda: time.sleep(0.4) or ZERO,
}


@pytest.mark.parametrize("access", ["noma", "oma"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_round_goes_on_without_a_faulty_device(fault, access):
    def update(arrays, partition, number):
        return FAULTS[fault]() if partition == 2 else shifted(arrays, partition, number)

    strategy = FedOTA(unit="device", clip=100, access=access, **CLEAR)
    result = start(
        strategy, weights_client(update), 3, ZERO, 1, timeout=0.3 if fault == "late" else 60
    )
    assert unpack(result.arrays)["w"] == pytest.approx(1.5)
    assert result.train_metrics_clientapp[1]["devices_failed"] == 1
    assert (strategy.ledger.spent > 0).all()
    assert any("Some devices failed" in text for text in strategy.outcome["caveats"])


def test_a_late_device_joins_the_average():
    def join(grid, number):
        return number == 1 and grid.connect({"partition-id": 2})

    app = weights_client(lambda arrays, partition, number: {"w": np.full(3, float(partition))})
    result = start(FedOTA(unit="device", clip=100, **CLEAR), app, 2, ZERO, 2, join)
    assert unpack(result.arrays)["w"] == pytest.approx(1)


@pytest.mark.parametrize("unit", ["sample", "device"])
@pytest.mark.parametrize("access", ["noma", "oma"])
@pytest.mark.parametrize("old_node_lingers", [False, True])
def test_coming_back_gives_no_fresh_budget(unit, access, old_node_lingers):
    """A greedy policy takes 40% of the budget in each round, while device 0 keeps restarting."""
    calls, current = [], {}
    inner, app = sample_client() if unit == "sample" else weights_client(shifted), ClientApp()

    @app.train()
    def train(message, context):
        partition = context.node_config["partition-id"]
        if current.get(partition, context.node_id) != context.node_id:
            raise ConnectionError
        if '"round": 0' not in message.content["config"]["flower-ota"]:
            calls.append(partition)
        return inner(message, context)

    def restart(grid, number):
        if number and not old_node_lingers:
            grid.disconnect(current.get(0, grid.get_node_ids()[0]))
        if number:
            current[0] = grid.connect({"partition-id": 0})

    strategy = FedOTA(
        unit=unit, access=access, snr_db=60, power=lambda o: 0.4 * o.allowance, seed=0
    )
    result = start(strategy, app, 2, state(), 8, restart)
    assert calls.count(0) == 3
    assert list(result.train_metrics_clientapp) == [1, 2, 3]
    assert strategy.outcome["stopped"] == "the budget is used up"
    assert (unpack(result.arrays)["weight"] != state()["weight"]).all()


def test_starting_again_draws_on_the_same_ledger():
    strategy, app = FedOTA(unit="device", budget_share=0.5, seed=0), weights_client(shifted)
    rounds = [len(start(strategy, app, 2, ZERO, 2).train_metrics_clientapp) for _ in range(3)]
    assert rounds == [2, 2, 0]
    assert strategy.ledger.epsilon_spent == pytest.approx(5)


def test_the_order_of_nodes_and_replies_does_not_matter():
    class Backwards(InProcessGrid):
        def get_node_ids(self):
            return super().get_node_ids()[::-1]

        def send_and_receive(self, messages, *, timeout=None):
            return super().send_and_receive(list(messages)[::-1], timeout=timeout)

    def model_fn():
        return nn.Sequential(nn.Dropout(0.3), nn.Linear(4, 4))

    models = []
    for kind in (InProcessGrid, Backwards):
        with kind(sample_client(model_fn), 4) as grid:
            strategy = FedOTA(access="oma", fraction_train=0.75, snr_db=0, seed=3)
            models.append(unpack(strategy.start(grid, record(state(model_fn)), 3).arrays))
    assert (models[0]["1.weight"] == models[1]["1.weight"]).all()


def test_waiting_has_a_limit():
    with pytest.raises(RunError, match="only 2 of the 3 nodes"):
        start(FedOTA(min_available_nodes=3, wait_timeout=0.05), sample_client(), 2, state(), 1)


def test_when_all_nodes_leave_the_model_is_kept():
    def leave(grid, number):
        return number == 1 and [grid.disconnect(node) for node in grid.get_node_ids()]

    strategy = FedOTA(unit="device", clip=100, wait_timeout=0.05, **CLEAR)
    result = start(strategy, weights_client(shifted), 2, ZERO, 3, leave)
    assert unpack(result.arrays)["w"] == pytest.approx(1.5)
    assert strategy.outcome["rounds"] == 1


def test_devices_that_cannot_be_told_apart_are_refused():
    with pytest.raises(InputError, match="say who they are"):
        start(FedOTA(unit="device", epsilon=[1, 2]), weights_client(shifted), 2, ZERO, 1)
    with pytest.raises(InputError, match="two nodes"):
        start(FedOTA(), sample_client(), 2, state(), 1, lambda g, _: g.connect({"partition-id": 1}))


def test_it_refuses_to_run_without_knowing_the_rounds():
    with InProcessGrid(sample_client(), 2) as grid, pytest.raises(RunError, match="num_rounds="):
        FedOTA().configure_train(1, record(state()), ConfigRecord(), grid)


def test_fading_and_a_policy_of_ones_own():
    class Steady:
        def draw(self, randomness, blocks):
            return np.full((*randomness.shape, *blocks.shape), 0.5)

        def predict(self, current, lags):
            return np.full((1, 1), 0.25)

    strategy = FedOTA(fading=Steady(), power=lambda outlook: 0.01, seed=0)
    metrics = start(strategy, sample_client(), 2, state(), 2).train_metrics_clientapp[2]
    assert (metrics["gain_mean"], metrics["spent"]) == pytest.approx((0.5, 0.02))


@pytest.mark.parametrize("timeout", [20, 100_000])
def test_messages_live_as_long_as_the_round_waits(timeout):
    app, lives = ClientApp(), []

    @app.train()
    def train(message, context):
        lives.append(message.metadata.ttl)
        return Message(message.content, reply_to=message)

    start(FedOTA(unit="device"), app, 2, {"w": np.zeros(2)}, 1, timeout=timeout)
    assert lives == [timeout] * 2


def two_layers():
    return nn.Sequential(nn.Linear(2, 2), nn.Linear(2, 2))


@pytest.mark.parametrize(
    ("frozen", "sent", "words"),
    [("0.*", "", "frozen on the server"), ((), "1.", "must not have been fitted to private data")],
)
def test_arrays_that_take_the_clip_and_never_learn_are_named(frozen, sent, words):
    data = TensorDataset(torch.ones(500, 2), torch.zeros(500, dtype=torch.int64))
    app = make_client_app(two_layers, lambda _: data, nn.CrossEntropyLoss(), clipping="loop")
    arrays = {name: x for name, x in two_layers().state_dict().items() if name.startswith(sent)}
    strategy = FedOTA(frozen=frozen, seed=0)
    start(strategy, app, 2, arrays, 1)
    assert words in strategy.outcome["warning"]
