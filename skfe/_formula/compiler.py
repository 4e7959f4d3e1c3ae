"""Compiles the Python source of a factor, by rewriting its syntax tree.

`lag`, `lead` and `diff` are never called. They are pushed down to the columns, so that ``lag(log(x))`` becomes the log
of the input (x, 1). The design fills each input by unit and period, and everything above it works row by row. Calls and
operators go through the helpers of `functions.py`.
"""

import ast
from typing import Any

from skfe._data.frames import unknown_column
from skfe._formula.expressions import Expression, Input, Scope, column_name, is_bare_column
from skfe._formula.functions import NAMESPACE
from skfe._formula.syntax import bound_names, called_name, helper, is_call, parse_source, spellings_of
from skfe.exceptions import FormulaError

_SHIFTS = ("lag", "lead", "diff")
_MAX_SHIFT = 100_000
_TESTS_FOR_MISSING = ("isna", "isnull", "notna", "notnull", "isnan", "isfinite")
_FILLS_MISSING = ("fillna", "combine_first", "nan_to_num", "fmax", "fmin")


def compile_expression(source: str, scope: Scope) -> Expression:
    if source == scope.outcome or is_bare_column(source):
        name = column_name(source)
        if name not in scope.columns and source != scope.outcome:
            raise unknown_column(name, scope.columns)
        return Expression(source, "_0", (Input(name, 0),), as_numbers=frozenset([name]), is_column=True)
    try:
        tree = parse_source(source)
        if is_call(tree, "offset") and len(tree.args) == 1:
            return _Compiler(source, scope).compile(tree.args[0], is_offset=True)
        return _Compiler(source, scope).compile(tree)
    except (SyntaxError, RecursionError, MemoryError) as error:
        raise FormulaError(f"Cannot read the term {source[:200]!r}: {error}") from None


