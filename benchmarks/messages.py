"""What a round of many `make_client_app` nodes costs, beside another checkout of flower-ota.

    git worktree add ../released eef1541
    python benchmarks/messages.py ../released

Each node holds 60 random samples of MNIST's size, and the model is linear. Both checkouts run in
processes of their own, with one thread, and take turns round by round. Times are CPU times.
"""

import argparse
import logging
import os
import statistics
import subprocess
import sys
import time
from itertools import pairwise
from pathlib import Path

SAMPLES = 60
FORMS = ("tensors", "list", "dataset")


class Rows:
    """A data set of the user's own, which is read one sample at a time."""

    def __init__(self, inputs, labels):
        self.inputs, self.labels = inputs, labels

    def __len__(self):
        return len(self.labels)

    def __getitem__(self, row):
        return self.inputs[row], self.labels[row]


def federate(nodes: int, rounds: int, form: str, after_round) -> None:
    import torch
    from flwr.app import ArrayRecord
    from flwr.serverapp import ServerApp
    from torch import nn
    from torch.utils.data import TensorDataset

    from flower_ota import FedOTA, make_client_app, run_in_process

    logging.getLogger("flwr").setLevel(logging.ERROR)
    torch.set_num_threads(1)
    torch.manual_seed(0)
    inputs, labels = torch.rand(nodes, SAMPLES, 784), torch.randint(10, (nodes, SAMPLES))
    make = {"tensors": TensorDataset, "list": lambda *parts: list(Rows(*parts)), "dataset": Rows}

    def data_fn(context):
        node = context.node_config["partition-id"]
        return make[form](inputs[node], labels[node])

    server = ServerApp()

    @server.main()
    def serve(grid, context):
        arrays = ArrayRecord(nn.Linear(784, 10).state_dict())
        FedOTA(min_available_nodes=nodes).start(grid, arrays, rounds, evaluate_fn=after_round)

    loss_fn = nn.CrossEntropyLoss(reduction="none")
    run_in_process(server, make_client_app(lambda: nn.Linear(784, 10), data_fn, loss_fn), nodes)


def report_and_wait(*_) -> None:
    print("time", time.process_time(), flush=True)
    sys.stdin.readline()


def next_stamp(worker: subprocess.Popen) -> float:
    for line in worker.stdout:
        if line.startswith("time "):
            return float(line.split()[1])
    raise SystemExit("A checkout failed to run.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("other", type=Path, help="the folder of the other checkout")
    parser.add_argument("--nodes", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=6)
    parser.add_argument("--form", choices=FORMS, default=FORMS[0], help="of each node's data")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.worker:
        return federate(given.nodes, given.rounds, given.form, report_and_wait)
    if not (given.other / "flower_ota").is_dir() or given.rounds < 2:
        parser.error("give a checkout of flower-ota, and at least 2 rounds")

    workers = [
        subprocess.Popen(
            [sys.executable, __file__, *sys.argv[1:], "--worker"],
            env=os.environ | {"PYTHONPATH": str(folder.resolve()), "OMP_NUM_THREADS": "1"},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        for folder in (given.other, Path(__file__).parents[1])
    ]
    stamps = [[next_stamp(worker)] for worker in workers]
    for _ in range(given.rounds):
        for worker, own in zip(workers, stamps, strict=True):
            print(file=worker.stdin, flush=True)
            own.append(next_stamp(worker))
    for worker in workers:
        worker.communicate("\n")
    # The first round includes the greeting.
    other, this = (
        statistics.median(end - start for start, end in pairwise(own[1:])) for own in stamps
    )
    print(
        f"A round of {given.nodes} nodes ({given.form}): {other:.3f} s there, {this:.3f} s here, "
        f"{other / this:.2f} times as fast"
    )
    return None


if __name__ == "__main__":
    main()
