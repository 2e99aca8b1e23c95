"""Measured channel gains, from CSV or .npy files as people save them.

Whatever could be read in two ways is refused, because a misread gain changes a whole run and
leaves no sign.
"""

import cmath
import csv
import io
import re
import statistics
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flower_ota.errors import InputError
from flower_ota.text import read_bytes, read_text

_UNSIGNED = r"(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?"
_REAL = rf"[+-]?{_UNSIGNED}"
_IMAGINARY = rf"{_UNSIGNED}\*?[ij]"
_NUMBER = re.compile(rf"{_REAL}|-inf|\(?({_REAL}[+-]|[+-]?){_IMAGINARY}\)?", re.I)
_SPACED_SIGN = re.compile(rf"(?<=[\d.]) *\+? *([+-]) *(?={_IMAGINARY})", re.I)  # 1 + 2i, 1+-2j
_NO_VALUE = re.compile(r"[+-]?(nan|inf(inity)?)|#?n/?a|null|none|[-?]+|#[\w/]+[!?]", re.I)
_DATE_OR_TIME = re.compile(r"\d+[-:/.]\d+[-:/.\d+TZ ]*")
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|%|//|```)+")  # but #REF! is a spreadsheet's error
_UNIT = re.compile(r"[\[(]?(|-|[mμun]?s|sec|db\w*|lin(ear)?|a\.?u\.?|units?)[\])]?", re.I)
_INDEX_NAME = re.compile(  # these three match a name's words
    r"(.* )?(time|timestamp|date|datetime|seconds|index|idx)( .*)?|unnamed 0( \d+)?"
    r"|(t|n|i|no|id|row|(block|slot|timeslot|round|frame|sample|step|timestep|snapshot)s?)"
    r"( (id|no|number|s|[mμun]s))?"
)
_GAIN_NAME = re.compile(r"\b(gains?|amplitude|magnitude|db|linear|h|(dev|device|user|node) \w+)\b")
_NOT_A_GAIN = re.compile(
    r"\b(db[mw]|rssi|rsrp|si?nr|(path)?loss|attenuation|phase|angle|re|im|real|imag(inary)?"
    r"|distance|freq(uency)?)\b|^(?!.*\bdb\b).*\b(power|squared)\b"
)
_DEVICE_NAME = re.compile(r"(device|user|node|client|ue)( id| index)?")


class _Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool


def read_trace(path: str | Path) -> np.ndarray:
    """Return a file's non-negative amplitude gains h, of shape (blocks, devices).

    The file has one row per block and one column per device. Complex values give their
    magnitude, and a column whose header says dB holds 20 log10 h. Columns that the header names
    as an index or a time, and named columns of words, are dropped.
    """
    data = read_bytes(path)
    if data.startswith((b"PK\x03\x04", b"MATLAB")):
        raise InputError(f"{path} is a workbook or an archive. Save the gains as CSV or .npy.")
    if data.startswith(b"\x93NUMPY") or Path(path).suffix.lower() == ".npy":
        return _read_npy(path, data)
    return _read_table(path)


def _read_npy(path: str | Path, data: bytes) -> np.ndarray:
    fix = "Save a numeric array of shape (blocks, devices) with numpy.save."
    try:
        array = np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except Exception:  # a damaged header raises whatever NumPy's parser meets
        raise InputError(f"{path} is damaged, or holds pickled objects. {fix}") from None
    if array.dtype.kind not in "iufc" or array.ndim not in (1, 2) or not array.size:
        raise InputError(f"{path} holds {array.dtype} values of shape {array.shape}. {fix}")
    array = array.reshape(len(array), -1)
    gains = np.abs(array.astype(complex)) if array.dtype.kind == "c" else array.astype(float)
    if (bad := np.argwhere(~np.isfinite(gains) | (gains < 0))).size:
        block, device = bad[0]
        raise InputError(
            f"{path}, entry [{block}, {device}]: {array[block, device]} is not an amplitude gain. "
            "Save finite values of 0 or more; convert decibels with 10 ** (x / 20)."
        )
    if gains.shape[1] > 1 and _step(gains[:, 0]) == 1:
        raise InputError(
            f"{path}: column 0 runs {gains[0, 0]:g}, {gains[1, 0]:g}, ... like an index. "
            "Save the gains without it."
        )
    return gains


