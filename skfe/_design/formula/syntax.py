"""Reads the Python source of a factor as a syntax tree, and answers questions about that tree."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from skfe._design.formula.expressions import column_name, is_bare_column
from skfe._design.formula.formulaic_bridge import PARSING

QUOTED = r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_COMPREHENSIONS = ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp


def parse_source(source: str) -> Any:
    """The syntax tree, in which a name in backticks is Q("name")."""

    def as_python(quoted: re.Match[str]) -> str:
        return f"Q({column_name(quoted[0])!r})" if is_bare_column(quoted[0]) else quoted[0]

    with PARSING:
        return ast.parse(re.sub(QUOTED, as_python, source), mode="eval").body


def is_call(node: Any, *names: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names


def helper(name: str, *args: ast.expr, keywords: list[ast.keyword] | None = None) -> ast.Call:
    return ast.Call(ast.Name(name), list(args), keywords or [])


def called_name(node: ast.Call) -> str | None:
    """The name of the function or the method."""
    if isinstance(node.func, ast.Attribute):
        return node.func.attr
    return node.func.id if isinstance(node.func, ast.Name) else None


def bound_names(node: ast.AST) -> set[str]:
    """The names that a lambda or a comprehension gives a meaning of its own."""
    if isinstance(node, ast.Lambda):
        return {part.arg for part in ast.walk(node.args) if isinstance(part, ast.arg)}
    if isinstance(node, _COMPREHENSIONS):
        return {name for loop in node.generators for name in names_in(loop.target)}
    return set()


def spellings_of(outcome: str | None) -> set[str]:
    """The trees by which an outcome that is an expression may recur: as it stands, or without its I()."""
    if outcome is None or is_bare_column(outcome):
        return set()
    tree = parse_source(outcome)
    inside = tree.args if is_call(tree, "I") else []
    return {ast.dump(node) for node in [tree, *inside]}


def try_parsing(source: str) -> Any:
    """The syntax tree, or None if this is not Python."""
    try:
        return parse_source(source)
    except (SyntaxError, RecursionError, MemoryError):
        return None


def source_of(node: ast.expr) -> str:
    """The inverse of `parse_source`."""

    def in_backticks(found: re.Match[str]) -> str:
        return f"`{parse_source(found[1]).value}`" if found[1] else found[0]

    return re.sub(rf"(?<![\w.])Q\(({QUOTED})\)|{QUOTED}", in_backticks, ast.unparse(node))


def names_in(tree: ast.AST) -> set[str]:
    return {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}


def is_condition(node: Any) -> bool:
    """Whether this is a comparison, or several joined by & and |."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr):
        return is_condition(node.left) or is_condition(node.right)
    return isinstance(node, ast.Compare)


def constant(node: Any, context: Mapping[str, Any]) -> Any:
    """The value of a literal, of a name in the context, or of a list, c() or range() of those. Otherwise None."""
    if isinstance(node, ast.Name):
        value = context.get(node.id)
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(node, ast.List | ast.Tuple):
        return [constant(item, context) for item in node.elts]
    try:
        if is_call(node, "c", "range"):
            values = [constant(item, context) for item in node.args]
            return range(*values) if is_call(node, "range") else values
        return ast.literal_eval(node)
    except (TypeError, ValueError):
        return None
