"""Fading, prediction and the uplink."""
