"""Where a text file's titles, header and rows are, and what separates their cells."""

import cmath
import csv
import re
import statistics
import unicodedata
from pathlib import Path
from typing import NamedTuple

from flower_ota.channels.traces.names import is_index
from flower_ota.errors import InputError
from flower_ota.settings.text import read_text

_UNSIGNED = r"(\d+([.,]\d*)?|[.,]\d+)(e[+-]?\d+)?"
_REAL = rf"[+-]?{_UNSIGNED}"
_IMAGINARY = rf"{_UNSIGNED}\*?[ij]"
_NUMBER = re.compile(rf"{_REAL}|[+-]?inf|\(?({_REAL}[+-]|[+-]?){_IMAGINARY}\)?", re.I)
_SPACED_SIGN = re.compile(rf"(?<=[\d.]) *\+? *([+-]) *(?={_IMAGINARY})", re.I)  # 1 + 2i, 1+-2j
_GAP = re.compile(r"|\(?[+-]?nan([+-]\w+[ij])?\)?|#?n/?a|null|none|[-?]+", re.I)
NO_VALUE = re.compile(rf"(?=.)({_GAP.pattern}|[+-]?inf(inity)?|#[\w/]+[!?])", re.I)
_DATE_OR_TIME = re.compile(r"\d+[-:/.]\d+[-:/.\d+TZ ]*")
_COMMENT = re.compile(r"(#(?!N/A|[A-Z/0]+[!?])|%|//|```)+")  # but #REF! is a spreadsheet's error
_END_COMMENT = r"(?<=\d)[^\S\n]+#(?![A-Z/0]{3}).*"
_UNIT = re.compile(r"[\[(]?(|-|[mμun]?s|sec|db\w*|lin(ear)?|a\.?u\.?|units?)[\])]?", re.I)
# Normalising would turn a superscript into a digit: h² into h2, and 10³ into 103.
_SIGNS = str.maketrans({"−": "-", "–": "-", "²": "^2"} | dict.fromkeys("⁰¹³⁴⁵⁶⁷⁸⁹", "\ufffd"))


class Row(NamedTuple):
    """A line of the file, counted from 1. `width` includes the empty cells at its end."""

    line: int
    cells: list[str]
    width: int
    comment: bool

    def cell(self, column: int) -> str:
        """Return a cell, which is empty beyond the row's end."""
        return self.cells[column] if column < len(self.cells) else ""


def split_table(path: str | Path, gaps: bool) -> tuple[list[Row], list[Row], str]:
    """Return the titles and comments, the data rows, and the separator.

    A row of nothing but separators is among the titles. With `gaps`, a tab at either end of a line
    is a separator too.
    """
    text = unicodedata.normalize("NFKC", read_text(path, guess=True).translate(_SIGNS))
    lines = _lines(text, ",;\t ")
    separator = statistics.mode(_separator(x if gaps else x.strip()) for x in _last_rows(lines))
    if '"' in text and separator != " ":  # only now is it known which quotes open a cell
        lines = _lines(text, separator)
    above: list[Row] = []
    rows: list[Row] = []
    try:
        width = statistics.mode(len(_cells(line, separator)[0]) for line in _last_rows(lines))
        for place, line in lines:
            mark = _COMMENT.match(line.lstrip(' "'))
            bare = line.replace(mark[0], "", 1) if mark else line
            row = Row(place, *_cells(bare, separator), comment=bool(mark))
            if row.cells and not mark and (rows or _is_data(row, width, above)):
                rows.append(row)
            elif row.cells or not mark:
                above.append(row)
    except csv.Error as error:
        raise InputError(f"{path} is not a table ({error}). Save it as CSV or .npy.") from None
    if not rows:
        raise InputError(
            f"{path} has no rows of numbers. Give one row per block and one column per device, "
            "separated by commas, semicolons, tabs or spaces."
        )
    return above, rows, separator


def _lines(text: str, separators: str) -> list[tuple[int, str]]:
    """Return each row's first line number and its text, without a comment at its end.

    As in any CSV file, a cell in quotes may hold line breaks. They become spaces. Two ditto marks
    in cells of their own are no such pair of quotes, which would swallow the rows between them.
    """
    cell_start, cell_end = rf"(?<![^\n{separators}]) *+", rf"(?= *(?:[\n{separators}]|\Z))"
    dittos = rf'"{cell_end}[^"]*+(?<=[{separators}])"{cell_end}'
    quoted = rf'{cell_start}(?!{dittos})"(?:[^"]++|"")*+"{cell_end}'
    comment = rf"^ *+{_COMMENT.pattern}.*?(?={_END_COMMENT}|$)"
    pattern = rf"(?P<kept>{comment}|{quoted})|{_END_COMMENT}"
    # No text holds a NUL, so it can mark these breaks until the lines are counted.
    text = re.sub(pattern, lambda x: (x["kept"] or "").replace("\n", "\0"), text, flags=re.M)
    lines, place = [], 1
    for line in text.split("\n"):
        if line.strip(" ") and not re.fullmatch(r'"?sep=."?\s*', line):
            lines.append((place, _SPACED_SIGN.sub(r"\1", re.sub("\0+", " ", line))))
        place += 1 + line.count("\0")
    return lines


