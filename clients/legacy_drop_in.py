"""An ordinary NumPyClient. It knows nothing of flower-ota."""

import torch
from flwr.app import Context
from flwr.client import Client, NumPyClient
from flwr.clientapp import ClientApp
from flwr.common import NDArrays, Scalar

from clients.example_task import data_fn, model_fn, train_locally


class Device(NumPyClient):
    def __init__(self, context: Context) -> None:
        self.model, self.data = model_fn(), data_fn(context)

    def fit(
        self, parameters: NDArrays, config: dict[str, Scalar]
    ) -> tuple[NDArrays, int, dict[str, Scalar]]:
        self.model.load_state_dict({"weight": torch.tensor(parameters[0])})
        loss = train_locally(self.model, self.data)
        weights = [tensor.numpy() for tensor in self.model.state_dict().values()]
        return weights, len(self.data), {"train_loss": loss}


def client_fn(context: Context) -> Client:
    return Device(context).to_client()


app = ClientApp(client_fn=client_fn)