def _read_table(path: str | Path) -> np.ndarray:
    above, rows, separator = _split_table(path)
    header = _take_header(path, above, rows, separator)
    names = header.cells if header else [""] * len(rows[0].cells)
    width = len(names)
    notes = {c for c, name in enumerate(names) if _is_notes(name, rows, c)}
    for row in rows:
        if len(row.cells) > width or not notes.issuperset(range(len(row.cells), width)):
            raise InputError(
                f"{path}, line {row.line}: {len(row.cells)} values ({_show(row)}), but line "
                f"{(header or rows[0]).line} has {width}. Give every row a value in each column, "
                "and start other lines with #."
            )
    if separator == "," and not header:
        _refuse_split_decimals(path, rows)

    columns = []
    for c, name in enumerate(names):
        if c in notes:
            continue
        if _is_index(name) or (header and c == 0 and not name):  # pandas leaves its index unnamed
            _require_order(path, rows, c)
        elif name or any(row.cells[c] for row in rows):
            columns.append(c)
    if not columns:
        raise InputError(
            f"{path} has only index, time or text columns. Add a column for each device."
        )
    decibels = np.array(["db" in _words(names[c]).split() for c in columns])
    if not decibels.any() and "linear" not in _words(" ".join(names)):
        for row in above:  # "30 dB" in a title is a figure, but "in dB" may be the table's unit
            if re.search(r"(?<!\d )\b(db[mw]?|decibels?)\b", _words(" ".join(row.cells))):
                raise InputError(
                    f"{path}, line {row.line} mentions dB, but no column's name does. Add a "
                    'header with "dB" or "linear" in the name of each gain column.'
                )
    if header:
        _check_names(path, header, rows, columns)
    gains = _gains(path, rows, columns, decibels)

    first = gains[:, 0]
    step = _step(first)
    is_clock = step and (step == 1 or first[0] == 0 or len(first) >= 10)
    is_epoch = len(first) > 1 and first[0] > 1e9 and (np.diff(first) >= 0).all()
    is_named = _GAIN_NAME.search(_words(names[columns[0]]))
    if len(columns) > 1 and (is_clock or is_epoch) and not is_named:
        raise InputError(
            f"{path}, line {rows[0].line}: column {columns[0] + 1} runs {first[0]:g}, "
            f'{first[1]:g}, ... like an index. In a header, name it "block" to skip it, '
            'or "gain" to keep it.'
        )
    return gains


def _split_table(path: str | Path) -> tuple[list[_Row], list[_Row], str]:
    """Return the lines above the data, the data rows, and the separator."""
    text = unicodedata.normalize("NFKC", read_text(path)).replace("−", "-")
    lines = [
        (number, _SPACED_SIGN.sub(r"\1", re.sub(r"(?<=\d)\s+#(?![A-Z/0]{3}).*", "", line)))
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;"') and not re.fullmatch(r'"?sep=."?\s*', line)
    ]
    content = [line for _, line in lines if not _COMMENT.match(line.lstrip(' "'))]
    last = [line for line in content if re.search(r"\d", line)][:-4:-1] or [""]
    above: list[_Row] = []
    rows: list[_Row] = []
    try:
        # Titles are at the top, so the last rows show the layout; a vote outweighs a broken one.
        separator = statistics.mode(map(_separator, last))
        width = statistics.mode(len(_cells(line, separator)) for line in last)
        for number, line in lines:
            mark = _COMMENT.match(line.lstrip(' "'))
            cells = _cells(line.replace(mark[0], "", 1) if mark else line, separator)
            row = _Row(number, cells, comment=bool(mark))
            if not mark and (rows or _is_data(cells, width)):
                rows.append(row)
            elif cells and not rows:
                above.append(row)
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Save it as CSV or .npy.") from None
    if not rows:
        raise InputError(
            f"{path} has no rows of numbers. Give one row per block and one column per device, "
            "separated by commas, semicolons, tabs or spaces."
        )
    return above, rows, separator


