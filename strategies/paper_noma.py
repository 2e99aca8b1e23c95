"""The paper's Algorithm 2: all devices send at once, and the air adds up their gradients."""

import numpy as np
from flwr.app import Array, ArrayRecord, Context
from flwr.serverapp import Grid, ServerApp

from flower_ota import FedOTA

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    strategy = FedOTA(
        access="noma",
        epsilon=20,
        delta=0.01,
        clip=20,
        snr_db=30,
        accountant="paper",
        predictor="paper",
        gradient_bound="paper",
        radius=10,
        learning_rate=0.95,  # 1/L and μ/L, as expected of 10,000 standard normal inputs
        mu_over_l=0.89,
        seed=context.run_config.get("seed"),
        min_available_nodes=10,
    )
    start = ArrayRecord({"weight": Array(np.zeros((1, 10), np.float32))})
    result = strategy.start(grid, start, num_rounds=30)
    print(f"ε spent: {strategy.ledger.epsilon_spent:.3g}")
    print(f"weights: {result.arrays['weight'].numpy()[0].astype(float).round(2).tolist()}")
