"""Read users' files, whichever editor or spreadsheet saved them."""

import codecs
from pathlib import Path

from flower_ota.errors import InputError

_MARKS = (  # UTF-32 first: its little-endian mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def read_bytes(path: str | Path) -> bytes:
    """Return a file's content, or raise an `InputError` that says why it cannot be read."""
    try:
        if Path(path).is_dir():
            raise InputError(f"{path} is a folder. Give the path of a file.")
        return Path(path).read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except OSError as error:
        raise InputError(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from None


def read_text(path: str | Path) -> str:
    """Return a Unicode file's text, with LF line ends and no byte-order mark.

    UTF-8 and UTF-16 need no mark; UTF-32 does. Legacy code pages cannot be told apart, so they
    are refused rather than guessed.
    """
    data = read_bytes(path)
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = _unix_lines(data[: error.start].decode(encoding)).count("\n") + 1
        raise InputError(
            f"{path}, line {line}: byte 0x{data[error.start]:02x} is not valid "
            f"{encoding.upper()}. Save the file as UTF-8 text."
        ) from None
    if "\0" in text:
        raise InputError(f"{path} holds binary data. Save the file as UTF-8 text.")
    return _unix_lines(text.lstrip("\ufeff"))


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Settings and tables are mostly ASCII, for which UTF-16 makes every other byte zero.
    even, odd = data[::2].count(0), data[1::2].count(0)
    if abs(even - odd) > len(data) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _unix_lines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")
