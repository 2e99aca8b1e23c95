"""The examples' data: v = u₂ + 3u₅ + noise, with 1,000 samples on each device."""

import torch
from flwr.app import Context
from torch import Tensor, nn
from torch.utils.data import TensorDataset


def model_fn() -> nn.Module:
    return nn.Linear(10, 1, bias=False)


def data_fn(context: Context) -> TensorDataset:
    rng = torch.Generator().manual_seed(int(context.node_config["partition-id"]))
    inputs, noise = torch.randn(1000, 10, generator=rng), torch.randn(1000, generator=rng)
    return TensorDataset(inputs, inputs[:, 1] + 3 * inputs[:, 4] + 0.2 * noise)


def loss_fn(outputs: Tensor, targets: Tensor) -> Tensor:
    """One loss for each sample, not their mean."""
    return (outputs[:, 0] - targets) ** 2 / 2


def train_locally(model: nn.Module, data: TensorDataset) -> float:
    """Ordinary local training, as a FedAvg client does it."""
    inputs, targets = data.tensors
    optimizer = torch.optim.SGD(model.parameters(), lr=0.2)
    for _ in range(5):
        optimizer.zero_grad()
        loss = loss_fn(model(inputs), targets).mean()
        loss.backward()
        optimizer.step()
    return loss.item()
