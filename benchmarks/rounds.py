"""What a FedOTA round costs beside a FedAvg round, and how it scales with the devices.

    python benchmarks/rounds.py

Two kinds of client are timed: the least work that trains at all (one SGD step on 32 samples), and
none (they decode the model and send it back changed), which leaves only the strategies' own cost.
"""

import logging
import statistics
import time
import tracemalloc

import numpy as np
import torch
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg, Strategy

from flower_ota import FedOTA
from flower_ota.flower.engines.in_process import InProcessGrid

idle, training = ClientApp(), ClientApp()


def reply(message: Message, arrays: ArrayRecord) -> Message:
    content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)


@idle.train()
def shift(message: Message, context: Context) -> Message:
    sent = message.content.array_records["arrays"]
    return reply(message, ArrayRecord({k: Array(a.numpy() + 0.01) for k, a in sent.items()}))


@training.train()
def one_step(message: Message, context: Context) -> Message:
    net = network(500)
    net.load_state_dict(message.content.array_records["arrays"].to_torch_state_dict())
    net(torch.randn(32, 500)).square().mean().backward()
    torch.optim.SGD(net.parameters(), 0.01).step()
    return reply(message, ArrayRecord(net.state_dict()))


def network(width: int) -> torch.nn.Module:
    """Return a model of 4·width² parameters."""
    return torch.nn.Sequential(*(torch.nn.Linear(width, width, bias=False) for _ in range(4)))


def fed_ota() -> FedOTA:
    return FedOTA(unit="device", epsilon=1e6)


def round_times(strategy: Strategy, client: ClientApp, devices: int, width: int) -> list[float]:
    stamps: list[float] = []
    model = ArrayRecord(network(width).state_dict())
    with InProcessGrid(client, devices) as grid:
        strategy.start(grid, model, 8, evaluate_fn=lambda *_: stamps.append(time.perf_counter()))
    return np.diff(stamps)[1:].tolist()


def aggregation_memory(devices: int, width: int) -> int:
    """Return the peak that aggregation allocates, beside the replies that Flower holds."""
    strategy, peaks = fed_ota(), []
    aggregate = strategy.aggregate_train

    def traced(*arguments):
        tracemalloc.start()
        try:
            return aggregate(*arguments)
        finally:
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()

    strategy.aggregate_train = traced
    with InProcessGrid(idle, devices) as grid:
        strategy.start(grid, ArrayRecord(network(width).state_dict()), 1)
    return peaks[0]


def main() -> None:
    logging.getLogger("flwr").setLevel(logging.ERROR)
    for name, client in (("one SGD step", training), ("no training", idle)):
        times: tuple[list[float], list[float]] = [], []
        for _ in range(5):
            times[0].extend(round_times(FedAvg(fraction_evaluate=0), client, 10, 500))
            times[1].extend(round_times(fed_ota(), client, 10, 500))
        plain, ours = map(statistics.median, times)
        print(
            f"10 devices, 1M parameters, {name}: FedAvg {plain * 1e3:.1f} ms, "
            f"FedOTA {ours * 1e3:.1f} ms, ratio {ours / plain:.2f}"
        )
    for devices in (100, 300, 1000):
        each = statistics.median(round_times(fed_ota(), idle, devices, 50)) / devices
        memory = aggregation_memory(devices, 250)
        print(
            f"{devices} devices: {each * 1e6:.0f} µs a device and round (10k parameters); "
            f"aggregation peaks at {memory / 2**20:.1f} MiB (250k parameters)"
        )


if __name__ == "__main__":
    main()
