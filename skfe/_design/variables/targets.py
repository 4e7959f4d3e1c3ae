"""Which variables get a partial effect, and which factors and columns change in the counterfactual of each."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from skfe._core.changes import Change
from skfe._core.shards import Shards
from skfe._design.formula.expressions import Input, Inputs
from skfe._design.formula.spec import Spec
from skfe._design.variables.chosen_values import Scenario

Target = Input | int  # what a counterfactual changes: an input, or a factor as a whole
_ROWS_TO_PROBE = 100  # these nearly always show that a column is not binary


@dataclass(frozen=True)
class Variable:
    """A variable that gets partial effects, with the factors and columns that its counterfactuals change."""

    names: tuple[str, ...]  # one for each of its partial effects
    target: Target | None  # if None, the columns change directly; a level is then the column that is 1, or None
    factors: tuple[int, ...]
    columns: tuple[int, ...]
    levels: Sequence[Any] | None  # the base first; None for a derivative
    coding: int | None = None  # the factor that makes it categorical
    scenario: Scenario = field(default_factory=Scenario)  # in which the effects are taken
    fixed_change: Change | None = None  # of a margin, which changes nothing but its scenario


def is_binary(values: np.ndarray, shards: Shards) -> bool:
    first = values[:_ROWS_TO_PROBE]
    return shards.all(((first == 0) | (first == 1)).all() and ((values == 0) | (values == 1)).all())


def column_variables(spec: Spec, binary: Sequence[bool]) -> list[Variable]:
    """The paper's partial effects, one for each column: a discrete change if it is 0 or 1, else a derivative."""
    variables = []
    for j, column in enumerate(spec.columns[: spec.n_regressors]):
        if column.parts:
            levels = (None, j) if binary[j] else None
            variables.append(Variable((column.name,), target=None, factors=(), columns=(j,), levels=levels))
    return variables


def formula_variables(spec: Spec, inputs: Inputs, binary: Sequence[bool], shards: Shards) -> list[Variable]:
    """One partial effect for each variable, through all of its columns. Any other column keeps its separate one."""
    of_indicators = {j for columns in spec.indicator_columns.values() for j in columns}
    shared = set(of_indicators)  # the columns that get no separate partial effect
    candidates = []
    for target, factors in _assign_factors(spec, inputs, shards).items():
        columns = spec.columns_using(factors)
        if not of_indicators.issuperset(columns):  # a variable that stands only inside i() has its effects there
            coding = _coding_factor(spec, target, factors)
            candidates.append(Variable((), target, tuple(factors), tuple(columns), levels=None, coding=coding))
            if len(columns) > 1 or coding is not None:
                shared.update(columns)

    variables = [variable for variable in column_variables(spec, binary) if variable.columns[0] not in shared]
    for f in spec.indicator_columns:
        variables += _indicator_variables(spec, f, binary)
    for candidate in candidates:
        if candidate.columns[0] < spec.n_regressors and candidate.columns[0] in shared:
            variable = _with_names_and_levels(candidate, spec, inputs, shards)
            if variable.names:
                variables.append(variable)
    return sorted(variables, key=lambda variable: variable.columns[0])


def _indicator_variables(spec: Spec, f: int, binary: Sequence[bool]) -> list[Variable]:
    """The effects of an i() term: each column switched on against the reference, with the term's other columns off.

    Columns that hold amounts cannot be switched, so each gets its derivative.
    """
    columns = spec.indicator_columns[f]
    if not all(binary[j] for j in columns):
        return [Variable((spec.columns[j].name,), None, factors=(), columns=(j,), levels=None) for j in columns]
    levels: list[int | None] = [None, *columns]
    factor = spec.factors[f]
    assert factor.levels is not None
    if spec.columns[columns[0]].factors == [f] and len(columns) == len(factor.levels) > 1:
        del levels[0]  # without an intercept every level has a column, and the first is the base
    names = tuple(spec.columns[j].name for j in levels[1:] if j is not None)
    return [Variable(names, None, factors=(), columns=tuple(columns), levels=levels)]


def _with_names_and_levels(variable: Variable, spec: Spec, inputs: Inputs, shards: Shards) -> Variable:
    target = variable.target
    if variable.coding is None:
        assert target is not None
        name = target.name if isinstance(target, Input) else spec.factors[target].name
        is_dummy = is_binary(target_values(target, spec, inputs), shards)
        return replace(variable, names=(name,), levels=(0, 1) if is_dummy else None)
    factor = spec.factors[variable.coding]
    assert factor.levels is not None
    names = tuple(f"{factor.name}[T.{factor.levels[i]}]" for i in factor.other_levels)
    codes = [factor.base, *factor.other_levels]
    return replace(variable, names=names, levels=list(factor.levels[codes]) if isinstance(target, Input) else codes)


def target_values(target: Target, spec: Spec, inputs: Inputs) -> np.ndarray:
    return inputs[target] if isinstance(target, Input) else spec.factor_arrays(target, inputs)[0]


def _assign_factors(spec: Spec, inputs: Inputs, shards: Shards) -> dict[Target, list[int]]:
    """For each variable, the factors that change in its counterfactual.

    A factor that jumps, such as I(x > 0) or C(x // 10), has no derivative to follow. It is a variable of its own,
    unless its inputs are discrete variables elsewhere in the formula, whose counterfactuals then change it too.
    """
    factors_of: dict[Target, list[int]] = defaultdict(list)
    jumping = []
    for f, expression in enumerate(spec.expressions):
        if _jumps(spec, f, inputs, shards):
            jumping.append(f)
        else:
            for key in expression.inputs:
                factors_of[key].append(f)

    def is_discrete(key: Input) -> bool:
        if key not in factors_of:
            return False
        return _coding_factor(spec, key, factors_of[key]) is not None or is_binary(inputs[key], shards)

    for f in jumping:
        keys = spec.expressions[f].inputs
        discrete = [key for key in keys if is_discrete(key)]
        for key in discrete:
            factors_of[key].append(f)
        if len(discrete) < len(keys):
            factors_of[f].append(f)
    return factors_of


def _jumps(spec: Spec, f: int, inputs: Inputs, shards: Shards) -> bool:
    expression = spec.expressions[f]
    if expression.shows_a_column:
        return False
    if spec.factors[f].levels is not None or any(inputs[key].dtype.kind != "f" for key in expression.inputs):
        return True
    fields = spec.factor_arrays(f, inputs)
    is_dummy = len(fields) == 1 and is_binary(fields[0], shards)
    return is_dummy and not all(is_binary(inputs[key], shards) for key in expression.inputs)


def _coding_factor(spec: Spec, target: Target, factors: list[int]) -> int | None:
    """The factor that makes this variable categorical, if one does."""
    for f in factors:
        if spec.factors[f].levels is not None and (f == target or spec.expressions[f].shows_a_column):
            return f
    return None
