"""Sweeps, the paper's figures, plans, audits and reports."""

RUN_ONLY = ("out", "ledger", "engine", "wait_timeout", "round_timeout", "tensorboard")
"""The settings that mean nothing to a study, which starts no run that is kept."""
