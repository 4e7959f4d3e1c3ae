"""Evaluates the formula's left side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from skfe._arrays.codes import any_of
from skfe._data.frames import Frame
from skfe._data.outcome import Outcome, learn_outcome
from skfe._data.regressors import read_regressor
from skfe._data.values import Values
from skfe._formula.compiler import compile_expression
from skfe._formula.evaluation import one_column, run
from skfe._formula.expressions import Scope
from skfe._formula.functions import Categories, State
from skfe.exceptions import FormulaError, SkfeError


def evaluate_outcome(source: str, frame: Frame, context: Mapping[str, Any], state: State) -> Values:
    """The outcome's values. `state` keeps what it learns, such as the median in I(x > x.median())."""
    expression = compile_expression(source, Scope(frame.known, context))
    if any(key.lag for key in expression.inputs) or not expression.inputs:
        raise FormulaError(f"The outcome {source!r} must be made of a row's own columns. Shift the regressors instead.")
    if expression.is_column:
        return frame[expression.inputs[0].column]
    inputs = {
        key: read_regressor(frame[key.column], key.column, as_numbers=key.column in expression.as_numbers)
        for key in expression.inputs
    }
    value = run(expression, inputs, state, context, learn=True)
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


def find_other_coding(
    source: str, frame: Frame, context: Mapping[str, Any], state: State, outcome: Outcome, y: np.ndarray
) -> Outcome | None:
    """The frame's own labels for y's two values, if it holds the same outcome under other labels.

    cross_val_predict, for one, recodes y to 0 and 1 and leaves the frame as it is. Later frames then give their lagged
    outcomes in the frame's labels.
    """
    if not outcome_columns(source, frame, context):
        return None
    try:
        own, coded = learn_outcome(evaluate_outcome(source, frame, context, state), outcome.name)
    except SkfeError:  # it is some other column of that name
        return None
    both = ~np.isnan(coded) & ~np.isnan(y)
    if (coded[both] != y[both]).all():
        return Outcome(own.name, own.values[::-1])
    if (coded[both] == y[both]).all() and own.values.tolist() != outcome.values.tolist():
        return own
    return None
