"""flower-ota."""
