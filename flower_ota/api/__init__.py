"""The commands, as functions that return objects."""
