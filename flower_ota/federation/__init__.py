"""The care of real devices: roster, admission, the session and its record."""
