"""flower-ota for Flower's legacy API: `flwr.server.strategy` and `NumPyClient`."""

from typing import TYPE_CHECKING

from flower_ota._lazy import exports

if TYPE_CHECKING:
    from flower_ota.flower.client import gradient_fit
    from flower_ota.flower.legacy import FedOTA

__all__ = ["FedOTA", "gradient_fit"]

__getattr__ = exports(__name__, {"FedOTA": "flower.legacy", "gradient_fit": "flower.client"})
