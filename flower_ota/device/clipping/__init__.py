"""Sum per-sample gradients, each clipped to a norm. docs/clipping.md explains the method."""

from flower_ota.device.clipping.checks import check_model
from flower_ota.device.clipping.total import clipped_gradient_sum

__all__ = ["check_model", "clipped_gradient_sum"]
