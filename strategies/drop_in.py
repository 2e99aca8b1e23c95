"""FedOTA in place of FedAvg, for unchanged clients. It protects all of a device's data."""

import numpy as np
from flwr.app import Array, ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flower_ota import FedOTA

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = FedOTA(
        unit="device",
        epsilon=50,  # ten devices hide each other poorly; a smaller ε needs more of them
        delta=1e-5,
        clip=0.5,
        seed=context.run_config.get("seed"),
        min_available_nodes=10,
    )
    start = ArrayRecord({"weight": Array(np.zeros((1, 10), np.float32))})
    result = strategy.start(grid, start, num_rounds=10)
    print(f"ε spent: {strategy.ledger.epsilon_spent:.3g}")
    print(f"weights: {result.arrays['weight'].numpy()[0].astype(float).round(2).tolist()}")
