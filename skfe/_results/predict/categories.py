"""Sets aside the rows of a category that has no coefficient because the fit could not use its rows.

The first period of a dynamic model with period dummies is one: it only supplies lags. Any other category that the fit
has not seen is likely a mistake, and is refused when the columns are built.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from skfe._core.codes import any_of, look_up
from skfe._design.data.frames import Frame
from skfe._design.data.labels import match
from skfe._design.design import FittedDesign
from skfe._design.formula.expressions import Inputs
from skfe._results.predict.newdata import NewRows, read_new_rows, read_outcome


def read_rows_to_predict(fitted_design: FittedDesign, frame: Frame) -> NewRows:
    rows = read_new_rows(fitted_design, frame)
    spec = fitted_design.spec
    dynamic = spec.factors_using(spec.outcome_lags)
    static = [f for f in range(len(spec.factors)) if f not in dynamic]
    categorical = [f for f in static if spec.factors[f].levels is not None]
    if not categorical or not rows.usable.any():
        return rows

    inputs = {key: values[rows.usable] for key, values in rows.inputs.items()}
    usable, unfitted = rows.usable.copy(), []
    for f in categorical:
        codes, labels = spec.factor_labels(f, inputs)
        is_new = match(labels, spec.factors[f].levels) < 0
        if not is_new.any():
            continue
        is_explained = look_up(_were_in_the_data(fitted_design, f, labels), codes, missing=False)
        is_explained |= _lack_an_outcome(fitted_design, frame, rows)[rows.usable]
        is_explained |= _have_an_undefined_term(fitted_design, static, inputs, len(codes))
        set_aside = look_up(is_new, codes, missing=False) & is_explained
        if set_aside.any():
            usable[rows.usable] &= ~set_aside
            unfitted.append(spec.factors[f].name)
    return replace(rows, usable=usable, unfitted=tuple(unfitted))


def _were_in_the_data(fitted_design: FittedDesign, f: int, labels: pd.Index) -> np.ndarray:
    """Whether the factor's column had each label at the fit, in any row. That is not recorded for numbers."""
    columns = [fitted_design.schema[key.column] for key in fitted_design.spec.expressions[f].inputs]
    known = [column.categories for column in columns if column.categories is not None and len(column.categories)]
    return any_of([match(labels, categories) >= 0 for categories in known], len(labels))


def _lack_an_outcome(fitted_design: FittedDesign, frame: Frame, rows: NewRows) -> np.ndarray:
    """The rows in which a lagged outcome is missing, or the outcome if the frame has that."""
    outcomes = [read_outcome(fitted_design, frame), *(rows.inputs[key] for key in rows.earlier)]
    return any_of([np.isnan(values) for values in outcomes if values is not None], frame.n_rows)


def _have_an_undefined_term(fitted_design: FittedDesign, factors: list[int], inputs: Inputs, n_rows: int) -> np.ndarray:
    spec = fitted_design.spec
    numeric = [f for f in factors if spec.factors[f].levels is None]
    return any_of([~np.isfinite(values) for f in numeric for values in spec.factor_arrays(f, inputs)], n_rows)
