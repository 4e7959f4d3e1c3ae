"""Rebuilds a variable's columns at counterfactual values of the variable."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from skfe._core.changes import Change, Counterfactual
from skfe._core.messages import listing, warn
from skfe._core.shards import Shards
from skfe._design.formula.expressions import Input, Inputs
from skfe._design.formula.spec import Spec
from skfe._design.variables.chosen_values import Scenario
from skfe._design.variables.slopes import factor_slopes
from skfe._design.variables.targets import Target, Variable
from skfe.exceptions import DroppedTermWarning


def finite_changes(
    variables: list[Variable], spec: Spec, inputs: Inputs, shards: Shards
) -> tuple[list[Variable], list[Change]]:
    """The variables whose change is finite in every row, and those changes."""
    kept = []
    changes = []
    for variable in variables:
        with np.errstate(invalid="ignore", over="ignore"):
            change = make_change(variable, spec, inputs, shards)
        columns = [values for counterfactual in change.counterfactuals for values in counterfactual.values()]
        if shards.all(all(np.isfinite(values).all() for values in columns)):
            kept.append(variable)
            changes.append(change)
        else:
            warn(
                f"The partial effect of {listing(variable.names)} is infinite or undefined in some rows, as that of a "
                "square root is at zero, so it is left out. ape='terms' gives one for each column.",
                DroppedTermWarning,
            )
    return kept, changes


def make_change(variable: Variable, spec: Spec, inputs: Inputs, shards: Shards) -> Change:
    change = variable.fixed_change or _change_of(variable, spec, inputs, shards)
    return replace(change, at=variable.scenario.build(spec, inputs))


def _change_of(variable: Variable, spec: Spec, inputs: Inputs, shards: Shards) -> Change:
    if variable.target is None:
        return _change_of_columns(variable)
    if variable.levels is None:
        return Change(counterfactuals=(_derivative(variable, variable.target, spec, inputs, shards),))

    target = variable.target
    unchanged = variable.scenario.arrays_for(spec, variable.columns, inputs)

    def columns_at(level: Any) -> Counterfactual:
        scenario = variable.scenario | _setting(target, level, spec, inputs)
        at_level = unchanged | {f: scenario.factor_arrays(spec, f, inputs) for f in variable.factors}
        return {j: spec.columns[j].build(at_level) for j in variable.columns}

    base = columns_at(variable.levels[0])
    counterfactuals = []
    for level in variable.levels[1:]:
        differences = {j: values - base[j] for j, values in columns_at(level).items()}
        counterfactuals.append({j: difference for j, difference in differences.items() if difference.any()})
    return Change(tuple(counterfactuals), base)


def _change_of_columns(variable: Variable) -> Change:
    """The derivative in a single column, or the discrete changes from switching on one column at a time."""
    if variable.levels is None:
        return Change(counterfactuals=({variable.columns[0]: np.ones(1)},))
    on_at_base, *others = variable.levels
    base = {j: np.array([float(j == on_at_base)]) for j in variable.columns}
    switched_off = {} if on_at_base is None else {on_at_base: -np.ones(1)}
    return Change(tuple({j: np.ones(1)} | switched_off for j in others), base)


def _setting(target: Target, level: Any, spec: Spec, inputs: Inputs) -> Scenario:
    """The target at one level in every row."""
    if not isinstance(target, Input):
        return Scenario(factors={target: np.array([level], float if spec.factors[target].levels is None else int)})
    observed = inputs[target]
    value = np.array([float(level)]) if observed.dtype.kind == "f" else pd.array([level], dtype=observed.dtype)
    return Scenario(inputs={target: value})


def _derivative(variable: Variable, target: Target, spec: Spec, inputs: Inputs, shards: Shards) -> Counterfactual:
    """Each column's slope, by the product rule over its factors."""
    arrays = variable.scenario.arrays_for(spec, variable.columns, inputs)
    slopes = {}
    for f in variable.factors:
        if isinstance(target, Input) and not spec.expressions[f].is_column:
            slopes[f] = factor_slopes(spec, f, target, inputs, variable.scenario, shards)
        else:
            slopes[f] = [np.ones(1)] * len(arrays[f])
    counterfactual = {}
    for j in variable.columns:
        column = spec.columns[j]
        terms = [column.build(arrays | {f: slopes[f]}) for f in column.factors if f in slopes]
        counterfactual[j] = sum(terms, start=np.zeros(1))
    return counterfactual
