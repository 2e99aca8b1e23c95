"""The channel among a text table's columns."""

import re
from pathlib import Path

import numpy as np

from flower_ota.channels.traces import names
from flower_ota.channels.traces.layout import (
    NO_VALUE,
    Row,
    count_columns,
    number,
    show,
    split_table,
    take_header,
)
from flower_ota.channels.traces.selection import Parts, items, paired, selected
from flower_ota.channels.traces.units import Numbers, joined, refuse_index
from flower_ota.errors import InputError

_IS_COMPLEX = re.compile(r"[\d.*][ij]\)?$", re.I)


def read_table(path: str | Path, select: str | None, unit: str | None, axes: str | None) -> Numbers:
    """Return the selected columns, or else all but those of an index, a time or notes."""
    above, rows, separator = split_table(path, gaps=bool(unit))
    header = take_header(path, above, rows, separator, axes or "")
    if not (header or axes) and separator == ",":
        _refuse_split_decimals(path, rows)
    labels = header.cells if header else [""] * count_columns(rows)
    columns, imaginary = _columns(path, header or rows[0], labels, rows, select, axes)
    if unit and len(columns + imaginary) == len(labels):  # then an empty row is a block of gaps
        inside = range((header or rows[0]).line, rows[-1].line)
        blank = [row for row in above if not row.cells and row.width >= len(labels)]
        rows = sorted(rows + [row for row in blank if row.line in inside])

    cells, values = _values(path, rows, columns + imaginary)
    said = [labels[c] for c in columns]
    decibels = np.array([names.is_decibels(name) for name in said])
    is_complex: np.ndarray | bool = np.array([any(map(_IS_COMPLEX.search, c)) for c in cells.T])
    if imaginary:
        values, is_complex = joined(*np.hsplit(values, 2)), True
    elif not (select and unit):
        has_phases = values[0].imag.any()  # unlike a loss or a power
        titles = {f"line {row.line}": " ".join(row.cells) for row in above if not has_phases}
        names.check(str(path), said, titles, values[:, decibels], unit)
    for name in () if unit else filter(names.is_decibels, said):
        if len(names.words(name).split()) > 5 or (names.words(name) == "db" and not decibels.all()):
            raise InputError(f"{path}: column {name!r} may be a title. {names.SAY_UNIT}")
    if not (select or names.is_gain(said[0])):
        refuse_index(f"{path}: column {columns[0] + 1}", values, axes, clocks=True)

    def entry(r: int, c: int) -> str:
        parts = ", ".join(cells[r, c :: len(columns)])
        return f"line {rows[r].line}, column {columns[c] + 1}: {parts[:40]!r}"

    return Numbers(str(path), values, decibels, is_complex, entry)


def _columns(
    path: str | Path,
    top: Row,
    labels: list[str],
    rows: list[Row],
    select: str | None,
    axes: str | None,
) -> Parts:
    """Return the channel's columns. `top` is the header, or else the first row."""
    every, has_header = range(len(labels)), top is not rows[0]
    notes = {c for c in every if _is_notes(labels[c], rows, c)}
    for row in rows:
        if len(row.cells) > len(labels) or not notes.issuperset(every[row.width :]):
            raise InputError(
                f"{path}, line {row.line}: {len(row.cells)} values ({show(row)}), but line "
                f"{top.line} has {len(labels)}. Give every row a cell in each column, and start "
                "other lines with #."
            )
    indices = {c for c in every if names.is_index(labels[c])}
    if has_header and not labels[0]:  # as pandas leaves its index
        indices.add(0)
    empty = {c for c in every if not labels[c] and not any(row.cell(c) for row in rows)}
    skipped = notes | indices | empty
    if select:
        found = f"the columns {', '.join(labels)}" if has_header else "no header"
        columns, imaginary = selected(f"{path} has {found}", select, labels, skipped)
    else:
        columns, imaginary = paired(labels, [c for c in every if c not in skipped])
    if not columns:
        raise InputError(f"{path} has only index, time or text columns. Name some in trace-select.")
    is_stated = bool(select and axes)  # then the other columns say nothing about the rows
    for c in columns if is_stated and len(columns) > 1 else every:
        _refuse_device_list(path, labels[c], [row.cell(c) for row in rows], c in columns)
    row_axis = items((axes or "").lower())[0]
    for c in sorted(indices - notes - {*columns, *imaginary}):
        if not row_axis.startswith("devices") and not re.search(r":\s*\d+\s*]", row_axis):
            _refuse_total(path, rows, c)
        if not row_axis.startswith("devices") and not is_stated:
            _require_order(path, rows, c)
    return columns, imaginary


