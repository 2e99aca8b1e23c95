"""Runs that are described by settings alone, on any engine."""
