"""Turns a design's partial effects into margins, or into the effects within scenarios."""

from dataclasses import replace

import numpy as np

from skfe._core.changes import Change
from skfe._core.messages import listing
from skfe._design.design import Design
from skfe._design.formula.expressions import Input
from skfe._design.variables.chosen_values import Scenario
from skfe._design.variables.counterfactuals import make_change
from skfe._design.variables.targets import Variable
from skfe.exceptions import DataError, ParameterError


def numbered(name: str, scenario: int) -> str:
    """The name of a mean in one of several scenarios."""
    return f"{name} in scenario {scenario + 1}"


def with_margins(design: Design, scenarios: list[Scenario]) -> Design:
    """With no effects a scenario's margin is the model's own mean, as in any other program."""
    is_margin = bool(design.effects) or not scenarios[0].changed_columns(design.spec)
    level = Change(counterfactuals=({},), base={}, is_level=True, is_margin=is_margin)
    variables = [
        Variable(
            (numbered("margin", k),), None, factors=(), columns=(), levels=None, scenario=scenario, fixed_change=level
        )
        for k, scenario in enumerate(scenarios)
    ]
    return _with_variables(design, variables)


def with_effects_in(design: Design, scenarios: list[Scenario]) -> Design:
    """Each variable's partial effects in each scenario."""
    variables = []
    for k, scenario in enumerate(scenarios):
        for variable in design.variables:
            fixed = [design.spec.factors[f].name for f in variable.factors if f in scenario.factors]
            if fixed and isinstance(variable.target, Input):
                raise ParameterError(f"at holds {listing(fixed)} fixed. Set {variable.target.name!r} itself instead.")
            names = tuple(numbered(name, k) for name in variable.names)
            variables.append(replace(variable, names=names, scenario=scenario))
    return _with_variables(design, variables)


def _with_variables(design: Design, variables: list[Variable]) -> Design:
    shards = design.problem.shards
    with np.errstate(all="ignore"):
        changes = [make_change(variable, design.spec, design.inputs, shards) for variable in variables]
    for variable, change in zip(variables, changes):
        columns = [
            values for counterfactual in (change.at, *change.counterfactuals) for values in counterfactual.values()
        ]
        if not shards.all(all(np.isfinite(values).all() for values in columns)):
            raise DataError(f"At the chosen values, {listing(variable.names)} is infinite or undefined in some rows.")
    problem = replace(design.problem, changes=tuple(changes))
    return replace(design, problem=problem, variables=tuple(variables), has_ape=True)
