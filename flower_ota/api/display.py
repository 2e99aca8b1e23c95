"""How results look in a notebook and at Python's prompt. All text is escaped."""

import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from html import escape
from typing import Any

from flower_ota.settings.text import printable

Facts = Iterator[tuple[str, str]]
_PLAIN = 'class="tex2jax_ignore mathjax_ignore"'  # dollar signs are no mathematics
_LEFT = 'style="text-align: left; vertical-align: top"'


def listed(label: str, texts: Iterable[str]) -> Facts:
    """Yield some lines under one label."""
    for number, text in enumerate(texts):
        yield "" if number else label, text


def remarks(summary: Mapping[str, Any]) -> Facts:
    """Yield a summary's caveats, and then its warnings. What is both comes as a warning."""
    warnings = (summary.get("warning") or "").splitlines()
    yield from listed("Note", (text for text in summary["caveats"] if text not in warnings))
    yield from listed("Warning", warnings)


class Shown(ABC):
    """A result that states its main facts, as the command prints them."""

    @abstractmethod
    def facts(self) -> Facts:
        """Yield labelled lines for a person to read."""

    def excerpt(self) -> Sequence[Mapping[str, Any]]:
        """Return the rows that a notebook shows below the facts."""
        return []

    @property
    def caption(self) -> str:
        """What a reader has to know about the excerpt."""
        return ""

    def __repr__(self) -> str:
        lines = [type(self).__name__, *_aligned(list(self.facts()))]
        if rows := self.excerpt():
            lines += ["", *_aligned([rows[0], *(row.values() for row in rows)]), self.caption]
        return printable("\n".join(lines).rstrip(), getattr(sys.stdout, "encoding", None))

    def _repr_html_(self) -> str:
        facts = (_cells("th", [label]) + _cells("td", [text]) for label, text in self.facts())
        page = _rows(facts)
        if rows := self.excerpt():
            page += _rows([_cells("th", rows[0]), *(_cells("td", row.values()) for row in rows)])
            if self.caption:
                page += f"<p {_PLAIN}>{escape(self.caption)}</p>"
        return printable(page)


def _rows(rows: Iterable[str]) -> str:
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table {_PLAIN}>{body}</table>"


def _cells(tag: str, values: Iterable[Any]) -> str:
    return "".join(f"<{tag} {_LEFT}>{escape(_text(value))}</{tag}>" for value in values)


def _aligned(rows: Sequence[Iterable[Any]]) -> list[str]:
    texts = [list(map(_text, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*texts, strict=True)]
    return ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in texts]


def _text(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)
