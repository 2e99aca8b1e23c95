"""Settings, declared once. Flags, files, Flower's run config and the docs table follow from it."""

from flower_ota.settings.declaration import Method, Settings
from flower_ota.settings.files import read_settings, settings_text
from flower_ota.settings.parsing import flag, parse_method, parse_settings

__all__ = [
    "Method",
    "Settings",
    "flag",
    "parse_method",
    "parse_settings",
    "read_settings",
    "settings_text",
]
