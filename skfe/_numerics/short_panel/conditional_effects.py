"""Completes a conditional logit with normal effects: with its coefficients fixed at step one, fits δ and σ.

Choice sets need no such effects.
"""

from dataclasses import dataclass, replace

import numpy as np

from skfe._core.problem import ColumnTraits, Problem
from skfe._core.spells import Spells
from skfe._families.logit import Logit
from skfe._numerics.corrected_fit import Groups
from skfe._numerics.inference.influence import stack_on
from skfe._numerics.partial_effects.long_run_deltas import deltas_of
from skfe._numerics.short_panel.choice_sets import sum_own_effects
from skfe._numerics.short_panel.conditional_fit import Conditional, fit_conditional
from skfe._numerics.short_panel.correlates import Correlates
from skfe._numerics.short_panel.dense_newton import invert
from skfe._numerics.short_panel.integrated_likelihood import Integrated, fit_integrated
from skfe._numerics.short_panel.posterior_means import Averaging, PosteriorSums, sum_posteriors
from skfe._numerics.short_panel.random_effects import find_coordinates
from skfe._numerics.short_panel.screening import CERTAIN
from skfe._numerics.short_panel.spell_data import Coordinates, SpellData, lay_out
from skfe._numerics.short_panel.spell_fit import NormalEffects, SpellFit, StepOne, Task, normal_effects
from skfe._numerics.solve.sample import Parameters
from skfe._numerics.solve.stand_ins import collect_removed, make_finite


@dataclass(frozen=True)
class _StepTwo:
    coordinates: Coordinates  # of z, among the spells
    data: SpellData
    found: Integrated  # the maximum in δ and σ


def fit_conditional_logit(
    task: Task, lag_column: int | None, correlates: Correlates, groups: Groups, *, has_choice_sets: bool
) -> SpellFit:
    problem = task.problem
    conditional = fit_conditional(task, lag_column)
    basis = conditional.coordinates.basis
    n_lags = 0 if lag_column is None else 1
    coef, levels = conditional.coordinates.to_parameters(conditional.theta[n_lags:])
    to_coef = conditional.likelihood.to_coef
    kept = basis.kept
    if lag_column is not None:
        coef[lag_column] = conditional.theta[0]
        kept = np.sort(np.append(kept, lag_column))

    finite, constant = _make_finite(conditional, Parameters(coef, levels))
    step_one = _fix_step_one(task, conditional, Parameters(coef, levels), constant, correlates)
    converged = conditional.converged
    effects: NormalEffects | StepOne | None = step_one
    apes = task.partial_effects([], groups, conditional.influence, to_coef)
    averaging = task.averaging(deltas_of(problem, Logit(), coef), groups)
    if has_choice_sets:
        effects = None
        if averaging is not None:
            choices = lay_out(conditional.coordinates, task.spells, task.weights)
            own_effects = sum_own_effects(replace(choices, offset=step_one.index), averaging)
            apes = task.partial_effects(own_effects, groups, conditional.influence, to_coef)
    elif averaging is not None:
        step_two = _fit_step_two(step_one)
        summary, influence = _stack_steps(task, conditional, step_two, lag_column, averaging)
        after_delta = np.pad(to_coef, [(0, 0), (step_two.data.n_parameters, 0)])
        apes = task.partial_effects(summary.groups, groups, influence, after_delta)
        effects = _effects(step_one, step_two, summary)
        converged = converged and effects.converged

    dummy_levels = np.arange(len(levels)) + conditional.static.bounds[1]
    is_estimated = np.isin(dummy_levels, conditional.pilot.sample.effects.levels)
    return SpellFit(
        coef=task.coefficients(coef, conditional.bread, conditional.influence, to_coef),
        kept=kept,
        aliases={j: alias for j, alias in basis.aliases.items() if j != lag_column},
        levels=np.where(is_estimated, levels, np.nan),
        apes=apes,
        separation=conditional.pilot.separation,
        loglik=conditional.loglik,
        loglik_null=conditional.loglik_null,
        n_params=int(np.count_nonzero(conditional.free)),
        is_one_step=lag_column is None,
        n_iter=conditional.n_iter,
        converged=converged,
        likelihood=conditional.likelihood,
        separating=conditional.separating,
        for_prediction=finite,
        effects=effects,
    )


def fit_normal_effects(step_one: StepOne) -> NormalEffects:
    step_two = _fit_step_two(step_one)
    found = step_two.found
    summary = sum_posteriors(Logit(), step_two.data, found.maximum.theta, found.grid, found.modes, averaging=None)
    return _effects(step_one, step_two, summary)


