"""Evaluates the terms on the rows of the fit, and freezes what that taught into a spec."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from skfe._core.codes import any_of
from skfe._core.messages import warn
from skfe._design.data.values import Values, holds_numbers
from skfe._design.formula.coding import FindLevels, lay_out, learn_factor
from skfe._design.formula.compiler import compile_expression
from skfe._design.formula.evaluation import Numbers, Value, evaluate, run
from skfe._design.formula.expressions import Expression, Input, Inputs, Needs, Scope, needs_of
from skfe._design.formula.formulaic_bridge import Term, Written
from skfe._design.formula.functions import AddUp, State
from skfe._design.formula.spec import Arrays, Column, Part, Spec, refuse_infinite
from skfe._design.formula.spellings import Indicators, expand_shifts, offset_in, read_indicators
from skfe._design.formula.syntax import names_in, parse_source, try_parsing
from skfe.exceptions import DataWarning, FormulaError, SkfeError


@dataclass(frozen=True)
class CompiledTerms:
    """A formula's terms, with the compiled expression of each factor."""

    regressors: list[Term]
    offsets: list[Term]
    expressions: dict[Written, Expression]
    scope: Scope
    indicators: dict[Written, Indicators]  # what each i() says

    @property
    def inputs(self) -> list[Input]:
        return list(dict.fromkeys(key for expression in self.expressions.values() for key in expression.inputs))

    @property
    def needs(self) -> Needs:
        return needs_of(self.expressions.values(), self.scope)

    @property
    def as_numbers(self) -> set[str]:
        return {column for expression in self.expressions.values() for column in expression.as_numbers}


@dataclass(frozen=True)
class Evaluation:
    """The factors on some rows, and what they learnt there."""

    inputs: Inputs
    values: list[Value]
    state: State
    undefined: dict[str, np.ndarray]  # factor → the rows where it is NaN, as the log of a negative number is


def compile_terms(terms: Sequence[Term], scope: Scope) -> CompiledTerms:
    terms = expand_shifts([term for term in terms if term.scale >= 0 or _has_offset(term, scope)], scope)
    expressions = {factor: compile_expression(factor.source, scope) for term in terms for factor in term.factors}
    indicators = {
        factor: read_indicators(parse_source(factor.source), factor.source, scope)
        for factor, expression in expressions.items()
        if expression.indicates
    }
    for second in (call.second for call in indicators.values() if call.second):
        expressions[second] = compile_expression(second.source, scope)
        if expressions[second].is_offset or expressions[second].indicates:
            raise FormulaError(f"{second.name!r} cannot stand inside i(). Write a column or an expression there.")
    if any(len(term.factors) > 1 and indicators.keys() & term.factors for term in terms):
        raise FormulaError(
            "i() cannot be part of an interaction. Put the other variable inside it, as in i(year, treated, ref=1983) "
            "or i(year, treated * female, ref=1983), or use C()."
        )
    for factor, expression in expressions.items():
        if any(key.column == scope.outcome_column and key.lag < 1 for key in expression.inputs):
            raise FormulaError(
                f"The term {factor.name!r} uses the outcome of its own period or a later one. Only lag() may."
            )
        if any(key.column == scope.outcome_column for key in expression.filled):
            message = f"The term {factor.name!r} cannot fill in a lagged outcome: rows that lack one are dropped."
            warn(f"{message} To keep them, fill the lag as a column, and set bandwidth=.", DataWarning)
    offsets = [term for term in terms if any(expressions[factor].is_offset for factor in term.factors)]
    if any(len(term.factors) > 1 for term in offsets):
        raise FormulaError("offset() cannot be part of an interaction. Put the product inside it: offset(a * b).")
    return CompiledTerms([term for term in terms if term not in offsets], offsets, expressions, scope, indicators)


def _has_offset(term: Term, scope: Scope) -> bool:
    """Not if exposure() is the caller's own function, which a minus removes like any regressor."""
    return any(offset_in(try_parsing(factor.source), scope) is not None for factor in term.factors)


def learn_under_shifts(terms: CompiledTerms, read: Callable[[Input], Values], add_up: AddUp | None) -> State:
    """Let the transforms inside lag() learn from all rows, so that lag(scale(x)) is the lag of the scaled column."""
    state: State = {}

    def learn(expression: Expression) -> None:
        for inner in expression.under_shifts:
            learn(inner)
            if inner.has_calls and inner.inputs:
                columns = [read(key) for key in inner.inputs]
                known = ~any_of([pd.isna(read(key)) for key in inner.required], len(columns[0]))
                inputs = {key: column[known] for key, column in zip(inner.inputs, columns)}
                run(inner, inputs, state, terms.scope.context, learn=True, add_up=add_up)

    for expression in terms.expressions.values():
        learn(expression)
    return state


