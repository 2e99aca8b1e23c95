"""How results look in a notebook and at Python's prompt. All text is escaped."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

Facts = Iterator[tuple[str, str]]
_LEFT = 'style="text-align: left; vertical-align: top"'


class Shown(ABC):
    """A result that states its main facts, as the command prints them."""

    @abstractmethod
    def facts(self) -> Facts:
        """Yield labelled lines for a person to read."""

    def _table(self) -> Sequence[Mapping[str, Any]]:
        """Return the rows that a notebook shows below the facts."""
        return []

    def __repr__(self) -> str:
        facts = list(self.facts())
        width = max(len(label) for label, _ in facts)
        lines = (f"  {label:{width}}  {text}" for label, text in facts)
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        facts = (_cells("th", [label]) + _cells("td", [text]) for label, text in self.facts())
        page = _rows(facts)
        if rows := self._table():
            page += _rows([_cells("th", rows[0]), *(_cells("td", row.values()) for row in rows)])
        return page


def _rows(rows: Iterable[str]) -> str:
    # The classes keep a notebook from reading dollar signs as mathematics.
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<table class="tex2jax_ignore mathjax_ignore">{body}</table>'


def _cells(tag: str, values: Iterable[Any]) -> str:
    texts = (f"{value:.4g}" if isinstance(value, float) else str(value) for value in values)
    return "".join(f"<{tag} {_LEFT}>{escape(text)}</{tag}>" for text in texts)
