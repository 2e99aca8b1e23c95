"""Read users' files, whichever program saved them, and write text that any stream can take."""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from charset_normalizer import from_bytes

from flower_ota.errors import InputError

_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32", "utf_32_le", "utf_32_be"]
# Excel's, in order of preference. None uses the byte of a digit or a separator for anything else.
_CODE_PAGES = ["cp1251", "gbk", "cp932", "cp949", "cp950", "cp1253", "cp1252", "cp1250", "cp850"]
SPELLED = "flower-ota-spelled"
"""An error handler for encoding, which spells out what the encoding lacks."""
_SIGNS = {
    "≥": ">=", "≤": "<=", "−": "-", "–": "-", "×": "x", "·": "*", "…": "...", "‖": "||",
    "√": "sqrt", "²": "^2", "±": "+-", "∞": "inf", "†": "+", "′": "'",
}  # fmt: skip


def _spell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letter = error.object[error.start]
    greek = unicodedata.name(letter, "").removeprefix("GREEK SMALL LETTER ").lower()
    is_greek = "α" <= letter <= "ω"
    spelled = greek.replace("lamda", "lambda") if is_greek else _SIGNS.get(letter)
    return spelled or ascii(letter)[1:-1], error.start + 1


codecs.register_error(SPELLED, _spell)


def printable(text: str, encoding: str | None = None) -> str:
    r"""Return text that an encoding can hold. UTF-8 lacks only the stray bytes of a file's name.

    Examples
    --------
    >>> printable("ε ≥ 3", "cp1252"), printable("caf\udce9")
    ('epsilon >= 3', 'caf\\udce9')
    """
    return text.encode(encoding or "utf-8", SPELLED).decode(encoding or "utf-8")


def read_bytes(path: str | Path) -> bytes:
    """Return a file's content, or raise an `InputError` that says why it cannot be read."""
    try:
        return Path(path).read_bytes()
    except OSError as error:
        causes = {FileNotFoundError: "does not exist", IsADirectoryError: "is a folder"}
        cause = causes.get(type(error), f"cannot be read: {error.strerror}")
        raise InputError(f"{path} {cause}. Give the path of a file that you may read.") from None


def read_text(path: str | Path, *, guess: bool = False) -> str:
    """Return a Unicode file's text, with LF line ends and no byte-order mark.

    With `guess`, a legacy code page is read too. Its digits and separators come out right, but
    its letters beyond ASCII may not.
    """
    data = read_bytes(path)
    text = _decode(data, guess)
    if text is None or re.search("[\0-\x08]", text):
        raise InputError(f"{path} holds binary data, or is not Unicode. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def _decode(data: bytes, guess: bool) -> str | None:
    if b"\0" in data:
        match = from_bytes(data, cp_isolation=_WIDE, threshold=1).best()
        return str(match) if match else None
    with suppress(UnicodeDecodeError):
        return data.decode()
    if not guess:
        return None
    if not re.search(b"[\x80-\xff]{3}", data):  # a lone ² or µ is too little for statistics
        return data.decode("cp1252", "replace")
    matches = from_bytes(data, cp_isolation=_CODE_PAGES, preemptive_behaviour=False)
    chaos = {page: match.chaos for match in matches for page in match.could_be_from_charset}
    return data.decode(min(_CODE_PAGES, key=lambda page: chaos.get(page, 1)), "replace")
