"""The HTML report of ended runs."""
