"""What `flwr run .` launches on each node: the task that the run config names."""

from flower_ota.apps import client_app

app = client_app
