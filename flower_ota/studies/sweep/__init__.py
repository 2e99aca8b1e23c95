"""Many trials over a grid of settings."""
