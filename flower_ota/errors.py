"""The two kinds of failure that the command line reports without a traceback."""


class InputError(ValueError):
    """A setting or a file is wrong. The message names the cause and the fix."""


class RunError(RuntimeError):
    """A run with valid input could not go on."""
