"""All that speaks to Flower: both strategies, the client, the Grid and the launchers."""
