"""flower-ota for Flower's legacy API: `flwr.server.strategy` and `NumPyClient`."""

from typing import TYPE_CHECKING

from flower_ota._lazy import exports

if TYPE_CHECKING:
    from flower_ota.device.client import gradient_fit
    from flower_ota.server.legacy import FedOTA

__all__ = ["FedOTA", "gradient_fit"]

__getattr__ = exports(__name__, {"FedOTA": "server.legacy", "gradient_fit": "device.client"})
