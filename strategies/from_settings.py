"""What `flwr run .` launches: any task and method, from the run config in pyproject.toml."""

from flower_ota.apps import server_app

app = server_app
