"""Correlated random effects: the regressors, the dummies, δ and σ by one likelihood."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from skfe._core.changes import Change, Counterfactual, LongRun
from skfe._core.problem import ColumnTraits, Problem, constant
from skfe._core.spells import Spells
from skfe._families.family import Family
from skfe._families.logit import Logit
from skfe._numerics.corrected_fit import Groups
from skfe._numerics.inference.influence import stack_on
from skfe._numerics.partial_effects.long_run_deltas import deltas_of
from skfe._numerics.projection.linalg import independent
from skfe._numerics.short_panel.correlates import Correlates
from skfe._numerics.short_panel.dense_newton import invert
from skfe._numerics.short_panel.extension import extend
from skfe._numerics.short_panel.feedback import Feedback, for_unseen_units
from skfe._numerics.short_panel.grids import Grid
from skfe._numerics.short_panel.integrated_likelihood import Integrated, fit_integrated
from skfe._numerics.short_panel.maximised import Maximised
from skfe._numerics.short_panel.posterior_means import PosteriorSums, sum_posteriors
from skfe._numerics.short_panel.screening import CERTAIN
from skfe._numerics.short_panel.spell_data import Coordinates, Derivatives, SpellData, lay_out
from skfe._numerics.short_panel.spell_fit import SpellFit, Task, normal_effects, separating_columns
from skfe._numerics.solve.mle import NothingToFit, fit_likelihood
from skfe._numerics.solve.null_model import null_loglik
from skfe._numerics.solve.sample import Parameters, draw_sample
from skfe._numerics.solve.separation import Separation, remove_classified
from skfe._numerics.solve.stand_ins import collect_removed, make_finite


class IntegratedFit(NamedTuple):
    coordinates: Coordinates  # of the problem's columns, and then of z
    data: SpellData
    free: np.ndarray  # a mask of the data's parameters
    found: Integrated

    def as_maximised(self, family: Family, spells: Spells, n_columns: int) -> Maximised:
        """`spells` are the data's, and `n_columns` counts the problem's columns without z."""
        found = self.found

        def scoring(data: SpellData, theta: np.ndarray) -> tuple[Derivatives, np.ndarray]:
            sums = sum_posteriors(family, data, theta, found.grid, found.modes, averaging=None)
            return sums.derivatives(), sums.scores

        to_coef = self.coordinates.basis.matrix[:n_columns]
        return Maximised(spells, self.data, found.maximum.theta, found.free, to_coef, scoring, has_correlates=True)


def maximise_integrated(
    task: Task, family: Family, correlates: Correlates, keep: np.ndarray | None = None
) -> IntegratedFit:
    """The rows outside the mask `keep` are certain of their outcome, and add nothing."""
    spells = task.spells
    coordinates = find_coordinates(_with_correlates(task.problem, spells, correlates), family, keep)
    coordinates = coordinates.with_constants_apart(first_constant=len(task.problem.columns))
    data = lay_out(coordinates, spells, task.weights)
    row_weights = data.row_weights
    if keep is not None and not keep.all():
        is_open = keep[spells.rows]
        certain = (2 * data.y - 1) * (CERTAIN if family.is_concave else CERTAIN**4)  # the cauchit has long tails
        data = replace(data, offset=np.where(is_open, data.offset, certain), dense=data.dense * is_open[:, None])
        row_weights = row_weights * is_open
    gram = replace(data, dense=data.dense[:, :0]).gram(row_weights)
    free = np.append(np.ones(len(coordinates.basis.kept), bool), independent(gram, gram.diagonal()))
    found = fit_integrated(family, data, np.zeros(data.n_parameters), free, task.control)
    return IntegratedFit(coordinates, data, free, found)


def fit_random_effects(
    task: Task,
    family: Family,
    correlates: Correlates,
    moves: Sequence[Change],
    added: np.ndarray,
    groups: Groups,
    feedback: Feedback | None = None,
) -> SpellFit:
    """`moves` says how z moves in each of the problem's changes. `added` holds further variables that check z.

    With `feedback`, z holds what that first step estimated, and the errors allow for it.
    """
    problem = task.problem
    n_columns = len(problem.columns)
    separation = _find_certain_rows(task)
    integrated = maximise_integrated(task, family, correlates, separation.keep)
    coordinates, data, free, found = integrated
    basis = coordinates.basis
    n_dense = len(basis.kept)

    theta = found.maximum.theta
    all_coef, levels = coordinates.to_parameters(theta[:-1])
    coef, delta = np.split(all_coef, [n_columns])
    averaging = task.averaging(deltas_of(_with_moves(coordinates.problem, n_columns, moves), family, all_coef), groups)
    shifts = added[:, :0] if feedback is None else feedback.shifts
    beside_z = np.hstack([shifts, added])
    with_zeros = np.append(np.zeros(beside_z.shape[1]), theta)
    finer = Grid(found.grid.level + 1)  # the errors need second derivatives, which settle later than the estimates
    whole = sum_posteriors(family, data.with_constants(beside_z), with_zeros, finer, found.modes, averaging)
    extended, summary = whole.without_first(shifts.shape[1]), whole.without_first(beside_z.shape[1])
    bread = invert(summary.information, found.free)
    to_coef = basis.matrix[:n_columns]

    # The noise of a first step shifts the index by spell, as coefficients of the shifts would.
    on_shifts, of_earlier_state = (shifts, None) if feedback is None else feedback.along_shifts(correlates, delta)
    response = -whole.information[beside_z.shape[1] :, : shifts.shape[1]]
    scores = stack_on(on_shifts, summary.scores, response)
    if feedback is not None:
        scores[:, :n_dense] += feedback.on_scores_of_z(correlates, whole.scores.sum(axis=0)) @ basis.matrix[n_columns:]
    influence = scores @ bread
    on_all = np.hstack([on_shifts, np.zeros_like(added), influence])
    apes = task.partial_effects(whole.groups, groups, on_all, np.pad(basis.matrix, [(0, 0), (beside_z.shape[1], 0)]))

    has_dummies = len(problem.codes) > 1
    drifting = separating_columns(basis, found.maximum.drifting[:n_dense])
    separating = tuple(j for j in drifting if j < n_columns)
    of_correlates = tuple(correlates.terms[j - n_columns] for j in drifting if j >= n_columns)
    if any(term.kind != "initial" and not 0 <= term.source < n_columns for term in of_correlates):
        of_correlates = ()  # a rare pattern of periods, which is no term of the formula and changes no coefficient
    kept_correlates = basis.kept[basis.kept >= n_columns] - n_columns
    has_rows = np.bincount(coordinates.problem.codes[:, separation.keep].ravel(), minlength=len(levels)) > 0
    fitted = Parameters(all_coef, np.where(has_rows, levels, np.nan))
    finite, shift = _make_finite(coordinates.problem, task.spells, family, separation, fitted, found.sigma, summary)
    intercept = 0.0 if has_dummies else levels[0]
    effects = normal_effects(correlates, kept_correlates, delta, intercept, found, summary)
    of_dummies = slice(None if has_dummies else 0)
    limits = np.append(np.full(problem.bounds[1], np.nan), separation.limits[of_dummies])
    is_checked = added.size and found.sigma > 0 and found.maximum.converged and not drifting
    move = extend(family, data, found, added, extended.derivatives(), task.control) if is_checked else None
    to_ancillary = _to_ancillary(coordinates, n_columns + kept_correlates, has_rows)
    return SpellFit(
        coef=task.coefficients(coef, bread, influence, to_coef),
        kept=basis.kept[basis.kept < n_columns],
        aliases={j: alias[:n_columns] for j, alias in basis.aliases.items() if j < n_columns},
        levels=fitted.levels[of_dummies],
        apes=[ape if ape.gradient is None else replace(ape, gradient=ape.gradient[:, :n_columns]) for ape in apes],
        separation=replace(separation, limits=limits),
        loglik=summary.loglik,
        loglik_null=null_loglik(problem, family, separation.keep),
        n_params=int(np.count_nonzero(free)) + 1,  # σ counts at its boundary too
        is_one_step=True,
        n_iter=found.maximum.n_iter,
        converged=found.maximum.converged and not separating and not of_correlates,
        likelihood=integrated.as_maximised(family, task.spells, n_columns),
        separating=separating,
        separating_correlates=of_correlates,
        for_prediction=Parameters(finite.coef[:n_columns], finite.levels[of_dummies]),
        shift_for_prediction=shift,
        without_own_variation=_without_own_variation(problem, task.spells, basis.aliases),
        effects=effects,
        move_with_trends=None if move is None else to_coef @ move[:n_dense],
        move_with_earlier_state=(
            None if of_earlier_state is None else to_coef @ (bread @ response @ of_earlier_state)[:n_dense]
        ),
        effects_for_prediction=None if feedback is None else for_unseen_units(effects, correlates, task.weights),
        ancillary=task.coefficients(to_ancillary @ theta, bread, influence, to_ancillary),
    )


def _find_certain_rows(task: Task) -> Separation:
    """The rows that a further effect, a dummy or a category classifies perfectly. The unit's effect classifies none."""
    problem = task.problem
    pooled = _with_correlates(problem, task.spells, Correlates([], np.empty((0, len(task.spells)))))
    pooled = replace(pooled, traits=problem.traits)
    if np.ptp(problem.y) == 0:
        return Separation.keeping(pooled)
    if not problem.traits.against_base and sum(problem.traits.binary) < 2:  # no category lacks a column of its own
        separation = remove_classified(pooled, Logit().score_signs(problem.y), Separation.keeping(pooled))
        if not separation.keep.any():
            raise NothingToFit(separation)
        return separation
    rough = replace(task.control, solver="auto", tol=1e-4, max_iter=200, verbose=0)
    return fit_likelihood(pooled, Logit(), rough).separation


