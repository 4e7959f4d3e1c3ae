"""Turns a design's partial effects into those on the long-run probability."""

from dataclasses import replace

import numpy as np

from skfe._core.changes import Change, LongRun
from skfe._core.messages import listing
from skfe._design.design import Design
from skfe._design.formula.expressions import Input
from skfe._design.formula.spec import Spec
from skfe._design.variables.counterfactuals import make_change
from skfe._design.variables.targets import Variable
from skfe.exceptions import FormulaError

PROBABILITY = "long-run probability"


def in_the_long_run(design: Design) -> Design:
    """Each variable but the lagged outcome is changed in both states of that. The probability itself comes last."""
    spec = design.spec
    if len(spec.outcome_lags) != 1:
        found = listing(key.name for key in spec.outcome_lags) or "none"
        raise FormulaError(
            f"Long-run effects need exactly one lag of the outcome, written lag({design.outcome.name}), but "
            f"the formula has {found}. Without a lag they are the partial effects themselves."
        )
    (lag,) = spec.outcome_lags
    variables = [variable for variable in design.variables if not _changes_the_lag(variable, lag, spec)]
    probability = Change(counterfactuals=({},), base={}, is_level=True)
    states = []
    changes = []
    for outcome in (0.0, 1.0):
        inputs = {**design.inputs, lag: np.full(design.problem.n_rows, outcome)}
        states.append(dict(zip(spec.dynamic_columns, spec.build(inputs, spec.dynamic_columns))))
        changes.append(
            (*(make_change(variable, spec, inputs, design.problem.shards) for variable in variables), probability)
        )
    problem = replace(design.problem, changes=changes[0], long_run=LongRun((states[0], states[1]), changes[1]))
    variables.append(Variable((PROBABILITY,), target=None, factors=(), columns=(), levels=None))
    return replace(design, problem=problem, variables=tuple(variables))


def _changes_the_lag(variable: Variable, lag: Input, spec: Spec) -> bool:
    if variable.target is None:
        return variable.columns[0] in spec.dynamic_columns
    if isinstance(variable.target, Input):
        return variable.target == lag
    return lag in spec.expressions[variable.target].inputs
