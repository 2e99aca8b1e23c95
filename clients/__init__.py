"""Short ClientApps, one for each way of use. `strategies` has the ServerApp of the same name."""