def _separator(line: str) -> str:
    bare = re.sub(r'"[^"]*"', "0", line)
    if ";" in bare:
        return ";"
    if "\t" in bare.strip() and ",\t" not in bare:
        return "\t"
    words = bare.split()
    decimal_commas = len(words) > 1 and all(
        _NUMBER.fullmatch(word) and word == word.strip(",") for word in words
    )
    return "," if "," in bare and not decimal_commas else " "


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":  # keep a unit in brackets with its name
        line = re.sub(r"\s+(?=[\[(][A-Za-z]+[\])])", "", line).strip().replace("\t", " ")
    cells = [
        c.strip() for c in next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    ]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_data(cells: list[str], width: int) -> bool:
    """Whether the data starts here. A damaged first row must not pass for a header."""
    if not cells or _is_index(cells[0]) or all(map(_UNIT.fullmatch, cells)):
        return False
    values = [any(p.fullmatch(c) for p in (_NUMBER, _NO_VALUE, _DATE_OR_TIME)) for c in cells]
    if len(cells) == width == 1 and re.search(r"\d[.,]\d", cells[0]):
        return True
    return (
        all(values)
        or (any(values) and len(cells) == width)
        or bool(re.match(r"\d*\.\d+$", cells[0]))
    )


def _take_header(
    path: str | Path, above: list[_Row], rows: list[_Row], separator: str
) -> _Row | None:
    """Remove the column names, if there are any, from `above` or `rows` and return them."""
    width = len(rows[0].cells)
    plain = [row for row in above if not row.comment]
    if len(plain) > 1 and all(map(_UNIT.fullmatch, plain[-1].cells)):
        above.remove(units := plain.pop())
        for c, (name, unit) in enumerate(zip(plain[-1].cells, units.cells, strict=False)):
            plain[-1].cells[c] = f"{name} {unit}" if "db" in unit.lower() else name
    for row in plain[-1:] + above[-1:]:  # numpy.savetxt writes its header as a comment
        name = " ".join(row.cells)
        is_one_name = width == 1 and len(row.cells) <= 4 and not re.search(r"\d ?dB", name)
        if is_one_name or len(row.cells) == width:
            above.remove(row)
            return row._replace(cells=[name]) if is_one_name else row
    if plain and len(plain[-1].cells) > 1 and (separator != " " or _is_index(plain[-1].cells[0])):
        return plain[-1]  # a header of the wrong width, which the caller reports

    first = rows[0].cells  # without names, pandas numbers the columns from 0
    numbers = [str(c) for c in range(width + 1)]
    has_decimals = any(not c.isdigit() for row in rows[1:] for c in row.cells)
    if width > 1 and len(rows) > 1 and first in (["", *numbers[:-2]], ["", *numbers[1:-1]]):
        return rows.pop(0)
    if has_decimals and width > 1 and first == numbers[:-1]:
        return rows.pop(0)
    if has_decimals and first == (numbers[1:] if width > 1 else ["0"]):
        raise InputError(
            f"{path}, line {rows[0].line}: {_show(rows[0])} could be column names or gains. "
            "Use names such as gain1, or write the gains with a decimal point."
        )
    return None


def _check_names(path: str | Path, header: _Row, rows: list[_Row], columns: list[int]) -> None:
    names = [_words(header.cells[c]) for c in columns]
    for c, name in zip(columns, names, strict=True):
        where = f"{path}, line {header.line}: column {header.cells[c]!r}"
        if _NOT_A_GAIN.search(name):
            raise InputError(
                f"{where} does not sound like an amplitude gain. Remove it, or convert it to a "
                'gain (minus a loss in dB, the root of a power, 1+2j) and name it "gain" or '
                '"gain dB". Start a title with #.'
            )
        if _DEVICE_NAME.fullmatch(name) and all(row.cells[c].isdigit() for row in rows):
            raise InputError(f"{where} lists devices. Give each device a column of its own.")
        is_prose = len(name.split()) > 5 or (name == "db" and not all("db" in n for n in names))
        if "db" in name.split() and is_prose:
            raise InputError(
                f'{where} may be a title. Add a header that names each column "gain" or "gain dB".'
            )


