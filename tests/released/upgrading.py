"""The edits that docs/upgrading.md asks of a user who wants the numbers of version 0.1.0.

Both releases of that version accept the edited flags, and give the same numbers with them.
"""

_KEEP_THEIR_BOUND = ("--gradient-bound", "--unit device", "--preset paper")


def flags(line):
    """Edit a command line. What a release began is continued without any edit."""
    if "--preset accurate" in line:
        if "--task" not in line or "--unit device" in line:  # the default task is ridge
            line = line.replace("--preset accurate", "")
        elif "--neighbours add-remove" in line:  # where the preset takes mini-batches
            line += " --accountant renyi"
    if not any(flag in line for flag in _KEEP_THEIR_BOUND):
        line += " --gradient-bound pilot"
    return line


def keywords(**settings):
    """Edit the settings of a call from Python."""
    return settings if settings.get("unit") == "device" else {"gradient_bound": "pilot"} | settings
