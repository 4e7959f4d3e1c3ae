"""Runs a compiled expression on its inputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from skfe._core.messages import listing
from skfe._design.data.values import Values, as_floats, as_values, holds_numbers
from skfe._design.formula.expressions import Expression, Inputs
from skfe._design.formula.formulaic_bridge import fields_of, spans_intercept, unwrapped
from skfe._design.formula.functions import NAMESPACE, AddUp, Categories, State, helpers
from skfe.exceptions import FormulaError, SkfeError


@dataclass(frozen=True)
class Numbers:
    """The columns of a numeric factor, by the suffix of their names."""

    fields: dict[str, np.ndarray]
    spans_intercept: bool = False


Value = Numbers | Categories


def evaluate(
    expression: Expression,
    inputs: Inputs,
    state: State,
    context: Mapping[str, Any],
    *,
    learn: bool = False,
    add_up: AddUp | None = None,
) -> Value:
    """The value of a factor: columns of numbers, or labels."""
    if not expression.inputs:
        raise FormulaError(f"The term {expression.source!r} uses no column of the data.")
    n_rows = len(inputs[expression.inputs[0]])
    value = run(expression, inputs, state, context, learn=learn, add_up=add_up)
    if isinstance(value, Categories):
        return replace(value, data=one_column(value.data, expression, n_rows))
    if isinstance(value, dict) or getattr(value, "ndim", 0) == 2:
        fields = {f"[{key}]": one_column(item, expression, n_rows) for key, item in fields_of(value).items()}
        if not fields or not all(holds_numbers(column) for column in fields.values()):
            raise FormulaError(f"The term {expression.source!r} must give columns of numbers.")
        return Numbers({key: as_floats(column) for key, column in fields.items()}, spans_intercept(value))

    column = value if expression.is_column else one_column(value, expression, n_rows)
    if holds_numbers(column):
        return Numbers({"": as_floats(column)})
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        raise FormulaError(
            f"The term {expression.source!r} holds values of type {column.dtype}. Convert it to real numbers, or write "
            "C(...) for one dummy for each value."
        )
    return Categories(column)


def run(
    expression: Expression,
    inputs: Inputs,
    state: State,
    context: Mapping[str, Any],
    *,
    learn: bool,
    add_up: AddUp | None = None,
) -> Any:
    """The expression's raw value."""
    if expression.is_column:
        return inputs[expression.inputs[0]]
    columns = {f"_{i}": pd.Series(inputs[key], copy=False) for i, key in enumerate(expression.inputs)}
    try:
        with np.errstate(all="ignore"):  # the design reports infinities and NaN by term
            return eval(
                _byte_code(expression.code), {**NAMESPACE, **context, **helpers(state, learn, add_up), **columns}
            )
    except SkfeError:
        raise
    except Exception as error:  # a formula is arbitrary code
        message = f"Cannot evaluate {expression.source!r} ({type(error).__name__}: {error})."
        labelled = [key.column for key in expression.inputs if isinstance(inputs[key], pd.Categorical)]
        if labelled:
            message += f" Note that {listing(labelled)} holds labels, not numbers."
        raise FormulaError(message) from None


def one_column(value: Any, expression: Expression, n_rows: int) -> Values:
    value = unwrapped(value)
    shape = (len(value),) if isinstance(value, list) else getattr(value, "shape", None)
    if shape != (n_rows,):
        raise FormulaError(f"The term {expression.source!r} does not give one value for each row.")
    return as_values(value)


@lru_cache(maxsize=1024)
def _byte_code(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")
