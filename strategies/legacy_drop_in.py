"""FedOTA in place of the legacy FedAvg, for unchanged NumPyClients."""

import numpy as np
from flwr.app import Context
from flwr.common import NDArrays, Scalar, ndarrays_to_parameters
from flwr.server import ServerAppComponents, ServerConfig
from flwr.serverapp import ServerApp

from flower_ota.legacy import FedOTA

ROUNDS = 10


def server_fn(context: Context) -> ServerAppComponents:
    def show(server_round: int, arrays: NDArrays, config: dict[str, Scalar]) -> None:
        if server_round == ROUNDS:
            print(f"ε spent: {strategy.ledger.epsilon_spent:.3g}")
            print(f"weights: {arrays[0][0].astype(float).round(2).tolist()}")

    strategy = FedOTA(
        unit="device",
        epsilon=50,  # ten devices hide each other poorly; a smaller ε needs more of them
        delta=1e-5,
        clip=0.5,
        seed=context.run_config.get("seed"),
        num_rounds=ROUNDS,
        initial_parameters=ndarrays_to_parameters([np.zeros((1, 10), np.float32)]),
        min_available_clients=10,
        evaluate_fn=show,
    )
    return ServerAppComponents(strategy=strategy, config=ServerConfig(num_rounds=ROUNDS))


app = ServerApp(server_fn=server_fn)