def _values(path: str | Path, rows: list[Row], columns: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return these columns as texts and as complex numbers, both of shape (rows, columns)."""
    texts = [[row.cell(c) for c in columns] for row in rows]
    cells = np.array(texts, dtype=np.dtypes.StringDType())
    commas = np.argwhere(np.strings.find(cells, ",") >= 0)
    if commas.size and (np.strings.find(cells, ".") >= 0).any():
        r, c = commas[0]
        raise InputError(
            f"{path}, line {rows[r].line}, column {columns[c] + 1}: {texts[r][c][:40]!r} has a "
            "comma where other values have a point. Use one decimal mark throughout."
        )
    return cells, np.array([[number(text) for text in row] for row in texts], complex)


def _refuse_device_list(path: str | Path, label: str, cells: list[str], is_read: bool) -> None:
    """Refuse a column of devices' IDs, which would be read as gains or leave their rows mixed."""
    has_ids = all(map(str.isdigit, cells)) if is_read else 1 < len(set(cells)) < len(cells)
    if has_ids and names.DEVICE_LIST.fullmatch(names.words(label)):
        raise InputError(
            f"{path}: column {label!r} lists devices. Give each device a column of its own. If "
            "each has one already, name those in trace-select and set trace-axes = blocks,devices. "
            "If each has one row, set trace-axes = devices,blocks instead."
        )


def _refuse_split_decimals(path: str | Path, rows: list[Row]) -> None:
    width = len(rows[0].cells)
    cells = [cell for row in rows for cell in row.cells]
    if width % 2 or not all(cell.isdigit() for cell in cells):
        return
    if width == 2 or any(len(cell) > 2 or re.match(r"0\d", cell) for cell in cells):
        raise InputError(
            f"{path}, line {rows[0].line}: the commas in {','.join(rows[0].cells[:4])!r} could be "
            "separators or decimal commas. Write the gains with decimal points, or confirm the "
            "columns with trace-axes = blocks,devices."
        )


def _refuse_total(path: str | Path, rows: list[Row], column: int) -> None:
    """Refuse a last row that has a word in a column of indices, such as a spreadsheet's sum."""
    last = rows[-1].cell(column).rstrip(":")
    if last.isalpha() and not NO_VALUE.fullmatch(last) and re.search(r"\d", rows[0].cell(column)):
        raise InputError(
            f"{path}, line {rows[-1].line} looks like a total. Start it with #, or skip it with "
            f"trace-axes = blocks[:{len(rows) - 1}],devices."
        )


def _require_order(path: str | Path, rows: list[Row], column: int) -> None:
    """An index that falls means shuffled rows, or gains under a name that sounds like an index."""
    values = np.array([number(row.cell(column)) for row in rows])
    values = np.where(np.isinf(values.imag), np.nan, values.real)
    for r in np.flatnonzero(values[1:] < values[:-1])[:1]:
        raise InputError(
            f"{path}, line {rows[r + 1].line}: column {column + 1} is named like an index, but "
            f"falls from {values[r]:g} to {values[r + 1]:g}. Sort the rows. To read them in the "
            "file's order, name the gains in trace-select and set trace-axes = blocks,devices."
        )


def _is_notes(name: str, rows: list[Row], column: int) -> bool:
    """Whether a named column holds words and never a number."""
    if not name or names.is_gain(name):
        return False
    cells = [row.cell(column) for row in rows if row.cell(column)]
    return bool(cells) and not any(re.search(r"\d", c) or NO_VALUE.fullmatch(c) for c in cells)
