"""A client for the per-sample guarantee, from a model, a data set and a loss."""

from clients.example_task import data_fn, loss_fn, model_fn
from flower_ota import make_client_app

app = make_client_app(model_fn, data_fn, loss_fn)
