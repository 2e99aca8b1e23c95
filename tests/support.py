"""What several test files share."""

import json
from pathlib import Path

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from flower_ota.flower.engines.in_process import InProcessGrid

ROOT = Path(__file__).parent.parent
KNOWN = json.loads((ROOT / "tests/data/known-answers.json").read_text())
KNOWN |= json.loads((ROOT / "tests/data/known-answers-arrays.json").read_text())


def record(arrays):
    return ArrayRecord({name: Array(np.asarray(array)) for name, array in arrays.items()})


def unpack(arrays):
    return {name: array.numpy() for name, array in arrays.items()}


def weights_client(update):
    """An ordinary client that returns `update(arrays, partition, round)`."""
    app = ClientApp()

    @app.train()
    def train(message, context):
        number = message.content["config"]["server-round"]
        arrays = update(
            unpack(message.content["arrays"]), context.node_config["partition-id"], number
        )
        metrics = MetricRecord({"num-examples": 7, "train_loss": 0.25})
        return Message(RecordDict({"arrays": record(arrays), "metrics": metrics}), reply_to=message)

    @app.evaluate()
    def evaluate(message, context):
        metrics = MetricRecord({"num-examples": 7, "accuracy": 0.5})
        return Message(RecordDict({"metrics": metrics}), reply_to=message)

    return app


def start(strategy, app, nodes, arrays, rounds, between=None, **keywords):
    """Run a strategy. `between(grid, round)` is called after each round."""
    with InProcessGrid(app, nodes) as grid:
        if between:
            keywords["evaluate_fn"] = lambda number, _: between(grid, number) and None
        return strategy.start(grid, record(arrays), rounds, **keywords)


def cli_json(cli, *arguments):
    status, out, err = cli(*arguments, "--json")
    assert status == 0, err
    return json.loads(out)


def saved_model(folder):
    with np.load(Path(folder) / "model.npz") as model:
        return np.concatenate([array.ravel() for array in model.values()])
