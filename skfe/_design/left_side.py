"""Evaluates the formula's left side."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from skfe._core.codes import any_of
from skfe._design.data.frames import Frame
from skfe._design.data.outcome import BinaryOutcome, learn_outcome
from skfe._design.data.schema import read_regressor
from skfe._design.data.values import Values
from skfe._design.formula.compiler import compile_expression
from skfe._design.formula.evaluation import one_column, run
from skfe._design.formula.expressions import Input, Scope
from skfe._design.formula.functions import Categories, State
from skfe._design.formula.parsing import Formula
from skfe._design.formula.spellings import meaning_of
from skfe._design.formula.syntax import is_call, try_parsing
from skfe.exceptions import DataError, FormulaError, SkfeError


def evaluate_outcome(source: str, frame: Frame, context: Mapping[str, Any], state: State) -> Values:
    """The outcome's values. `state` keeps what it learns, such as the median in I(x > x.median())."""
    expression = compile_expression(source, Scope(frame.known, context))
    if any(key.lag for key in expression.inputs) or not expression.inputs:
        raise FormulaError(f"The outcome {source!r} must be made of a row's own columns. Shift the regressors instead.")
    if expression.is_column:
        return frame[expression.inputs[0].column]
    inputs = {
        key: read_regressor(frame[key.column], key.column, key.column in expression.as_numbers, frame.shards)
        for key in expression.inputs
    }
    value = run(
        expression, inputs, state, context, learn=True, add_up=frame.shards.sum if frame.shards.are_several else None
    )
    column = one_column(value.data if isinstance(value, Categories) else value, expression, frame.n_rows)
    missing = any_of([pd.isna(inputs[key]) for key in expression.required], frame.n_rows)
    if missing.any():
        return pd.Series(column).convert_dtypes().mask(missing).array
    return column


def outcome_columns(source: str, frame: Frame, context: Mapping[str, Any]) -> list[str]:
    """The columns of which the outcome is made; none if the frame lacks any, as it may when y is passed."""
    try:
        return [key.column for key in compile_expression(source, Scope(frame.known, context)).inputs]
    except FormulaError:
        return []


def column_behind_outcome(formula: Formula, frame: Frame, context: Mapping[str, Any]) -> str | None:
    """The y of a left side that recodes it in R's way: y == 1, factor(y) or ifelse(y > 0, 1, 0)."""
    if formula.outcome is None:
        return None
    tree = try_parsing(formula.outcome)
    is_recoded = is_call(tree, "factor", "ifelse") and meaning_of(tree, Scope(frame.known, context)) is not None
    columns = outcome_columns(formula.outcome, frame, context) if formula.has_bare_condition or is_recoded else []
    return columns[0] if len(columns) == 1 else None


def require_same_outcome(source: str, key: Input, frame: Frame, context: Mapping[str, Any]) -> None:
    """In y == 1 ~ lag(y), the lag is one of the outcome only if the column has two values and the same event."""
    _, y = learn_outcome(evaluate_outcome(source, frame, context, {}), source, frame.shards)
    with suppress(DataError):
        _, coded = learn_outcome(frame[key.column], key.column, frame.shards)
        if np.array_equal(coded, y, equal_nan=True):
            return
    raise FormulaError(
        f"The outcome {source!r} differs from the column {key.column!r}, so {key.name} would not count as a lagged "
        f"outcome. For that, write lag({source}). For the column's own values, write the outcome as I({source}), and "
        "set bandwidth=."
    )


def find_other_coding(
    source: str, frame: Frame, context: Mapping[str, Any], state: State, outcome: BinaryOutcome, y: np.ndarray
) -> BinaryOutcome | None:
    """The frame's own labels for y's two values, if it holds the same outcome under other labels.

    cross_val_predict, for one, recodes y to 0 and 1 and leaves the frame as it is. Later frames then give their lagged
    outcomes in the frame's labels.
    """
    if not outcome_columns(source, frame, context):
        return None
    try:
        in_frame, coded = learn_outcome(evaluate_outcome(source, frame, context, state), outcome.name, frame.shards)
    except SkfeError:  # it is some other column of that name
        return None
    both = ~np.isnan(coded) & ~np.isnan(y)
    if (coded[both] != y[both]).all():
        return BinaryOutcome(in_frame.name, in_frame.values[::-1])
    if (coded[both] == y[both]).all() and in_frame.values.tolist() != outcome.values.tolist():
        return in_frame
    return None