def _make_finite(
    pooled: Problem,
    spells: Spells,
    family: Family,
    separation: Separation,
    fitted: Parameters,
    sigma: float,
    summary: PosteriorSums,
) -> tuple[Parameters, float]:
    """Stand-ins for the parameters that predict perfectly, with each effect at its posterior mean, and a constant."""
    if separation.keep.all():
        return fitted, 0.0
    means = np.add.reduceat(summary.nodes * summary.masses, np.cumsum(summary.node_counts) - summary.node_counts)
    index = pooled.combine(fitted.coef)
    index[spells.rows] += sigma * means[spells.of_row]
    unweighted = replace(pooled, weights=constant(1.0, pooled.n_rows))
    return make_finite(collect_removed(unweighted, family, separation, fitted, index), family, fitted)


def _without_own_variation(problem: Problem, spells: Spells, aliases: dict[int, np.ndarray]) -> tuple[int, ...]:
    """The columns that vary within spells, but only as the dummies and other columns do: age beside years.

    Such columns span a variable of z. Their coefficients are then told only by leaving that variable out.
    """
    n_columns = len(problem.columns)
    spanning = {k for j, alias in aliases.items() if j >= n_columns for k in np.flatnonzero(alias[:n_columns]).tolist()}
    return tuple(j for j in sorted(spanning) if spells.any_varies(problem.columns[j][spells.rows]))


