"""The fast paths. They give what the plain loop gives, and it never imports them."""


class Unsupported(Exception):
    """A fast path cannot be sure of its result, so each sample or device runs by itself."""
