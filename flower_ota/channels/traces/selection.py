"""Which columns or arrays `trace-select` names, and which of them are imaginary parts."""

import re
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase

from flower_ota.channels.traces.names import words
from flower_ota.errors import InputError

Parts = tuple[list[int], list[int]]
"""The positions of the values, and those of their imaginary parts if these lie apart."""


def items(text: str) -> list[str]:
    """Split a setting at the commas outside brackets."""
    return [item.strip() for item in re.split(r",(?![^\[]*\])", text)]


def selected(found: str, select: str, names: Sequence[str], hidden: Collection[int] = ()) -> Parts:
    """Return what `select` picks. `found` begins an error.

    A pattern takes `hidden` names, or ignores case, only if it matches nothing otherwise.
    """

    def matching(pattern: str) -> list[int]:
        dotted = pattern.strip("/").replace("/", ".")  # HDF5's groups are named like structs
        exact = [i for i, name in enumerate(names) if name and name in (pattern, dotted)]
        like = [i for i, name in enumerate(names) if fnmatchcase(name.replace("/", "."), dotted)]
        like = like or [
            i for i, name in enumerate(names) if fnmatchcase(name.lower(), dotted.lower())
        ]
        if matches := exact or [i for i in like if i not in hidden] or like:
            return matches
        raise InputError(
            f"{found}, so {pattern!r} matches nothing. Correct trace-select, or leave it out and "
            "pick by position, as in trace-axes = blocks,devices[0:8]."
        )

    def listed(patterns: str) -> list[int]:
        each = [patterns] if patterns in names else items(patterns)
        return list(dict.fromkeys(i for pattern in each for i in matching(pattern)))

    real, *rest = [select] if select in names else re.split(r"\+ *j", select, maxsplit=1)
    if not rest:
        return paired(names, listed(real))
    reals, imaginaries = listed(real), listed(rest[0])
    if len(reals) != len(imaginaries) or set(reals) & set(imaginaries):
        raise InputError(
            f"{found}. In trace-select = {select}, give each part a partner of its own."
        )
    return reals, imaginaries


def paired(names: Sequence[str], chosen: list[int]) -> Parts:
    """Split `chosen` in two if all their names come in pairs, such as `H_real` and `H_imag`."""

    def with_word(pattern: str) -> dict[int, str]:
        said = {i: words(names[i]) for i in chosen}
        return {
            i: re.sub(pattern, "", text) for i, text in said.items() if re.search(pattern, text)
        }

    real, imaginary = with_word(r"\bre(al)?\b"), with_word(r"\bim(ag(inary)?)?\b")
    if sorted([*real, *imaginary]) == sorted(chosen) and [*real.values()] == [*imaginary.values()]:
        return list(real), list(imaginary)
    return chosen, []
