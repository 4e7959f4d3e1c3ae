"""Rebuilds a variable's columns with the variable moved."""

from typing import Any

import numpy as np
import pandas as pd

from skfe._arrays.changes import Change, Move
from skfe._design.variables import Target, Variable
from skfe._formula.expressions import Input, Inputs
from skfe._formula.spec import Arrays, Spec
from skfe.exceptions import SkfeError

_STEP = 1e-4  # of a standard deviation: central differences then err by about 1e-9, from truncation or rounding


def make_change(variable: Variable, spec: Spec, inputs: Inputs) -> Change:
    if variable.target is None:
        (j,) = variable.columns
        return Change(moves=({j: np.ones(1)},), base=None if variable.levels is None else {j: np.zeros(1)})
    if variable.levels is None:
        return Change(moves=(_derivative(variable, variable.target, spec, inputs),))

    target = variable.target
    observed = spec.arrays_for(variable.columns, inputs)

    def columns_at(level: Any) -> Move:
        moved = observed | {f: _factor_at(spec, f, target, level, inputs) for f in variable.factors}
        return {j: spec.columns[j].build(moved) for j in variable.columns}

    base = columns_at(variable.levels[0])
    moves = []
    for level in variable.levels[1:]:
        differences = {j: values - base[j] for j, values in columns_at(level).items()}
        moves.append({j: difference for j, difference in differences.items() if difference.any()})
    return Change(tuple(moves), base)


def _factor_at(spec: Spec, f: int, target: Target, level: Any, inputs: Inputs) -> Arrays:
    """A factor with the target set to one level in every row."""
    if not isinstance(target, Input):
        return [np.array([level], float if spec.factors[f].levels is None else int)]
    observed = inputs[target]
    value = np.array([float(level)]) if observed.dtype.kind == "f" else pd.array([level], dtype=observed.dtype)
    if len(spec.expressions[f].inputs) > 1:
        value = value.repeat(len(observed))
    return spec.factor_arrays(f, {**inputs, target: value})


def _derivative(variable: Variable, target: Target, spec: Spec, inputs: Inputs) -> Move:
    """Each column's slope, by the product rule over its factors."""
    observed = spec.arrays_for(variable.columns, inputs)
    slopes = {f: _slopes(spec, f, target, inputs, observed[f]) for f in variable.factors}
    move = {}
    for j in variable.columns:
        column = spec.columns[j]
        terms = [column.build(observed | {f: slopes[f]}) for f in column.factors if f in slopes]
        move[j] = sum(terms, start=np.zeros(1))
    return move


def _slopes(spec: Spec, f: int, target: Target, inputs: Inputs, fields: Arrays) -> Arrays:
    """The derivative of each of a factor's fields, by central differences.

    A row uses one side only where the other leaves the factor's domain or crosses a jump.
    """
    if not isinstance(target, Input) or spec.expressions[f].is_column:
        return [np.ones(1)] * len(fields)
    x = inputs[target]
    spread = x.std() or 1.0
    step = _STEP * (np.minimum(x, spread) if x.min() > 0 else spread)

    def differences_to(moved: np.ndarray) -> Arrays:
        try:
            values = spec.factor_arrays(f, {**inputs, target: moved})
        except SkfeError:  # a spline that refuses to extrapolate
            moved = np.clip(moved, x.min(), x.max())
            values = spec.factor_arrays(f, {**inputs, target: moved})
        return [(value - field) / (moved - x) for value, field in zip(values, fields)]

    slopes = []
    with np.errstate(all="ignore"):
        for field, up, down in zip(fields, differences_to(x + step), differences_to(x - step)):
            is_smooth = abs(up - down) <= 100 * field.std() / spread + 0.01 * np.minimum(abs(up), abs(down))
            one_sided = np.where((abs(up) < abs(down)) | np.isnan(down), up, down)
            slopes.append(np.where(is_smooth, (up + down) / 2, one_sided))
    return slopes