def _make_finite(conditional: Conditional, fitted: Parameters) -> tuple[Parameters, float]:
    """Stand-ins for the dummies that predict perfectly, as far from the others as the fixed-effects logit has them."""
    if not conditional.is_certain.any():
        return fitted, 0.0
    static = conditional.static
    pilot = conditional.pilot
    of_pilot = pilot.sample.to_parameters(pilot.solution, static.n_levels)
    finite, constant = make_finite(collect_removed(static, Logit(), pilot.separation, of_pilot), Logit(), of_pilot)
    levels = fitted.levels.copy()
    for first, last in zip(static.bounds[1:-1], static.bounds[2:]):
        is_lost = np.isnan(of_pilot.levels[first:last])
        stand_ins = finite.levels[first:last] - finite.levels[first:last][~is_lost].mean()
        effect = levels[first - static.bounds[1] : last - static.bounds[1]]
        effect[is_lost] = effect[~is_lost].mean() + stand_ins[is_lost]
    return Parameters(fitted.coef + finite.coef - of_pilot.coef, levels), constant


def _fix_step_one(
    task: Task, conditional: Conditional, fitted: Parameters, constant: float, correlates: Correlates
) -> StepOne:
    problem = task.problem
    index = problem.combine(fitted.coef)
    for codes in problem.codes[1:]:
        index += fitted.levels[codes - problem.bounds[1]]
    centre = index[~conditional.is_certain].mean()
    index -= centre
    index[conditional.is_certain] = CERTAIN * (2 * problem.y[conditional.is_certain] - 1)
    rows = task.spells.rows
    return StepOne(
        task.spells.starts, task.weights, problem.y[rows], index[rows], centre - constant, correlates, task.control
    )


def _fit_step_two(step_one: StepOne) -> _StepTwo:
    step_one.control.announce("Fitting the distribution of the effects")
    n_spells = len(step_one.weights)
    among_spells = Problem(
        y=np.zeros(n_spells),
        columns=tuple(step_one.correlates.values),
        offsets=(),
        weights=step_one.weights,
        traits=ColumnTraits(binary=()),
        codes=np.zeros((1, n_spells), np.uint32),
        bounds=(0, 1),
    )
    singletons = Spells(np.arange(n_spells), np.arange(n_spells + 1))
    coordinates = find_coordinates(among_spells, Logit())
    data = SpellData(
        starts=step_one.starts,
        weights=step_one.weights,
        y=step_one.y,
        offset=step_one.index,
        dense=np.empty((len(step_one.y), 0)),
        codes=np.empty((len(step_one.y), 0), np.uint32),
        n_levels=0,
        constants=lay_out(coordinates, singletons, step_one.weights).with_dummies(),
    )
    start = np.zeros(data.n_parameters)
    return _StepTwo(
        coordinates, data, fit_integrated(Logit(), data, start, np.ones(len(start), bool), step_one.control)
    )


def _effects(step_one: StepOne, step_two: _StepTwo, summary: PosteriorSums) -> NormalEffects:
    found = step_two.found
    delta, (constant,) = step_two.coordinates.to_parameters(found.maximum.theta[:-1])
    kept = step_two.coordinates.basis.kept
    return normal_effects(step_one.correlates, kept, delta, constant - step_one.shift, found, summary)


def _stack_steps(
    task: Task,
    conditional: Conditional,
    step_two: _StepTwo,
    lag_column: int | None,
    averaging: Averaging,
) -> tuple[PosteriorSums, np.ndarray]:
    """The posteriors' sums, with step one's parameters between δ and σ, and each spell's influence on all of them.

    Those of step one are in the index already, so here they are zero, and only their derivatives count.
    """
    rows = task.spells.rows
    found = step_two.found
    codes = conditional.coordinates.codes(rows)
    fixed_columns = conditional.coordinates.dense(rows, codes)
    fixed_columns -= fixed_columns[0].copy()  # the constant takes up any shift
    lag = [] if lag_column is None else [task.problem.columns[lag_column][rows]]
    dense = np.column_stack([*lag, fixed_columns])
    data = replace(step_two.data, dense=dense, codes=codes, n_levels=conditional.coordinates.n_levels)

    is_fixed = np.ones(data.n_parameters + 1, bool)
    is_fixed[: step_two.data.n_parameters] = False
    is_fixed[-1] = False
    theta = np.zeros(len(is_fixed))
    theta[~is_fixed] = found.maximum.theta
    summary = sum_posteriors(Logit(), data, theta, found.grid, found.modes, averaging)

    influence = np.empty_like(summary.scores)
    influence[:, is_fixed] = conditional.influence
    response = -summary.information[np.ix_(~is_fixed, is_fixed)]
    scores = stack_on(conditional.influence, summary.scores[:, ~is_fixed], response)
    influence[:, ~is_fixed] = scores @ invert(summary.information[np.ix_(~is_fixed, ~is_fixed)], found.free)
    return summary, influence
