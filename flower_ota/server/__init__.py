"""The edge server's round, and its adapters for Flower's two APIs."""
