"""The gains in a text table: one row for each block, and one column for each device."""

import re
from pathlib import Path

import numpy as np

from flower_ota.errors import InputError
from flower_ota.radio.traces import names
from flower_ota.radio.traces.layout import NO_VALUE, Row, number, show, split_table, take_header


def read_table(path: str | Path) -> np.ndarray:
    """Return the amplitudes h, of shape (blocks, devices).

    Complex values give their magnitude, and a column whose name says dB holds 20 log10 h. Columns
    that are named as an index or a time, and named columns of words, are dropped.
    """
    titles, rows, separator = split_table(path)
    header = take_header(path, titles, rows, separator)
    columns = _gain_columns(path, header, rows)
    labels = [header.cells[c] if header else "" for c in columns]
    if header:
        _check_names(path, header, rows, columns)
    elif separator == ",":
        _refuse_split_decimals(path, rows)
    if not any(number(rows[0].cells[c]).imag for c in columns):  # a loss or a power has no phase
        for title in titles:
            if complaint := names.title_complaint(" ".join(title.cells), labels):
                raise InputError(f"{path}, line {title.line} {complaint}")
    gains = _gains(path, rows, columns, labels)
    if len(columns) > 1 and _counts(gains[:, 0]) and not names.is_gain(labels[0]):
        raise InputError(
            f"{path}, line {rows[0].line}: column {columns[0] + 1} runs {gains[0, 0]:g}, "
            f'{gains[1, 0]:g}, ... like an index. In a header, name it "block" to skip it, '
            'or "gain" to keep it.'
        )
    return gains


def _gain_columns(path: str | Path, header: Row | None, rows: list[Row]) -> list[int]:
    labels = header.cells if header else [""] * len(rows[0].cells)
    width = len(labels)
    notes = {c for c, label in enumerate(labels) if _is_notes(label, rows, c)}
    for row in rows:
        if len(row.cells) > width or not notes.issuperset(range(len(row.cells), width)):
            raise InputError(
                f"{path}, line {row.line}: {len(row.cells)} values ({show(row)}), but line "
                f"{(header or rows[0]).line} has {width}. Give every row a value in each column, "
                "and start other lines with #."
            )
    columns = []
    for c, label in enumerate(labels):
        if c in notes:
            continue
        if names.is_index(label) or (header and c == 0 and not label):  # as pandas leaves its index
            _require_order(path, rows, c)
        elif label or any(row.cells[c] for row in rows):
            columns.append(c)
    if not columns:
        raise InputError(
            f"{path} has only index, time or text columns. Add a column for each device."
        )
    return columns


def _check_names(path: str | Path, header: Row, rows: list[Row], columns: list[int]) -> None:
    labels = [header.cells[c] for c in columns]
    doubtful = names.doubtful(labels)
    for position, (c, label) in enumerate(zip(columns, labels, strict=True)):
        where, words = f"{path}, line {header.line}: column {label!r}", names.words(label).split()
        if position == doubtful:
            raise InputError(
                f"{where} does not sound like an amplitude gain. {names.FIX} Start a title with #."
            )
        if names.is_device_list(label) and all(row.cells[c].isdigit() for row in rows):
            raise InputError(f"{where} lists devices. Give each device a column of its own.")
        is_prose = len(words) > 5 or (words == ["db"] and not all(map(names.is_decibels, labels)))
        if "db" in words and is_prose:
            raise InputError(
                f'{where} may be a title. Add a header that names each column "gain" or "gain dB".'
            )


def _counts(values: np.ndarray) -> bool:
    """Whether a column runs like a counter, a clock or Unix time."""
    step = step_of(values)
    is_clock = step and (step == 1 or values[0] == 0 or len(values) >= 10)
    is_epoch = len(values) > 1 and values[0] > 1e9 and (np.diff(values) >= 0).all()
    return bool(is_clock or is_epoch)


def _refuse_split_decimals(path: str | Path, rows: list[Row]) -> None:
    width = len(rows[0].cells)
    cells = [cell for row in rows for cell in row.cells]
    if width % 2 or not all(cell.isdigit() for cell in cells):
        return
    if width == 2 or any(len(cell) > 2 or re.match(r"0\d", cell) for cell in cells):
        raise InputError(
            f"{path}, line {rows[0].line}: the commas in {','.join(rows[0].cells[:4])!r} could be "
            "separators or decimal commas. Write the gains with decimal points."
        )


def _require_order(path: str | Path, rows: list[Row], column: int) -> None:
    """An index that falls means shuffled rows, or gains under a name that sounds like an index."""
    values = [number(row.cells[column]).real for row in rows]
    for row, before, value in zip(rows[1:], values, values[1:], strict=False):
        if value < before:
            raise InputError(
                f"{path}, line {row.line}: column {column + 1} is named like an index, but falls "
                f"from {before:g} to {value:g}. Sort the rows, or remove or rename the column."
            )


def _gains(path: str | Path, rows: list[Row], columns: list[int], labels: list[str]) -> np.ndarray:
    decibels = np.array([names.is_decibels(label) for label in labels])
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

    values = np.array([[number(row.cells[c]) for c in columns] for row in rows])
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
    in_decibels = [label for label in labels if names.is_decibels(label)]
    if in_decibels and names.look_like_losses(values.real[:, decibels], in_decibels):
        raise InputError(f"{path}: column {in_decibels[0]!r} {names.LIKE_LOSSES}")
    return gains


def step_of(values: np.ndarray) -> float:
    """Return the step of a column that rises evenly, or else 0."""
    steps = np.diff(values)
    if len(steps) < 2:
        return float(values.tolist() == [0, 1])
    return float(steps[0]) if steps[0] > 0 and np.allclose(steps, steps[0], 1e-3, 0) else 0.0


def _is_notes(name: str, rows: list[Row], column: int) -> bool:
    """Whether a named column holds words and never a number."""
    if not name or names.is_gain(name):
        return False
    cells = [cell for row in rows for cell in row.cells[column : column + 1] if cell]
    return bool(cells) and not any(re.search(r"\d", c) or NO_VALUE.fullmatch(c) for c in cells)
