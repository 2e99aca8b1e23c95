"""The figures that `reproduce` makes."""
