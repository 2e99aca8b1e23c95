"""What a FedOTA round costs beside a FedAvg round, and how it scales with the devices.

    python benchmarks/rounds.py

The clients do no training, only decode the model and send it back changed, so the ratio shows the
strategies' own cost at its worst.
"""

import logging
import statistics
import time
import tracemalloc
from collections.abc import Callable

import numpy as np
from flwr.app import Array, ArrayRecord, Context, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp.strategy import FedAvg, Strategy

from flower_ota import FedOTA
from flower_ota.engines.in_process import InProcessGrid

client = ClientApp()


@client.train()
def train(message: Message, context: Context) -> Message:
    sent = message.content.array_records["arrays"]
    arrays = ArrayRecord({name: Array(array.numpy() + 0.01) for name, array in sent.items()})
    content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)


def fed_ota() -> FedOTA:
    return FedOTA(unit="device", epsilon=1e6)


def model(parameters: int) -> ArrayRecord:
    return ArrayRecord({str(i): Array(np.zeros(parameters // 4, np.float32)) for i in range(4)})


def round_times(make: Callable[[], Strategy], devices: int, parameters: int) -> list[float]:
    stamps: list[float] = []
    with InProcessGrid(client, devices) as grid:
        make().start(
            grid, model(parameters), 8, evaluate_fn=lambda *_: stamps.append(time.perf_counter())
        )
    return np.diff(stamps)[1:].tolist()


def aggregation_memory(devices: int, parameters: int) -> int:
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
    with InProcessGrid(client, devices) as grid:
        strategy.start(grid, model(parameters), 1)
    return peaks[0]


def main() -> None:
    logging.getLogger("flwr").setLevel(logging.ERROR)
    times: dict[str, list[float]] = {"FedAvg": [], "FedOTA": []}
    for _ in range(5):
        times["FedAvg"] += round_times(lambda: FedAvg(fraction_evaluate=0), 10, 1_000_000)
        times["FedOTA"] += round_times(fed_ota, 10, 1_000_000)
    plain, ours = (statistics.median(found) for found in times.values())
    print(f"10 devices, 1M parameters: FedAvg {plain * 1e3:.1f} ms, FedOTA {ours * 1e3:.1f} ms")
    print(f"  ratio {ours / plain:.2f}")
    for devices in (100, 300, 1000):
        each = statistics.median(round_times(fed_ota, devices, 10_000)) / devices
        memory = aggregation_memory(devices, 500_000)
        print(
            f"{devices} devices: {each * 1e6:.0f} µs a device and round (10k parameters); "
            f"aggregation peaks at {memory / 2**20:.1f} MiB (500k parameters)"
        )


if __name__ == "__main__":
    main()
