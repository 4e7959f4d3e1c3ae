"""Compiles the Python source of a factor into a function of columns, each at a fixed distance in time.

`lag`, `lead` and `diff` are never called. They are pushed down to the columns, so that ``lag(log(x))`` becomes the log
of the input (x, 1). The design fills each input by unit and period, and everything above it works row by row.
"""

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from skfe._data.frames import unknown_column
from skfe._formula.functions import NAMESPACE
from skfe._formula.terms import QUOTED
from skfe.exceptions import FormulaError

_SHIFTS = ("lag", "lead", "diff")
_MAX_SHIFT = 100_000
_LOGICAL = {ast.BitAnd: "_and", ast.BitOr: "_or"}


class Input(NamedTuple):
    """A column, `lag` periods earlier."""

    column: str
    lag: int

    @property
    def name(self) -> str:
        if not self.lag:
            return self.column
        periods = "" if abs(self.lag) == 1 else f", {abs(self.lag)}"
        return f"{'lag' if self.lag > 0 else 'lead'}({self.column}{periods})"


@dataclass(frozen=True)
class Expression:
    """Python `code` over the names _0, _1, …, which stand for the `inputs`."""

    source: str
    code: str
    inputs: tuple[Input, ...]
    as_numbers: frozenset[str]  # the columns that are used other than as labels
    under_shifts: tuple["Expression", ...]  # what stands inside lag(), where a transform learns from all rows
    names: frozenset[str]  # the names taken from the context
    is_offset: bool = False

    @property
    def is_column(self) -> bool:
        return self.code == "_0"

    @property
    def codes_a_column(self) -> bool:
        """Whether this is a column, or C() of one."""
        return self.is_column or bool(re.match(r"_categorical\(_0[,)]", self.code))


@dataclass(frozen=True)
class Scope:
    """What names mean. `outcome` is the outcome's source: wherever that recurs, it is the coded outcome."""

    columns: Collection[str]
    context: Mapping[str, Any]
    outcome: str | None = None


def column_name(source: str) -> str:
    """A source without the backticks of a bare column."""
    return source[1:-1] if re.fullmatch("`[^`]*`", source) else source


def compile_expression(source: str, scope: Scope) -> Expression:
    if source == scope.outcome or column_name(source) != source:
        name = column_name(source)
        if name not in scope.columns and source != scope.outcome:
            raise unknown_column(name, scope.columns)
        return Expression(source, "_0", (Input(name, 0),), frozenset([name]), (), frozenset())
    try:
        tree = _parse(source)
        is_offset = _calls(tree, "offset") and len(tree.args) == 1
        return _Compiler(source, scope).compile(tree.args[0] if is_offset else tree, is_offset)
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise FormulaError(f"Cannot read the term {source[:200]!r}: {error}") from None


def _parse(source: str) -> Any:
    """The syntax tree, in which a name in backticks is Q("name")."""
    return ast.parse(
        re.sub(QUOTED, lambda m: f"Q({m[0][1:-1]!r})" if m[0][0] == "`" else m[0], source), mode="eval"
    ).body


