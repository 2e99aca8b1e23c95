"""FedAvg over NumPy clients that each add their partition ID to the model."""

import json
import threading
from pathlib import Path

import numpy as np
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp
from flwr.serverapp import ServerApp
from flwr.serverapp.strategy import FedAvg

server, client = ServerApp(), ClientApp()


@server.main()
def main(grid, context):
    """Train, write ``result.json``, and then end as the run config says."""
    config = context.run_config
    strategy = FedAvg(fraction_evaluate=0, min_train_nodes=2)
    result = strategy.start(grid, ArrayRecord([np.zeros(1)]), num_rounds=config["rounds"])
    model = [array.item() for array in result.arrays.to_numpy_ndarrays()]
    Path("result.part").write_text(json.dumps({"model": model, "config": config}))
    Path("result.part").rename("result.json")
    if "error" in config:
        raise ValueError(config["error"])
    if config.get("hang"):
        threading.Event().wait()


@client.train()
def train(message, context):
    (weights,) = message.content["arrays"].to_numpy_ndarrays()
    arrays = ArrayRecord([weights + context.node_config["partition-id"]])
    content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})
    return Message(content, reply_to=message)
