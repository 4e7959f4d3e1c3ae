"""Evaluates the terms on the complete rows, and freezes how it did so."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from skfe._formula.coding import Value, lay_out, learn_factor
from skfe._formula.evaluation import Inputs, Numbers, evaluate, run
from skfe._formula.expressions import Expression, Input, Scope, column_name, compile_expression
from skfe._formula.spec import Column, Spec, refuse_infinite
from skfe._formula.terms import MAX_COLUMNS, Term, too_many_columns
from skfe._messages import warn
from skfe.exceptions import DataWarning, FormulaError, SkfeError


@dataclass(frozen=True)
class Terms:
    """The compiled terms of a formula."""

    regressors: list[Term]
    offsets: list[Term]
    expressions: dict[tuple[str, str], Expression]  # by each factor's name and source
    scope: Scope

    @property
    def inputs(self) -> list[Input]:
        return list(dict.fromkeys(key for expression in self.expressions.values() for key in expression.inputs))

    @property
    def as_numbers(self) -> set[str]:
        return {column for expression in self.expressions.values() for column in expression.as_numbers}


def compile_terms(terms: Sequence[Term], scope: Scope) -> Terms:
    if len(terms) > MAX_COLUMNS + 1:
        raise too_many_columns("it has too many terms")
    expressions = {factor: compile_expression(factor[1], scope) for term in terms for factor in term.factors}
    for (name, _), expression in expressions.items():
        if scope.outcome and any(key.column == column_name(scope.outcome) and key.lag < 1 for key in expression.inputs):
            raise FormulaError(f"The term {name!r} uses the outcome of its own period or a later one. Only lag() may.")
    offsets = [term for term in terms if any(expressions[factor].is_offset for factor in term.factors)]
    if any(len(term.factors) > 1 for term in offsets):
        raise FormulaError("offset() cannot be part of an interaction. Put the product inside it: offset(a * b).")
    return Terms([term for term in terms if term not in offsets], offsets, expressions, scope)


def learn_under_shifts(terms: Terms, read: Any) -> dict[str, Any]:
    """Let the transforms inside lag() learn from all rows, so that lag(scale(x)) is the lag of the scaled column."""
    state: dict[str, Any] = {}

    def learn(expression: Expression) -> None:
        for inner in expression.under_shifts:
            learn(inner)
            if "_call(" in inner.code and inner.inputs:
                inputs = {key: read(key) for key in inner.inputs}
                known = ~np.logical_or.reduce([pd.isna(values) for values in inputs.values()])
                run(inner, {key: values[known] for key, values in inputs.items()}, state, terms.scope.context, True)

    for expression in terms.expressions.values():
        learn(expression)
    return state


def evaluate_terms(terms: Terms, inputs: Inputs, state: dict[str, Any]) -> tuple[list[Value], dict[str, np.ndarray]]:
    """Each factor's value, and the rows on which a factor is undefined, such as the log of a negative number."""
    values, undefined = [], {}
    for (name, _), expression in terms.expressions.items():
        value = evaluate(expression, inputs, state, terms.scope.context, learn=True)
        values.append(value)
        if not expression.is_column:
            parts = list(value.fields.values()) if isinstance(value, Numbers) else [value.data]
            if (missing := np.logical_or.reduce([pd.isna(part) for part in parts])).any():
                undefined[name] = missing
    return values, undefined


def freeze(
    terms: Terms, inputs: Inputs, values: list[Value], state: dict[str, Any], n_rows: int, has_effects: bool
) -> tuple[Spec, tuple[np.ndarray, ...]]:
    """The spec, and its columns on these rows."""
    factors = [learn_factor(name, source, value) for (name, source), value in zip(terms.expressions, values)]
    columns = lay_out(terms.regressors, factors, values, absorbed=has_effects)
    n_regressors = len(columns)
    for term in terms.offsets:
        f = list(terms.expressions).index(term.factors[0])
        if not (isinstance(value := values[f], Numbers) and len(value.fields) == 1):
            raise FormulaError(f"The offset {factors[f].name!r} must be one column of numbers.")
        columns.append(Column(factors[f].name, ((f, 0),), term.scale))
    is_numeric = {key.column: column.dtype.kind == "f" for key, column in inputs.items()}
    context = {name: terms.scope.context[name] for e in terms.expressions.values() for name in e.names}
    spec = Spec(tuple(factors), tuple(columns), n_regressors, is_numeric, terms.scope.outcome, state, context)

    coded = {f: spec.coded(f, value) for f, value in enumerate(values)}
    for f, expression in enumerate(spec.expressions):
        for field in coded[f] if isinstance(coded[f], list) else []:
            refuse_infinite(factors[f].name, field)
        if "_call(" in expression.code and not _works_row_by_row(spec, f, inputs, coded[f]):
            message = f"The term {factors[f].name!r} depends on other rows than its own, so predictions and partial "
            warn(message + "effects cannot rebuild it. Compute it as a column first.", DataWarning)
    with np.errstate(over="ignore"):
        built = tuple(np.broadcast_to(column.build(coded), n_rows) for column in columns)
    for column, product in zip(columns, built):
        if len(column.parts) > 1:
            refuse_infinite(column.name, product)
    return spec, built


def _works_row_by_row(spec: Spec, f: int, inputs: Inputs, value: Any) -> bool:
    n_rows = len(value[0] if isinstance(value, list) else value)
    rows = np.array([2, 1, 3]) * (n_rows - 1) // 4
    try:
        again = spec.factor_value(f, {key: inputs[key][rows] for key in spec.expressions[f].inputs})
    except SkfeError:
        return False
    return bool(np.allclose(again, [field[rows] for field in value] if isinstance(value, list) else value[rows]))
