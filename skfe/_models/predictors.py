"""Sets aside what the predictions of a fixed-effects model will be made from, when they are first asked for."""

from dataclasses import replace

import numpy as np

from skfe._core.problem import constant
from skfe._design.design import Design
from skfe._families.family import Family
from skfe._numerics.shrinkage.rounds import TrainingRows
from skfe._numerics.solve.sample import Parameters
from skfe._numerics.solve.separated_rows import find_direction
from skfe._numerics.solve.separation import Separation
from skfe._numerics.solve.stand_ins import collect_removed
from skfe._results.predict.deferred import Deferred, FixedEffectsSource, Predictors, ShrinkageSource


def defer_predictors(
    design: Design,
    family: Family,
    parameters: Parameters,
    separation: Separation,
    *,
    shrinks: bool,
    weighs_whole_units: bool = False,
) -> Predictors:
    """A level without a finite value is NaN among the parameters.

    A weight of a whole unit tells nothing of that unit's own effect, and its scale tells nothing at all.
    """
    problem = of_stand_ins = design.problem
    if weighs_whole_units and design.is_weighted:
        of_stand_ins = replace(problem, weights=constant(1.0, problem.n_rows))
        problem = replace(problem, weights=problem.weights / problem.weights.mean())
    direction = None if family.is_binary else find_direction(problem, family, separation, parameters.levels)
    dynamic = design.spec.dynamic_columns
    exogenous_part = problem.combine(parameters.coef, [j for j in range(len(design.spec.columns)) if j not in dynamic])
    dynamic_part = problem.combine(parameters.coef, dynamic) if dynamic else constant(0.0, problem.n_rows)
    removed = collect_removed(
        of_stand_ins, family, separation, parameters, exogenous_part + dynamic_part if dynamic else exogenous_part
    )
    fitted = FixedEffectsSource(family, parameters, removed, direction)
    if not shrinks or not design.effects:
        return Predictors(Deferred(fitted))

    rows = TrainingRows(
        y=problem.y > 0,
        weights=np.array(problem.weights) if design.is_weighted else problem.weights,
        exogenous=exogenous_part,
        dynamic=dynamic_part,
        lags=tuple(design.inputs[key] > 0 for key in design.spec.outcome_lags),
        timeline=problem.timeline if dynamic else None,
        codes=problem.codes,
        bounds=problem.bounds,
        sharing=problem.sharing,
        weighs_whole_units=weighs_whole_units,
    )
    perfect_columns = {j: problem.columns[j] > 0 for dummy in separation.dummies for j in dummy.coef}
    return Predictors(Deferred(fitted), Deferred(ShrinkageSource(fitted, rows, perfect_columns)))
