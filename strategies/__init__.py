"""Short ServerApps, one for each way of use. `clients` has the ClientApp of the same name."""
