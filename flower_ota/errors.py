"""The two kinds of failure that are expected. The commands show them without a traceback."""


class InputError(ValueError):
    """A setting or a file is wrong. The message names the cause and the fix."""


class RunError(RuntimeError):
    """A run with valid input could not go on."""