def _is_first_input(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id == "_0"


class _Compiler:
    """Rewrites one tree, and collects what it uses on the way."""

    def __init__(self, source: str, scope: Scope) -> None:
        self.source = source
        self.scope = scope
        self.outcome = column_name(scope.outcome) if scope.outcome else None
        self.outcome_spellings = spellings_of(scope.outcome)
        self.inputs: list[Input] = []
        self.as_numbers: set[str] = set()
        self.filled: set[Input] = set()
        self.needed_rows: set[int] = set()
        self.local_names: set[str] = set()
        self.context_names: set[str] = set()
        self.under_shifts: list[Expression] = []

    def compile(self, tree: ast.expr, is_offset: bool = False) -> Expression:
        tree = self.rewrite(tree, lag=0)
        coded = tree.args[:1] if isinstance(tree, ast.Call) and is_call(tree, "_categorical") else []
        return Expression(
            source=self.source,
            code=ast.unparse(tree),
            inputs=tuple(self.inputs),
            as_numbers=frozenset(self.as_numbers),
            under_shifts=tuple(self.under_shifts),
            filled=frozenset(self.filled),
            needed_rows=frozenset(self.needed_rows),
            context_names=frozenset(self.context_names),
            is_column=_is_first_input(tree),
            is_coded_column=any(_is_first_input(node) for node in coded),
            has_calls=any(is_call(node, "_call") for node in ast.walk(tree)),
            is_offset=is_offset,
        )

    def rewrite(self, node: Any, lag: int, as_label: bool = False) -> Any:
        """A copy of the tree in which columns are inputs `lag` periods back."""
        if isinstance(node, list):
            return [self.rewrite(item, lag, as_label) for item in node]
        if not isinstance(node, ast.AST):
            return node
        if isinstance(node, ast.Name) and node.id in self.local_names:
            return node
        column = self.column_named_by(node)
        if column is not None:
            return self.input(Input(column, lag), as_label)
        if isinstance(node, ast.Name):
            return self.name(node)
        if isinstance(node, ast.Call):
            return self.call(node, lag, as_label)
        if isinstance(node, ast.BinOp):
            return self.operation(node, lag)
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
            return helper("_not", self.rewrite(node.operand, lag))
        if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
            return ast.UnaryOp(node.op, helper("_number", self.rewrite(node.operand, lag)))
        if isinstance(node, ast.Compare):
            return self.comparison(node, lag)
        as_label = isinstance(node, ast.Attribute)  # as in g.str.upper()
        outer_names = self.local_names
        self.local_names = outer_names | bound_names(node)
        fields = {field: self.rewrite(value, lag, as_label) for field, value in ast.iter_fields(node)}
        self.local_names = outer_names
        return type(node)(**fields)

    def column_named_by(self, node: Any) -> str | None:
        if self.outcome_spellings and ast.dump(node) in self.outcome_spellings:
            return self.outcome
        if is_call(node, "Q") and len(node.args) == 1 and isinstance(node.args[0], ast.Constant):
            name = str(node.args[0].value)
            if not self.is_column(name):
                raise unknown_column(name, self.scope.columns)
            return name
        if isinstance(node, ast.Name | ast.Attribute) and self.is_column(ast.unparse(node)):  # it may hold dots
            return ast.unparse(node)
        return None

    def is_column(self, name: str) -> bool:
        return name in self.scope.columns or name == self.outcome

    def input(self, key: Input, as_label: bool) -> ast.Name:
        if key not in self.inputs:
            self.inputs.append(key)
        if not as_label:
            self.as_numbers.add(key.column)
        return ast.Name(f"_{self.inputs.index(key)}")

    def name(self, node: ast.Name, is_called: bool = False) -> ast.Name:
        if node.id in self.scope.context:
            self.context_names.add(node.id)
        elif node.id == "offset" and is_called:
            raise FormulaError(f"In {self.source!r}, offset() must stand alone around one expression: '+ offset(x)'.")
        elif node.id not in NAMESPACE and is_called:
            raise FormulaError(f"The term {self.source!r} calls {node.id!r}, which is unknown. Pass it in context=.")
        elif node.id not in NAMESPACE:
            raise unknown_column(node.id, self.scope.columns)
        return ast.Name(node.id)

    def operation(self, node: ast.BinOp, lag: int) -> ast.expr:
        if isinstance(node.op, ast.BitXor):
            power = f"{ast.unparse(node.left)}**{ast.unparse(node.right)}"
            raise FormulaError(f"In {self.source!r}, '^' is Python's exclusive or, not a power. Write I({power}).")
        left, right = self.rewrite([node.left, node.right], lag)
        if isinstance(node.op, ast.BitAnd):
            return helper("_and", left, right)
        if isinstance(node.op, ast.BitOr):
            return helper("_or", left, right)
        return ast.BinOp(helper("_number", left), node.op, helper("_number", right))

    def comparison(self, node: ast.Compare, lag: int) -> ast.expr:
        sides = [node.left, *node.comparators]
        with_a_number = any(isinstance(side, ast.Constant) and not isinstance(side.value, str) for side in sides)
        left, *others = (helper("_comparable", side) for side in self.rewrite(sides, lag, as_label=not with_a_number))
        return ast.Compare(left, node.ops, list(others))

    def call(self, node: ast.Call, lag: int, as_label: bool) -> ast.expr:
        if is_call(node, *_SHIFTS):
            return self.shift(node, lag, as_label)
        keywords = self.rewrite(node.keywords, lag)
        if is_call(node, "C"):
            return helper("_categorical", *self.rewrite(node.args, lag, as_label=True), keywords=keywords)
        if isinstance(node.func, ast.Attribute) and node.func.attr in ("shift", *_SHIFTS):
            method = node.func.attr
            raise FormulaError(f"In {self.source!r}, .{method}() would cross units. Use lag(), lead() or diff().")
        if isinstance(node.func, ast.Name) and node.func.id not in self.local_names:
            function = self.name(node.func, is_called=True)
        else:
            function = self.rewrite(node.func, lag)
        args = self.rewrite(node.args, lag)
        if called_name(node) in _TESTS_FOR_MISSING + _FILLS_MISSING:
            self.mark_as_filled([function, *args, *keywords], lag)
        if any(isinstance(part, ast.Name) and part.id in self.local_names for part in ast.walk(node)):
            return ast.Call(function, args, keywords)  # it runs once for each value, so nothing of it may be frozen
        return helper("_call", ast.Constant(ast.unparse(node)), function, *args, keywords=keywords)

    def mark_as_filled(self, trees: list[ast.AST], lag: int) -> None:
        """In lag(x.fillna(0)) a missing x is filled, but a missing row is not."""
        names = {part.id for tree in trees for part in ast.walk(tree) if isinstance(part, ast.Name)}
        self.filled.update(key for i, key in enumerate(self.inputs) if f"_{i}" in names)
        if lag != 0:
            self.needed_rows.add(lag)

    def shift(self, node: Any, lag: int, as_label: bool) -> ast.expr:
        periods = self.periods_of(node)
        inner = node.args[0]
        if isinstance(inner, ast.Call | ast.BinOp) and not is_call(inner, "Q", *_SHIFTS):
            self.under_shifts.append(_Compiler(self.source, self.scope).compile(inner))
        if node.func.id == "diff":
            return ast.BinOp(
                helper("_number", self.rewrite(inner, lag)),
                ast.Sub(),
                helper("_number", self.rewrite(inner, lag + periods)),
            )
        if node.func.id == "lead":
            periods = -periods
        return self.rewrite(inner, lag + periods, as_label)

    def periods_of(self, shift: Any) -> int:
        """The k of lag(x, k)."""
        given = [*shift.args[1:], *(keyword.value for keyword in shift.keywords)]
        periods = self.constant(given[0]) if given else 1
        is_well_formed = shift.args and len(given) <= 1 and all(keyword.arg == "k" for keyword in shift.keywords)
        if not (is_well_formed and type(periods) is int and abs(periods) < _MAX_SHIFT):
            name = shift.func.id
            raise FormulaError(f"In {self.source!r}, write {name}(x) or {name}(x, k) with a whole number of periods k.")
        return periods

    def constant(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return self.scope.context.get(self.name(node).id)
        try:
            return ast.literal_eval(node)
        except (TypeError, ValueError):
            return None
