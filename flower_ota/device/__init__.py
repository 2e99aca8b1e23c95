"""What runs on a device: per-sample clipping and the Flower client."""