def _calls(node: Any, *names: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names


def _call(helper: str, *args: ast.expr, keywords: list[ast.keyword] | None = None) -> ast.Call:
    return ast.Call(ast.Name(helper), list(args), keywords or [])


class _Compiler:
    def __init__(self, source: str, scope: Scope) -> None:
        self.source, self.scope = source, scope
        self.inputs: dict[Input, int] = {}
        self.as_numbers: set[str] = set()
        self.names: set[str] = set()
        self.under_shifts: list[Expression] = []
        self.outcome = column_name(scope.outcome) if scope.outcome else None
        self.outcome_spellings = set()
        if scope.outcome and self.outcome == scope.outcome:
            tree = _parse(scope.outcome)
            self.outcome_spellings = {ast.dump(tree), *map(ast.dump, tree.args if _calls(tree, "I") else [])}

    def compile(self, tree: ast.expr, is_offset: bool = False) -> Expression:
        code = ast.unparse(self.rewrite(tree, 0))
        numbers, names = frozenset(self.as_numbers), frozenset(self.names)
        return Expression(self.source, code, tuple(self.inputs), numbers, tuple(self.under_shifts), names, is_offset)

    def rewrite(self, node: Any, lag: int, as_label: bool = False) -> Any:
        """A copy of the tree in which columns are inputs `lag` periods back, and calls go through helpers."""
        if isinstance(node, list):
            return [self.rewrite(item, lag, as_label) for item in node]
        if not isinstance(node, ast.AST):
            return node
        if (column := self.column(node)) is not None:
            self.as_numbers.update([] if as_label else [column])
            return ast.Name(f"_{self.inputs.setdefault(Input(column, lag), len(self.inputs))}")
        if isinstance(node, ast.Name):
            return self.name(node)
        if isinstance(node, ast.Call):
            return self.call(node, lag, as_label)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            power = f"{ast.unparse(node.left)}**{ast.unparse(node.right)}"
            raise FormulaError(f"In {self.source!r}, '^' is Python's exclusive or, not a power. Write I({power}).")
        if isinstance(node, ast.BinOp) and type(node.op) in _LOGICAL:
            return _call(_LOGICAL[type(node.op)], *self.rewrite([node.left, node.right], lag))
        if isinstance(node, ast.BinOp):
            left, right = (_call("_number", side) for side in self.rewrite([node.left, node.right], lag))
            return ast.BinOp(left, node.op, right)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            return _call("_not", self.rewrite(node.operand, lag))
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            numeric = any(isinstance(side, ast.Constant) and not isinstance(side.value, str) for side in sides)
            left, *others = (_call("_comparable", side) for side in self.rewrite(sides, lag, not numeric))
            return ast.Compare(left, node.ops, list(others))
        as_label = isinstance(node, ast.Attribute)
        return type(node)(**{field: self.rewrite(value, lag, as_label) for field, value in ast.iter_fields(node)})

    def column(self, node: Any) -> str | None:
        """The column that this node names, if it names one."""
        if self.outcome_spellings and ast.dump(node) in self.outcome_spellings:
            return self.outcome
        if _calls(node, "Q") and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            name = str(node.args[0].value)
            if name not in self.scope.columns and name != self.outcome:
                raise unknown_column(name, self.scope.columns)
            return name
        dotted = ast.unparse(node) if isinstance(node, ast.Name | ast.Attribute) else None
        return dotted if dotted is not None and (dotted in self.scope.columns or dotted == self.outcome) else None

    def name(self, node: ast.Name, called: bool = False) -> ast.Name:
        if node.id in self.scope.context:
            self.names.add(node.id)
        elif node.id == "offset" and called:
            raise FormulaError(f"In {self.source!r}, offset() must stand alone around one expression: '+ offset(x)'.")
        elif node.id not in NAMESPACE:
            if called:
                raise FormulaError(
                    f"The term {self.source!r} calls {node.id!r}, which is unknown. Pass it in context=."
                )
            raise unknown_column(node.id, self.scope.columns)
        return ast.Name(node.id)

    def call(self, node: ast.Call, lag: int, as_label: bool) -> ast.expr:
        if _calls(node, *_SHIFTS):
            return self.shift(node, lag, as_label)
        keywords, function = self.rewrite(node.keywords, lag), node.func
        if _calls(node, "C"):
            return _call("_categorical", *self.rewrite(node.args, lag, as_label=True), keywords=keywords)
        if isinstance(function, ast.Attribute) and function.attr in ("shift", *_SHIFTS):
            raise FormulaError(
                f"In {self.source!r}, .{function.attr}() would cross units. Use lag(), lead() or diff()."
            )
        callee = self.name(function, called=True) if isinstance(function, ast.Name) else self.rewrite(function, lag)
        key = ast.Constant(ast.unparse(node))
        return _call("_call", key, callee, *self.rewrite(node.args, lag), keywords=keywords)

    def shift(self, node: Any, lag: int, as_label: bool) -> ast.expr:
        kind, given = (
            node.func.id,
            [*node.args[1:], *(keyword.value for keyword in node.keywords if keyword.arg == "k")],
        )
        periods = self.constant(given[0]) if given else 1
        well_formed = node.args and len(given) == len(node.args) + len(node.keywords) - 1 <= 1
        if not (well_formed and type(periods) is int and abs(periods) < _MAX_SHIFT):
            raise FormulaError(f"In {self.source!r}, write {kind}(x) or {kind}(x, k) with a whole number of periods k.")
        inner = node.args[0]
        if isinstance(inner, ast.Call | ast.BinOp) and not _calls(inner, "Q", *_SHIFTS):
            self.under_shifts.append(_Compiler(self.source, self.scope).compile(inner))
        if kind == "diff":
            return ast.BinOp(self.rewrite(inner, lag), ast.Sub(), self.rewrite(inner, lag + periods))
        return self.rewrite(inner, lag + periods if kind == "lag" else lag - periods, as_label)

    def constant(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return self.scope.context.get(self.name(node).id)
        try:
            return ast.literal_eval(node)
        except (TypeError, ValueError):
            return None
