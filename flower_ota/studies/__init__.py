"""Sweeps, the paper's figures, plans, audits and reports."""
