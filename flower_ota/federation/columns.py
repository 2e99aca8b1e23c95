"""Tables must agree on their columns, since a model knows its inputs by position alone."""

from collections.abc import Callable, Sequence

from flower_ota.errors import some
from flower_ota.federation.names import Misfit


class Columns:
    """Compares the column names of each table with those of the first. Such names are public.

    Examples
    --------
    >>> columns = Columns(warn=print)
    >>> columns.check("device 0", ["age", "pulse"])
    >>> columns.check("device 1", ["age", "Pulse"])  # doctest: +ELLIPSIS
    Some tables have the column 'Pulse' where others have 'pulse'. ...
    """

    def __init__(self, warn: Callable[[str], None]) -> None:
        self._warn, self._warned = warn, False
        self._owner, self._first = "", list[str]()

    def check(self, owner: str, names: Sequence[str] | None) -> None:
        """Raise `Misfit` if a table has another width, or a name in another place.

        Other names in the same places may mean the same thing, so they only get a warning. Data
        without names always passes.
        """
        if names and not self._first:
            self._owner, self._first = owner, list(names)
        if not names or list(names) == self._first:
            return
        shared = set(names) & set(self._first)
        differing = [pair for pair in zip(names, self._first, strict=False) if pair[0] != pair[1]]
        if len(names) != len(self._first) or any(shared.intersection(pair) for pair in differing):
            raise Misfit(self._refusal(owner, list(names)))
        if not self._warned:
            self._warned = True
            one, other = sorted(differing[0])
            self._warn(
                f"Some tables have the column {one!r} where others have {other!r}. Columns are "
                "matched by position, so the result is wrong unless these hold the same thing. "
                "Give all tables the same column names."
            )

    def _refusal(self, owner: str, names: list[str]) -> str:
        lacking = [
            f"{who} has no numeric column {some(missing)}"
            for who, own, others in ((owner, names, self._first), (self._owner, self._first, names))
            if (missing := [repr(name) for name in others if name not in own])
        ]
        if lacking:
            return (
                f"the tables' columns differ: {', and '.join(lacking)}. Give all tables the same "
                "columns. One of a string dtype is left out, and a single stray word makes pandas "
                "read a column as strings: pd.to_numeric(column, errors='coerce') converts it."
            )
        same = 0
        while names[same : same + 1] == self._first[same : same + 1]:
            same += 1
        own, first = (some([repr(name) for name in side[same:]]) for side in (names, self._first))
        return (
            f"the tables' columns are in different orders: {owner} has {own} where {self._owner} "
            f"has {first}. Select them in one order everywhere, as in table[columns]."
        )
