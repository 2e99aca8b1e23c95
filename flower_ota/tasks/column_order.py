"""Match the tables of a task by the names of their columns."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from flower_ota.device.data.tables import is_frame, is_table
from flower_ota.tasks.task import Task


class ColumnOrder:
    """Puts the columns of each DataFrame in the order of device 0's table, or else the test's.

    Every process of a run finds the same order. A column whose name that table lacks stays where
    it is, for `Columns` to judge.
    """

    def __init__(self, task: Task) -> None:
        self._task = task

    def __call__(self, table: Any) -> Any:
        """Return a DataFrame, or a pair (X, y), with the columns in order."""
        if is_frame(table):
            return self._ordered(table)
        return tuple(self._ordered(part) if is_frame(part) else part for part in table)

    def _ordered(self, frame: Any) -> Any:
        names, ranks = list(frame.columns), self._ranks
        known = iter(sorted((name for name in names if name in ranks), key=ranks.__getitem__))
        wanted = [next(known) if name in ranks else name for name in names]
        return frame[wanted] if wanted != names and frame.columns.is_unique else frame

    @cached_property
    def _ranks(self) -> dict[Any, int]:
        names = _names_in(self._first_part()) or _names_in(self._task.test_data)
        return {name: rank for rank, name in enumerate(names)}

    def _first_part(self) -> Any:
        data: Any = self._task.data
        if is_table(data):
            return data
        if isinstance(data, Sequence | Mapping):
            return data[0]
        return data(0) if callable(data) else None


def _names_in(table: Any) -> list[Any]:
    parts = [table] if is_frame(table) else table if is_table(table) else []
    return [name for part in parts if is_frame(part) for name in part.columns]
