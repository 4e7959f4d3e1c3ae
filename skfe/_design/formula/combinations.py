"""Reads arithmetic on the estimates, such as 'wait / gcost' or 'exp(x1 + x2)'. Nothing in it is run as code."""

import ast
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from skfe._core.arguments import at_most
from skfe._design.formula.restrictions import with_plain_names
from skfe.exceptions import ParameterError

Combination = Callable[[np.ndarray], np.ndarray]  # of the estimates, which lie along the last axis

_MOST_EXPRESSIONS = 100_000
_IN_A_BATCH = 250  # the memory for their covariance grows with the square of this
_FUNCTIONS = {"exp": np.exp, "log": np.log}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


def read_combinations(expressions: Any, names: list[str]) -> tuple[list[tuple[pd.Index, Combination]], list[str]]:
    """The expressions in batches, each as its labels and one function; and the names that they use."""
    given = expressions if pd.api.types.is_list_like(expressions) else [expressions]
    labels = at_most(_MOST_EXPRESSIONS, "expressions", given)
    texts = list(expressions.values()) if isinstance(expressions, Mapping) else labels
    if not texts or not all(isinstance(text, str) for text in texts):
        raise ParameterError(f"expressions must be text such as 'x1 / x2', a list or a mapping, not {expressions!r}.")
    functions, used = zip(*(_read(text, names) for text in texts))
    index = pd.Index(labels, name="term", tupleize_cols=False)
    batches = [slice(first, first + _IN_A_BATCH) for first in range(0, len(texts), _IN_A_BATCH)]
    return [(index[batch], _stacked(functions[batch])) for batch in batches], sorted(set().union(*used))


def _stacked(functions: Sequence[Combination]) -> Combination:
    return lambda values: np.stack([function(values) for function in functions], axis=-1)


def _read(text: str, names: list[str]) -> tuple[Combination, set[str]]:
    plain = with_plain_names(text, names, list(_FUNCTIONS)).replace("^", "**").strip()
    try:
        tree = ast.parse(plain, mode="eval").body
        function = _compile(tree)
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise ParameterError(
            f"Cannot read {text!r}. An expression has names of terms, numbers, + - * / and powers, exp() and log()."
        ) from None
    variables = {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)} - set(_FUNCTIONS)
    if not variables:
        raise ParameterError(f"{text!r} names no term.")
    return function, {names[int(variable.removeprefix("t"))] for variable in variables}


def _compile(node: ast.expr) -> Combination:
    match node:
        case ast.Constant(value=int() | float() as value):
            number = np.array(value, float)
            return lambda values: number
        case ast.Name(id=name):
            position = int(name.removeprefix("t"))
            return lambda values: values[..., position]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _apply(_OPERATORS[type(sign)], operand)
        case ast.BinOp(left=left, op=operation, right=right) if type(operation) in _OPERATORS:
            return _apply(_OPERATORS[type(operation)], left, right)
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _apply(_FUNCTIONS[name], argument)
    raise SyntaxError


def _apply(function: Callable[..., Any], *arguments: ast.expr) -> Combination:
    parts = [_compile(argument) for argument in arguments]
    return lambda values: function(*(part(values) for part in parts))