def _to_ancillary(coordinates: Coordinates, correlates: np.ndarray, has_rows: np.ndarray) -> np.ndarray:
    """The matrix that takes θ to the constant, the coefficients of these columns, and σ.

    The constant is the sum of each effect's mean level, among those that have rows.
    """
    to_coef = coordinates.basis.matrix
    bounds = coordinates.problem.bounds
    shares = has_rows / np.repeat(np.add.reduceat(has_rows, bounds[:-1], dtype=int), np.diff(bounds))
    intercept = np.append(-(coordinates.table @ shares) @ to_coef, shares)
    delta = np.pad(to_coef[correlates], [(0, 0), (0, len(shares))])
    return linalg.block_diag(np.vstack([intercept, delta]), 1.0)


def find_coordinates(problem: Problem, family: Family, keep: np.ndarray | None = None) -> Coordinates:
    """All of the problem's effects become dummies. Columns that they and the earlier columns span are left out."""
    keep = np.ones(problem.n_rows, bool) if keep is None else keep
    return Coordinates.of(problem, draw_sample(problem, family, keep), first_effect=0)


def _with_moves(problem: Problem, n_columns: int, moves: Sequence[Change]) -> Problem:
    """For a problem that has z after its first `n_columns`, the changes in which z moves too."""
    n_correlates = len(problem.columns) - n_columns

    def join(own: Counterfactual, of_z: Counterfactual) -> Counterfactual:
        with_offsets_last = {j if j < n_columns else j + n_correlates: values for j, values in own.items()}
        return with_offsets_last | {n_columns + k: values for k, values in of_z.items()}

    def join_changes(own: Change, of_z: Change) -> Change:
        return replace(
            own,
            counterfactuals=tuple(map(join, own.counterfactuals, of_z.counterfactuals)),
            base=None if own.base is None else join(own.base, of_z.base or {}),
            at=join(own.at, of_z.at),
        )

    long_run = problem.long_run
    if long_run is not None:
        states = tuple(join(state, {}) for state in long_run.states)
        long_run = LongRun(states, tuple(tuple(map(join_changes, changes, moves)) for changes in long_run.changes))
    return replace(problem, changes=tuple(map(join_changes, problem.changes, moves)), long_run=long_run)


def _with_correlates(problem: Problem, spells: Spells, correlates: Correlates) -> Problem:
    """z comes after the columns, and the unit's effect goes. If no other is left, a single level is the constant."""
    spell_of_row = np.empty(problem.n_rows, np.intp)
    spell_of_row[spells.rows] = spells.of_row
    columns = (*problem.columns, *(values.take(spell_of_row) for values in correlates.values))
    rounding = problem.traits.rounding
    if rounding is not None:
        rounding = np.pad(rounding, [(0, len(correlates.terms)), (0, 0)])
    references = problem.traits.references
    traits = ColumnTraits(binary=(), references=references, rounding=rounding, n_leading=len(problem.columns))
    if len(problem.codes) == 1:
        return replace(problem, columns=columns, traits=traits, codes=np.zeros_like(problem.codes), bounds=(0, 1))
    n_units = problem.bounds[1]
    bounds = tuple(bound - n_units for bound in problem.bounds[1:])
    return replace(problem, columns=columns, traits=traits, codes=problem.codes[1:] - np.uint32(n_units), bounds=bounds)
