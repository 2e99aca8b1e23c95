"""Water-filling, power policies and gap bounds."""