def evaluate_terms(terms: CompiledTerms, inputs: Inputs, state: State, add_up: AddUp | None) -> Evaluation:
    values = []
    undefined = {}
    for factor, expression in terms.expressions.items():
        value = evaluate(expression, inputs, state, terms.scope.context, learn=True, add_up=add_up)
        values.append(value)
        if not expression.is_column:
            columns = list(value.fields.values()) if isinstance(value, Numbers) else [value.data]
            undefined[factor.name] = any_of([pd.isna(column) for column in columns], len(columns[0]))
    return Evaluation(inputs, values, state, undefined)


class Frozen(NamedTuple):
    spec: Spec
    columns: list[np.ndarray]  # on the rows of the fit
    using_other_rows: list[str]  # the factors that cannot be rebuilt row by row


def freeze(
    terms: CompiledTerms, evaluation: Evaluation, n_rows: int, find_levels: FindLevels, *, has_effects: bool
) -> Frozen:
    factors = [
        learn_factor(written, value, find_levels) for written, value in zip(terms.expressions, evaluation.values)
    ]
    regressors = lay_out(terms.regressors, factors, evaluation.values, terms.indicators, has_effects=has_effects)
    offsets = [_offset_column(term, terms, evaluation) for term in terms.offsets]
    context_names = [name for expression in terms.expressions.values() for name in expression.context_names]
    if left_side := try_parsing(terms.scope.outcome or ""):
        context_names += sorted((names_in(left_side) & terms.scope.context.keys()) - set(terms.scope.columns))
    scope = Scope(
        columns=tuple(dict.fromkeys(key.column for key in terms.inputs)),
        context={name: copy_of_data(terms.scope.context[name]) for name in context_names},
        outcome=terms.scope.outcome,
    )
    spec = Spec(tuple(factors), (*regressors, *offsets), len(regressors), scope, copy_of_data(evaluation.state))

    arrays = {f: factor.arrays_of(evaluation.values[f]) for f, factor in enumerate(factors)}
    using_other_rows = []
    for f, factor in enumerate(factors):
        if factor.levels is None:
            for field in arrays[f]:
                refuse_infinite(factor.name, field)
        is_computed = spec.expressions[f].has_calls or not spec.expressions[f].shows_a_column
        if is_computed and not works_row_by_row(spec, f, evaluation.inputs, arrays[f]):
            using_other_rows.append(factor.name)
    with np.errstate(over="ignore"):
        built = [np.broadcast_to(column.build(arrays), n_rows) for column in spec.columns]
    for column, values in zip(spec.columns, built):
        if len(column.parts) > 1:
            refuse_infinite(column.name, values)
    return Frozen(spec, built, using_other_rows)


def copy_of_data(value: Any) -> Any:
    """Arrays and containers are copied, since the caller may change them later. Functions and modules are not."""
    if type(value) is dict:
        return {key: copy_of_data(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(copy_of_data, value))
    if isinstance(value, pd.Series | pd.DataFrame | pd.Index):
        return value.copy(deep=True)
    return value.copy() if isinstance(value, np.ndarray | pd.api.extensions.ExtensionArray | dict | set) else value


def _offset_column(term: Term, terms: CompiledTerms, evaluation: Evaluation) -> Column:
    (written,) = term.factors
    f = list(terms.expressions).index(written)
    value = evaluation.values[f]
    if not (isinstance(value, Numbers) and len(value.fields) == 1):
        raise FormulaError(f"The offset {written.name!r} must be one column of numbers.")
    return Column(written.name, (Part(f, field=0),), term.scale)


def works_row_by_row(spec: Spec, f: int, inputs: Inputs, arrays: Arrays) -> bool:
    """Whether a few rows by themselves give the values that they have among all rows.

    Three ordinary rows in another order show most dependence. Trimming and winsorising show only in the extremes.
    """
    keys = spec.expressions[f].inputs
    ordinary = np.array([2, 1, 3]) * (len(arrays[0]) - 1) // 4
    numbers = [values for values in [*(inputs[key] for key in keys), arrays[0]] if holds_numbers(values)]
    extremes = [row for values in numbers for row in _extreme_rows(values)]
    for rows in (ordinary, np.append(ordinary, extremes).astype(np.intp)):
        try:
            again = spec.factor_arrays(f, {key: inputs[key][rows] for key in keys})
        except SkfeError:
            return False
        for by_themselves, among_all in zip(again, arrays):
            if not np.allclose(by_themselves, among_all[rows], rtol=1e-7, atol=1e-10 * abs(among_all[rows]).max()):
                return False
    return True


def _extreme_rows(values: np.ndarray) -> list[int]:
    """The rows of the least and the greatest value, and of a missing one, which may be filled from other rows."""
    is_missing = np.isnan(values)
    if is_missing.all():
        return []
    return [int(np.nanargmin(values)), int(np.nanargmax(values)), int(is_missing.argmax())]
