"""Runs a compiled expression on its inputs."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd
from formulaic.utils.cast import as_columns

from skfe._data.frames import Values, as_values
from skfe._formula.expressions import Expression, Input
from skfe._formula.functions import NAMESPACE, Categories, helpers
from skfe._messages import listing
from skfe.exceptions import FormulaError, SkfeError

Inputs = Mapping[Input, Values]


@dataclass(frozen=True)
class Numbers:
    """The columns of a numeric factor, by the suffix of their names."""

    fields: dict[str, np.ndarray]
    spans_intercept: bool = False


@lru_cache(maxsize=1024)
def _compiled(code: str) -> CodeType:
    return compile(code, "<formula>", "eval")


def run(expression: Expression, inputs: Inputs, state: dict[str, Any], context: Mapping[str, Any], learn: bool) -> Any:
    """The expression's raw value."""
    if expression.is_column:
        return inputs[expression.inputs[0]]
    names = {f"_{i}": pd.Series(inputs[key], copy=False) for i, key in enumerate(expression.inputs)}
    try:
        with np.errstate(all="ignore"):  # the design reports infinities and NaN by term
            return eval(_compiled(expression.code), {**NAMESPACE, **context, **helpers(state, learn), **names})
    except SkfeError:
        raise
    except Exception as error:  # a formula is arbitrary code
        text = [key.column for key in expression.inputs if isinstance(inputs[key], pd.Categorical)]
        hint = f" Note that {listing(text)} holds labels, not numbers." if text else ""
        raise FormulaError(f"Cannot evaluate {expression.source!r} ({type(error).__name__}: {error}).{hint}") from None


def evaluate(
    expression: Expression, inputs: Inputs, state: dict[str, Any], context: Mapping[str, Any], learn: bool = False
) -> Numbers | Categories:
    """The value of a factor: columns of numbers, or labels."""
    if not expression.inputs:
        raise FormulaError(f"The term {expression.source!r} uses no column of the data.")
    value, n_rows = run(expression, inputs, state, context, learn), len(inputs[expression.inputs[0]])
    if isinstance(value, Categories):
        return Categories(one_column(value.data, expression, n_rows), value.contrasts, value.levels)
    if isinstance(value, dict) or getattr(value, "ndim", 0) == 2:
        fields = {f"[{key}]": one_column(item, expression, n_rows) for key, item in as_columns(value).items()}
        if not fields or any(column.dtype.kind not in "biuf" for column in fields.values()):
            raise FormulaError(f"The term {expression.source!r} must give columns of numbers.")
        spans = getattr(getattr(value, "__formulaic_metadata__", None), "spans_intercept", False)
        return Numbers({key: as_floats(column) for key, column in fields.items()}, spans)
    column = value if expression.is_column else one_column(value, expression, n_rows)
    if column.dtype.kind in "biuf":
        return Numbers({"": as_floats(column)})
    if column.dtype.kind in "mMc" or isinstance(column.dtype, pd.PeriodDtype):
        raise FormulaError(
            f"The term {expression.source!r} holds values of type {column.dtype}. Convert it to real numbers, or write "
            "C(...) for one dummy for each value."
        )
    return Categories(column)


def one_column(value: Any, expression: Expression, n_rows: int) -> Values:
    value = getattr(value, "__wrapped__", value)
    if getattr(value, "shape", None) != (n_rows,) and not (isinstance(value, list) and len(value) == n_rows):
        raise FormulaError(f"The term {expression.source!r} does not give one value for each row.")
    return as_values(value)


def as_floats(column: Values) -> np.ndarray:
    return (
        column.astype(float, copy=False) if isinstance(column, np.ndarray) else column.to_numpy(float, na_value=np.nan)
    )
