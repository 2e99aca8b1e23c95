"""Metrics from clients and from the user's functions. However odd, they never end a run."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Integral
from typing import Any

log = logging.getLogger("flwr")


@contextmanager
def dispensable(what: str) -> Iterator[None]:
    """Turn an error into a warning, since a model that is paid for matters more than `what`."""
    try:
        yield
    except Exception as error:
        log.warning("%s: %s. Going on without %s.", type(error).__name__, error, what)


def numbers(found: Any) -> dict[str, Any]:
    """Return the numbers and lists of numbers in `found`, as Flower's records and JSON take them.

    `found` may be a mapping, the legacy API's pair of a loss and a mapping, or a single value.

    Examples
    --------
    >>> numbers((0.5, {"right": True, "by class": (1, 0.5), "note": "text"}))
    {'loss': 0.5, 'right': 1, 'by class': [1.0, 0.5]}
    """
    match found:
        case (loss, Mapping() | None as more):
            found = {"loss": loss, **(more or {})}
    plain = {}
    for name, value in found.items() if isinstance(found, Mapping) else [("value", found)]:
        with suppress(Exception):
            plain[str(name)] = _plain(value)
    return plain


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):  # NumPy's and torch's
        value = value.reshape(-1).tolist()
        value = value[0] if len(value) == 1 else value
    if not isinstance(value, list | tuple):
        return _number(value)
    items = [_number(item) for item in value]
    return items if all(type(item) is int for item in items) else [float(item) for item in items]


def _number(value: Any) -> int | float:
    if isinstance(value, str | bytes):
        raise TypeError("text is no number")
    return int(value) if isinstance(value, Integral) and abs(int(value)) < 2**63 else float(value)
