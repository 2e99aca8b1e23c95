"""Accountants, the ledger and the audit's statistics."""
