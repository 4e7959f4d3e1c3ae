"""Reads the outcome as 0 and 1, and the weights."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import column_or_1d

from skfe._data.frames import Frame, Values, read_vector
from skfe._data.labels import encode, match
from skfe._data.regressors import read_regressor
from skfe._formula.evaluation import as_floats, one_column, run
from skfe._formula.expressions import Input, Scope, column_name, compile_expression
from skfe._formula.functions import Categories
from skfe._messages import counted, listing
from skfe.exceptions import DataError, FormulaError


@dataclass(frozen=True)
class Outcome:
    """The outcome's name, and its two values: the one coded 0, then the event."""

    name: str
    values: np.ndarray

    @property
    def class_order(self) -> np.ndarray:
        """The codes in sorted order of their values, which scikit-learn's metrics assume of any classifier."""
        return np.argsort(self.values if len(set(map(type, self.values))) == 1 else self.values.astype(str))

    @property
    def classes(self) -> np.ndarray:
        return self.values[self.class_order]

    def code(self, column: Values) -> np.ndarray:
        """0, 1 or NaN for each row of new data."""
        codes, labels = encode(column, self.name)
        found = match(labels, pd.Index(self.values))
        if (found < 0).any():
            unseen = listing(labels[found < 0])
            raise DataError(f"The outcome {self.name!r} holds {unseen}, but its values are {listing(self.values)}.")
        return np.append(found, np.nan)[codes]

    def decode(self, coded: np.ndarray) -> np.ndarray:
        """The inverse of `code`. NaN stays NaN, in a type that can hold it."""
        known = ~np.isnan(coded)
        labels = self.values[np.where(known, coded, 0).astype(np.intp)]
        if known.all():
            return labels
        return np.where(known, labels.astype(float if labels.dtype.kind in "iuf" else object), np.nan)


def read_y(y: Any, n_rows: int) -> Values:
    if not hasattr(y, "__len__"):
        y = np.asarray(y)
    if np.ndim(y) == 2 and np.shape(y)[1] == 1:
        y = column_or_1d(y, warn=True)
    return read_vector(y, "y", n_rows)


def evaluate_outcome(source: str, frame: Frame, context: dict[str, Any], state: dict[str, Any]) -> Values:
    """The formula's left side. `state` keeps what it learns, such as the median in I(x > x.median())."""
    expression = compile_expression(source, Scope(frame.known, context))
    if any(key.lag for key in expression.inputs) or not expression.inputs:
        raise FormulaError(f"The outcome {source!r} must be made of a row's own columns. Shift the regressors instead.")
    if expression.is_column:
        return frame[expression.inputs[0].column]
    inputs: dict[Input, Values] = {
        key: read_regressor(frame[key.column], key.column, key.column in expression.as_numbers)
        for key in expression.inputs
    }
    value = run(expression, inputs, state, context, learn=True)
    column = one_column(value.data if isinstance(value, Categories) else value, expression, frame.n_rows)
    missing = np.logical_or.reduce([pd.isna(values) for values in inputs.values()])
    return pd.Series(column).convert_dtypes().mask(missing).array if missing.any() else column


def learn_outcome(column: Values, source: str) -> tuple[Outcome, np.ndarray]:
    """The outcome and its codes, −1 where it is missing. The later of the two values is the event."""
    name = column_name(source)
    codes, labels = encode(column, name)
    if len(labels) > 2:
        continuous = " Unknown label type: continuous." if labels.dtype.kind == "f" else ""
        raise DataError(
            f"Only binary classification is supported. The outcome {name!r} has {len(labels):,} values: "
            f"{listing(labels)}. Recode it to two, with NaN where it is missing.{continuous}"
        )
    if len(labels) < 2:
        found = f"only one class, {listing(labels)}" if len(labels) else "no values, so no row is complete"
        raise DataError(f"The outcome {name!r} has {found}. It needs two classes.")
    values = labels.to_numpy()
    if values.dtype.kind == "f" and not np.isfinite(values).all():
        raise DataError(f"The outcome {name!r} holds infinity: its values are {listing(labels)}.")
    return Outcome(name, values.astype(column.dtype) if isinstance(column, np.ndarray) else values), codes


def read_weights(sample_weight: Any, has_outcome: np.ndarray) -> np.ndarray:
    """The weights. They may be missing only where the outcome is too, as in an empty row."""
    column = read_vector(
        sample_weight if hasattr(sample_weight, "__len__") else np.asarray(sample_weight),
        "sample_weight",
        len(has_outcome),
    )
    if column.dtype.kind not in "biuf":
        raise DataError(f"sample_weight must hold numbers, but holds {listing(column[:3])}.")
    weights = np.where(has_outcome | ~pd.isna(column), as_floats(column), 0.0)
    for kind, bad in (("missing", np.isnan(weights)), ("negative", weights < 0), ("infinite", np.isinf(weights))):
        if bad.any():
            where = f"{counted(np.count_nonzero(bad), 'row')}, the first at position {bad.argmax()}"
            raise DataError(f"sample_weight is {kind} in {where}. Give a row the weight 0 to leave it out.")
    if not weights.any():
        raise DataError("sample_weight must have a non-zero number, but all weights are zero.")
    return weights