def _last_rows(lines: list[tuple[int, str]]) -> list[str]:
    """Titles are at the top, so the last rows show the layout. A vote outweighs a broken one."""
    content = [line for _, line in lines if not _COMMENT.match(line.lstrip(' "'))]
    return [line for line in content if re.search(r"\d", line)][:-4:-1] or [""]


def _separator(line: str) -> str:
    bare = re.sub(r'"[^"]*"', "0", line)
    if ";" in bare:
        return ";"
    if "\t" in bare and ",\t" not in bare:
        return "\t"
    words = bare.split()
    decimal_commas = len(words) > 1 and all(
        _NUMBER.fullmatch(word) and word == word.strip(",") for word in words
    )
    return "," if "," in bare and not decimal_commas else " "


def _cells(line: str, separator: str) -> tuple[list[str], int]:
    if separator == " ":  # keep a unit in brackets with its name
        line = re.sub(r"\s+(?=[\[(][A-Za-z]+[\])])", "", line).strip().replace("\t", " ")
    written = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    cells = [cell.strip() for cell in written]
    while cells and not cells[-1].strip(",;"):
        cells.pop()
    return cells, len(written)


def _is_data(row: Row, width: int, above: list[Row]) -> bool:
    """Whether the data starts here. A damaged first row must not pass for a header."""
    cells = row.cells
    if is_index(cells[0]) or all(map(_UNIT.fullmatch, cells)):
        return False
    values = [any(p.fullmatch(c) for p in (_NUMBER, NO_VALUE, _DATE_OR_TIME)) for c in cells]
    filled = sum(map(bool, cells))
    if filled < row.width >= width and sum(values) > filled / 2:  # numbers with gaps between them
        return True
    if above and width < len(cells) == len(above[-1].cells) and all(values[:width]):
        return True  # under the header, with a note where the last rows have none
    if len(cells) == width == 1 and re.search(r"\d[.,]\d", cells[0]):
        return True
    return (
        all(values)
        or (any(values) and len(cells) == width)
        or bool(re.match(r"\d*\.\d+$", cells[0]))
    )


def count_columns(rows: list[Row]) -> int:
    """Return the width of the first row, less the cells at its end that are empty in all rows."""
    return min(rows[0].width, max(len(row.cells) for row in rows))


def take_header(
    path: str | Path, above: list[Row], rows: list[Row], separator: str, axes: str
) -> Row | None:
    """Remove the column names, if there are any, from `above` or `rows` and return them."""
    width = count_columns(rows)
    plain = [row for row in above if row.cells and not row.comment]
    if len(plain) > 1 and all(map(_UNIT.fullmatch, plain[-1].cells)):
        above.remove(units := plain.pop())
        for c, (name, unit) in enumerate(zip(plain[-1].cells, units.cells, strict=False)):
            plain[-1].cells[c] = f"{name} {unit}" if "db" in unit.lower() else name
    last = [row for row in above if row.cells and row.line < rows[0].line][-1:]
    for row in plain[-1:] + last:  # numpy.savetxt writes its header as a comment
        name = " ".join(row.cells)
        is_one_name = width == 1 and len(row.cells) <= 4 and not re.search(r"\d ?dB", name)
        if is_one_name or len(row.cells) == width:
            above.remove(row)
            return row._replace(cells=[name]) if is_one_name else row
    if plain and len(plain[-1].cells) > 1 and (separator != " " or is_index(plain[-1].cells[0])):
        return plain[-1]  # a header of the wrong width, which the caller reports

    first = rows[0].cells  # without names, pandas numbers the columns from 0
    numbers = [str(c) for c in range(width + 1)]
    has_decimals = any(not c.isdigit() for row in rows[1:] for c in row.cells)
    if width > 1 and len(rows) > 1 and first in (["", *numbers[:-2]], ["", *numbers[1:-1]]):
        return rows.pop(0)
    if has_decimals and width > 1 and first == numbers[:-1]:
        return rows.pop(0)
    if has_decimals and first == (numbers[1:] if width > 1 else ["0"]) and "blocks[" not in axes:
        raise InputError(
            f"{path}, line {rows[0].line}: {show(rows[0])} could be column names or gains. "
            "Skip the line with trace-axes = blocks[1:],devices, or keep it with blocks[0:]."
        )
    return None


def number(cell: str) -> complex:
    """Return the cell's value: NaN for a gap, and ∞j if it is no number."""
    if not _NUMBER.fullmatch(cell):
        return cmath.nan if _GAP.fullmatch(cell) else cmath.infj
    return complex(re.sub(r"\*?[iIjJ]$", "j", cell.strip("()")).replace(",", "."))


def show(row: Row) -> str:
    """Quote the start of a row."""
    return repr(" ".join(row.cells)[:40])