def _refuse_split_decimals(path: str | Path, rows: list[_Row]) -> None:
    width = len(rows[0].cells)
    cells = [cell for row in rows for cell in row.cells]
    if width % 2 or not all(cell.isdigit() for cell in cells):
        return
    if width == 2 or any(len(cell) > 2 or re.match(r"0\d", cell) for cell in cells):
        raise InputError(
            f"{path}, line {rows[0].line}: the commas in {','.join(rows[0].cells[:4])!r} could be "
            "separators or decimal commas. Write the gains with decimal points."
        )


def _require_order(path: str | Path, rows: list[_Row], column: int) -> None:
    """An index that falls means shuffled rows, or gains under a name that sounds like an index."""
    values = [_number(row.cells[column]).real for row in rows]
    for row, before, value in zip(rows[1:], values, values[1:], strict=False):
        if value < before:
            raise InputError(
                f"{path}, line {row.line}: column {column + 1} is named like an index, but falls "
                f"from {before:g} to {value:g}. Sort the rows, or remove or rename the column."
            )


def _gains(
    path: str | Path, rows: list[_Row], columns: list[int], decibels: np.ndarray
) -> np.ndarray:
    cells = np.array(
        [[row.cells[c] for c in columns] for row in rows], dtype=np.dtypes.StringDType()
    )

    def refuse(bad: np.ndarray, complaint: str) -> None:
        if bad.any():
            r, c = np.argwhere(bad)[0]
            raise InputError(
                f"{path}, line {rows[r].line}, column {columns[c] + 1}: {cells[r, c][:40]!r} "
                f"{complaint}"
            )

    values = np.array([[_number(row.cells[c]) for c in columns] for row in rows])
    with np.errstate(over="ignore"):
        gains = np.where(decibels, 10 ** (values.real / 20), np.abs(values))
    refuse(
        ~np.isfinite(gains),
        "is not a finite gain. Correct it, or remove its row or column. Start titles with #.",
    )
    if (np.strings.find(cells, ".") >= 0).any():
        refuse(
            np.strings.find(cells, ",") >= 0,
            "has a comma where other values have a point. Use one decimal mark throughout.",
        )
    is_complex = values.imag != 0
    refuse(is_complex & decibels, 'is complex in a dB column. Remove "dB" from the header.')
    written_complex = is_complex | (np.strings.find(cells, "j") >= 0)
    written_complex |= np.strings.endswith(cells, "i")
    refuse(
        (values.real < 0) & ~decibels & ~written_complex.any(axis=0),
        'is negative. If the values are in decibels, add a header with "dB" in each name.',
    )
    return gains


def _number(cell: str) -> complex:
    """The cell's value, or NaN."""
    if not _NUMBER.fullmatch(cell):
        return cmath.nan
    return complex(re.sub(r"\*?[iIjJ]$", "j", cell.strip("()")).replace(",", "."))


def _step(values: np.ndarray) -> float:
    """The step of a column that rises evenly, or else 0."""
    steps = np.diff(values)
    if len(steps) < 2:
        return float(values.tolist() == [0, 1])
    return float(steps[0]) if steps[0] > 0 and np.allclose(steps, steps[0], 1e-3, 0) else 0.0


def _is_index(name: str) -> bool:
    words = _words(name)
    return bool(_INDEX_NAME.fullmatch(words)) and not _GAIN_NAME.search(words)


def _is_notes(name: str, rows: list[_Row], column: int) -> bool:
    """Whether a named column holds words and never a number."""
    if not name or _GAIN_NAME.search(_words(name)):
        return False
    cells = [cell for row in rows for cell in row.cells[column : column + 1] if cell]
    return bool(cells) and not any(re.search(r"\d", c) or _NO_VALUE.fullmatch(c) for c in cells)


def _words(name: str) -> str:
    """Lower-case words and numbers with single spaces: "gain1dB" gives "gain 1 db"."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"dB|D ?B|Db|[Dd]ecibels?", " db", name))
    return " ".join(re.findall(r"[^\W\d_]+|\d+", name.lower()))


def _show(row: _Row) -> str:
    return repr(" ".join(row.cells)[:40])
