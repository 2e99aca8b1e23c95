"""Ways to run a ServerApp against ClientApps."""
