"""Turns a design's partial effects into those on the long-run probability."""

from dataclasses import replace
from itertools import product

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
    """Each variable but the lagged outcomes is changed in every state of those. The probability itself comes last."""
    spec = design.spec
    lags = _find_lags(design)
    variables = [
        variable for variable in design.variables if not any(_changes_the_lag(variable, lag, spec) for lag in lags)
    ]
    probability = Change(counterfactuals=({},), base={}, is_level=True)
    states = []
    changes = []
    for outcomes in product((0.0, 1.0), repeat=len(lags)):
        inputs = {**design.inputs, **{lag: np.full(design.problem.n_rows, y) for lag, y in zip(lags, outcomes)}}
        states.append(dict(zip(spec.dynamic_columns, spec.build(inputs, spec.dynamic_columns))))
        changes.append(
            (*(make_change(variable, spec, inputs, design.problem.shards) for variable in variables), probability)
        )
    problem = replace(design.problem, changes=changes[0], long_run=LongRun(tuple(states), tuple(changes)))
    variables.append(Variable((PROBABILITY,), target=None, factors=(), columns=(), levels=None))
    return replace(design, problem=problem, variables=tuple(variables))


def _find_lags(design: Design) -> list[Input]:
    """From the latest back. The lags k and 2k make k chains that never meet, each like that of the lags 1 and 2."""
    lags = sorted(design.spec.outcome_lags, key=lambda key: key.lag)
    if len(lags) == 1 or (len(lags) == 2 and lags[1].lag == 2 * lags[0].lag):
        return lags
    name = design.outcome.name
    raise FormulaError(
        f"Long-run effects need one lag of the outcome, or the two lags lag({name}) and lag({name}, 2), but the "
        f"formula has {listing(key.name for key in lags) or 'none'}. "
        + ("Fit it with fewer lags." if lags else "Without a lag they are the partial effects themselves.")
    )


def _changes_the_lag(variable: Variable, lag: Input, spec: Spec) -> bool:
    if variable.target is None:
        return variable.columns[0] in spec.dynamic_columns
    if isinstance(variable.target, Input):
        return variable.target == lag
    return lag in spec.expressions[variable.target].inputs
