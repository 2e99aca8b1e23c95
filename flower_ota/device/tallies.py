"""Find the counters and logs in a data set's code: names that it adds to, and never reads.

No sample can reach another through these, so they need not be put back after each one.
"""

import ast
import inspect
import textwrap
from collections.abc import Iterable
from functools import lru_cache
from types import CodeType

from flower_ota.device.clipping import reach


def tallies_in(codes: Iterable[CodeType]) -> set[str]:
    """Return the names used only as in `name += 1`, `name[key] += 1` or `name.append(value)`."""
    tallied, read = set[str](), set[str]()
    for code in codes:
        added_to, others = _uses(code)
        tallied |= added_to
        read |= others
    return tallied - read


@lru_cache(1024)
def _uses(code: CodeType) -> tuple[frozenset[str], frozenset[str]]:
    try:
        nodes = list(ast.walk(ast.parse(textwrap.dedent(inspect.getsource(code)))))
    except (OSError, SyntaxError, TypeError):
        return frozenset(), reach.names_in(code)[1] | set(code.co_freevars)
    targets = {_added_to(node) for node in nodes}
    named = [(node in targets, _name(node)) for node in nodes]
    return (
        frozenset(name for tallied, name in named if name and tallied),
        frozenset(name for tallied, name in named if name and not tallied),
    )


def _added_to(node: ast.AST) -> ast.AST | None:
    match node:
        case ast.AugAssign(target, ast.Add(), ast.Constant()):
            return target.value if isinstance(target, ast.Subscript) else target
        case ast.Expr(ast.Call(ast.Attribute(target, "append" | "add"))):
            return target
    return None


def _name(node: ast.AST) -> str | None:
    match node:
        case ast.Name(name) | ast.Attribute(_, name) | ast.Constant(str(name)):
            return name
    return None
