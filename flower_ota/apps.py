"""The ServerApp and ClientApp that train any task from Flower's run config."""

from flower_ota.flower.apps import client_app, server_app

__all__ = ["client_app", "server_app"]
