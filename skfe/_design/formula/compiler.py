"""Compiles the Python source of a factor, by rewriting its syntax tree.

`lag`, `lead` and `diff` are never called. They are pushed down to the columns, so that ``lag(log(x))`` becomes the log
of the input (x, 1). The design fills each input by unit and period, and everything above it works row by row. Calls and
operators go through the helpers of `functions.py`.
"""

import ast
from dataclasses import replace
from typing import Any

from skfe._design.data.frames import unknown_column
from skfe._design.formula.expressions import Expression, Input, Scope, column_name, is_bare_column
from skfe._design.formula.functions import NAMESPACE
from skfe._design.formula.spellings import (
    SHIFTS,
    meaning_of,
    offset_in,
    periods_of,
    read_indicators,
    refuse_foreign_term,
    refuse_loose_logic,
    unknown_function,
    unknown_name,
)
from skfe._design.formula.syntax import bound_names, called_name, helper, is_call, names_in, parse_source, spellings_of
from skfe.exceptions import FormulaError

_R_CONSTANTS = {"TRUE": True, "FALSE": False, "NA": float("nan")}
_COMPARISONS = {ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne"}
_TESTS_FOR_MISSING = ("isna", "isnull", "notna", "notnull", "isnan", "isfinite")
_FILLS_MISSING = ("fillna", "combine_first", "nan_to_num", "fmax", "fmin")


def compile_expression(source: str, scope: Scope) -> Expression:
    if source == scope.outcome or is_bare_column(source):
        name = column_name(source)
        if name not in scope.columns and source != scope.outcome:
            raise unknown_name(name, scope.columns)
        return Expression(source, "_0", (Input(name, 0),), as_numbers=frozenset([name]), is_column=True)
    try:
        tree = parse_source(source)
        refuse_foreign_term(tree, source, scope)
        if meaning_of(tree, scope) == "i":
            variable = read_indicators(tree, source, scope).variable
            return replace(_Compiler(source, scope).compile(tree, is_indicators=True), indicates=variable)
        if offset := offset_in(tree, scope):
            return _Compiler(source, scope).compile(offset, is_offset=True)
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
        self.outcome = scope.outcome_column
        self.outcome_spellings = spellings_of(scope.outcome)
        self.inputs: list[Input] = []
        self.as_numbers: set[str] = set()
        self.filled: set[Input] = set()
        self.needed_rows: set[int] = set()
        self.local_names: set[str] = set()
        self.context_names: set[str] = set()
        self.under_shifts: list[Expression] = []

    def compile(self, tree: Any, is_offset: bool = False, is_indicators: bool = False) -> Expression:
        if is_indicators:  # the second variable of i() is a factor of its own
            variable = self.rewrite(tree.args[0], lag=0, as_label=True)
            tree = helper("_indicators", variable, keywords=self.rewrite(tree.keywords, lag=0))
        else:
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
        if isinstance(node, ast.Attribute) and self.is_column(node.attr) and self.is_unknown(node.value):
            raise unknown_name(ast.unparse(node), self.scope.columns)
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

    def is_unknown(self, node: ast.expr) -> bool:
        if not isinstance(node, ast.Name) or self.is_column(node.id):
            return False
        return node.id not in {*self.local_names, *self.scope.context, *NAMESPACE}

    def input(self, key: Input, as_label: bool) -> ast.Name:
        if key not in self.inputs:
            self.inputs.append(key)
        if not as_label:
            self.as_numbers.add(key.column)
        return ast.Name(f"_{self.inputs.index(key)}")

    def name(self, node: ast.Name, is_called: bool = False) -> ast.expr:
        if node.id in self.scope.context:
            self.context_names.add(node.id)
        elif node.id == "offset" and is_called:
            raise FormulaError(f"In {self.source!r}, offset() must stand alone around one expression: '+ offset(x)'.")
        elif node.id not in NAMESPACE and is_called:
            raise unknown_function(node.id, self.source)
        elif node.id in _R_CONSTANTS:
            return ast.Constant(_R_CONSTANTS[node.id])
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
        if len(node.ops) > 1 and not self.local_names:
            refuse_loose_logic(node, self.source)
        sides = [node.left, *node.comparators]
        with_a_number = any(isinstance(side, ast.Constant) and not isinstance(side.value, str) for side in sides)
        left, *others = (helper("_comparable", side) for side in self.rewrite(sides, lag, as_label=not with_a_number))
        if len(others) == 1 and type(node.ops[0]) in _COMPARISONS:
            return helper("_compare", ast.Constant(_COMPARISONS[type(node.ops[0])]), left, others[0])
        return ast.Compare(left, node.ops, list(others))

    def call(self, node: ast.Call, lag: int, as_label: bool) -> ast.expr:
        meaning = None if called_name(node) in self.local_names else meaning_of(node, self.scope)
        if meaning in SHIFTS:
            return self.shift(node, lag, as_label)
        if meaning == "ifelse":
            return self.ifelse(node, lag, as_label)
        if meaning == "c":
            return ast.List(self.rewrite(node.args, lag))
        if meaning == "i":
            raise FormulaError(f"In {self.source!r}, i() must be a term by itself, as in '+ i(year, lag(treated))'.")
        keywords = self.rewrite(node.keywords, lag)
        if meaning == "C":
            return helper("_categorical", *self.rewrite(node.args, lag, as_label=True), keywords=keywords)
        if isinstance(node.func, ast.Attribute) and node.func.attr in ("shift", *SHIFTS):
            method = node.func.attr
            raise FormulaError(f"In {self.source!r}, .{method}() would cross units. Use lag(), lead() or diff().")
        if isinstance(node.func, ast.Name) and node.func.id not in self.local_names:
            function = self.name(node.func, is_called=True)
        else:
            function = self.rewrite(node.func, lag)
        args = self.rewrite(node.args, lag)
        if called_name(node) in _TESTS_FOR_MISSING + _FILLS_MISSING:
            self.mark_as_filled(self.inputs_in(function, *args, *keywords), lag)
        if names_in(node) & self.local_names:
            return ast.Call(function, args, keywords)  # it runs once for each value, so nothing of it may be frozen
        return helper("_call", ast.Constant(ast.unparse(node)), function, *args, keywords=keywords)

    def ifelse(self, node: ast.Call, lag: int, as_label: bool) -> ast.expr:
        """As in R, a row needs the condition and the branch that it takes, but not the other branch."""
        if len(node.args) != 3 or node.keywords:
            raise FormulaError(f"In {self.source!r}, write ifelse(condition, value if true, value if false).")
        refuse_loose_logic(node, self.source)
        condition, in_condition = self.where_known(node.args[0], lag, as_label=False)
        yes, in_yes = self.where_known(node.args[1], lag, as_label)
        no, in_no = self.where_known(node.args[2], lag, as_label)
        optional = {key for key in (in_yes | in_no) - in_condition if key.column != self.outcome}
        if optional:
            self.mark_as_filled(optional, lag)
        return helper("_ifelse", condition, yes, no)

    def where_known(self, node: ast.expr, lag: int, as_label: bool) -> tuple[ast.expr, set[Input]]:
        """A tree whose value is missing where one of the inputs that it needs is, and those inputs."""
        filled_elsewhere = self.filled
        self.filled = set()
        tree = self.rewrite(node, lag, as_label)
        needed = self.inputs_in(tree) - self.filled
        self.filled |= filled_elsewhere
        return helper("_where_known", tree, *(self.input(key, as_label=True) for key in sorted(needed))), needed

    def inputs_in(self, *trees: ast.AST) -> set[Input]:
        names = {name for tree in trees for name in names_in(tree)}
        return {key for i, key in enumerate(self.inputs) if f"_{i}" in names}

    def mark_as_filled(self, keys: set[Input], lag: int) -> None:
        """In lag(x.fillna(0)) a missing x is filled, but a missing row is not."""
        self.filled.update(keys)
        if lag != 0:
            self.needed_rows.add(lag)

    def shift(self, node: Any, lag: int, as_label: bool) -> ast.expr:
        periods = periods_of(node, self.source, self.scope)
        for given in [*node.args[1:], *node.keywords]:
            self.context_names.update(name for name in names_in(given) if name in self.scope.context)
        inner = node.args[0]
        meaning = meaning_of(node, self.scope)
        if isinstance(inner, ast.Call | ast.BinOp) and not is_call(inner, "Q", *SHIFTS):
            self.under_shifts.append(_Compiler(self.source, self.scope).compile(inner))
        if meaning == "diff":
            now, earlier = (helper("_number", self.rewrite(inner, k)) for k in (lag, lag + periods))
            return ast.BinOp(now, ast.Sub(), earlier)
        if meaning == "lead":
            periods = -periods
        return self.rewrite(inner, lag + periods, as_label)
