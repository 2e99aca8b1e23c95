"""Attacks on the privacy claim."""
