"""The estimator from start to end: screen the terms, fit the pilot, solve the moments, and average."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from skfe._core.codes import any_of
from skfe._core.problem import Problem
from skfe._core.spells import Spells
from skfe._families.family import Family
from skfe._numerics.corrected_fit import Groups
from skfe._numerics.differencing.batches import Setting, find_nearness, make_batches
from skfe._numerics.differencing.chain_means import GroupMeans
from skfe._numerics.differencing.pilot import fit_pilot
from skfe._numerics.differencing.solution import Equations, Root, find_root, sum_moments
from skfe._numerics.partial_effects.long_run_deltas import deltas_of
from skfe._numerics.projection.linalg import independent
from skfe._numerics.short_panel.screening import Screening
from skfe._numerics.short_panel.spell_fit import SpellEstimates, Task
from skfe._numerics.solve.sample import draw_sample
from skfe._numerics.solve.separation import Separation

_FAR = 0.1  # a row's nearness to the grid


class Dynamics(NamedTuple):
    """How a problem uses the lags of its outcome."""

    lags: dict[int, np.ndarray]  # the lagged outcomes by row, under their distance in periods. A static model has none.
    regressors: list[int]
    states: tuple[Problem, ...]  # as in a `Setting`


@dataclass(frozen=True)
class Differenced(SpellEstimates):
    levels: np.ndarray  # of the dummies; NaN for one whose rows are certain
    share_of_short_spells: float  # in the information on the lagged outcome
    nearness: np.ndarray  # of each row to its spell's grid


def fit_by_differencing(
    task: Task, family: Family, dynamics: Dynamics, screening: Screening, groups: Groups
) -> Differenced:
    problem, spells, control = task.problem, task.spells, task.control
    keep = screening.fit.separation.keep
    basis = screening.fit.sample.basis
    if dynamics.regressors:
        basis = draw_sample(replace(screening.static, columns=problem.columns), family, keep).basis
    to_coef = basis.matrix
    n_leading = to_coef.shape[1]

    control.announce("Fitting random effects, to place the grid")
    quiet = replace(task, control=replace(control, verbose=0, max_iter=200))
    initial = _initial_outcomes(dynamics, spells)
    by_row = [outcomes[_spell_of_row(spells)] for outcomes in initial]
    pilot = fit_pilot(quiet, family, dynamics.states, by_row, dynamics.regressors, basis.kept, screening.is_certain)
    nearness = find_nearness(family, pilot.indices, pilot.sigma)
    if (nearness[keep] < _FAR).any():
        to_coef = _basis_of_near_rows(problem, spells, basis.kept, nearness)
    setting = Setting(
        family=family,
        states=dynamics.states,
        dynamic=dynamics.regressors,
        to_coef=to_coef,
        pilot_index=pilot.indices,
        nearness=nearness,
        sigma=pilot.sigma,
        ridge=1 / len(spells),
    )
    batches = make_batches(setting, spells, (1 << np.arange(len(initial))) @ initial[::-1].astype(np.intp))

    def equations(theta: np.ndarray, averages: bool) -> Equations:
        means = None
        if averages and problem.changes:
            coef = pilot.parameters.coef + to_coef @ theta[:n_leading]
            deltas = [deltas_of(state, family, coef) for state in dynamics.states]
            means = GroupMeans(deltas, [problem.weights_within(group) for group in groups])
        return sum_moments(batches, task.weights, theta, means)

    control.announce(f"Solving the moments of {len(spells):,} spells")
    root = find_root(equations, np.append(np.ones(n_leading, bool), _free_levels(problem, spells, keep)), control)
    influence = root.at.by_spell @ root.inverse.T
    apes = task.partial_effects(root.at.groups, groups, influence, to_coef)
    if root.converged and problem.changes:  # the influences add up to the last step
        apes = [replace(ape, values=ape.values + ape.influence().values.sum(axis=0)) for ape in apes if ape.influence]

    coef = pilot.parameters.coef + to_coef @ root.theta[:n_leading]
    levels = pilot.parameters.levels + root.theta[n_leading:]
    has_rows = np.bincount(problem.codes[1:, keep].ravel() - problem.bounds[1], minlength=len(levels)) > 0
    return Differenced(
        coef=task.coefficients(coef, root.inverse, influence, to_coef),
        kept=basis.kept,
        aliases=basis.aliases,
        separation=_without_certain_rows(problem, screening),
        levels=np.where(has_rows, levels, np.nan),
        apes=apes,
        n_iter=root.n_iter,
        converged=root.converged,
        likelihood=pilot.likelihood,
        share_of_short_spells=_share_of_short_spells(root, to_coef[dynamics.regressors]),
        nearness=nearness,
    )


def _initial_outcomes(dynamics: Dynamics, spells: Spells) -> np.ndarray:
    """By (periods before a spell, spells), from the latest back. One that no row of the spell uses is zero.

    Where the formula skips a lag, that outcome is a longer lag of a later row.
    """
    initial = np.zeros((max(dynamics.lags, default=0), len(spells)))
    for lag, outcomes in dynamics.lags.items():
        for position in range(lag):
            has_row = spells.sizes > position
            initial[lag - position - 1, has_row] = outcomes[spells.rows[spells.starts[:-1][has_row] + position]]
    return initial


def _spell_of_row(spells: Spells) -> np.ndarray:
    """In the problem's order of the rows."""
    numbers = np.empty(len(spells.rows), np.intp)
    numbers[spells.rows] = spells.of_row
    return numbers


def _basis_of_near_rows(problem: Problem, spells: Spells, kept: np.ndarray, nearness: np.ndarray) -> np.ndarray:
    """Whitens the columns within spells, so that the far rows' large values do not set the length of a step."""
    weights = nearness[spells.rows, None]
    columns = np.array([problem.columns[j][spells.rows] for j in kept]).reshape(len(kept), len(weights)).T
    centred = columns - (spells.sums(weights * columns) / spells.sums(weights))[spells.of_row]
    to_coef = np.zeros((len(problem.columns), len(kept)))
    to_coef[kept] = np.linalg.inv(np.linalg.qr(centred * np.sqrt(weights / weights.sum()), mode="r"))
    return to_coef


def _without_certain_rows(problem: Problem, screening: Screening) -> Separation:
    """The spells that never change stay, since they count in the moments."""
    found = screening.fit.separation
    n_dummies = problem.n_levels - problem.bounds[1]
    limits = np.append(np.full(problem.bounds[1], np.nan), found.limits[len(found.limits) - n_dummies :])
    by_dummies = any_of([dummy.marks(problem) for dummy in found.dummies], problem.n_rows)
    return Separation(~screening.is_certain, limits, found.dummies, n_by_dummies=int(np.count_nonzero(by_dummies)))


def _free_levels(problem: Problem, spells: Spells, keep: np.ndarray) -> np.ndarray:
    """A mask of dummies that span the others within the spells, on the informative rows."""
    is_kept = keep[spells.rows]
    codes = problem.codes[1:, spells.rows[is_kept]] - problem.bounds[1]
    n_rows, n_levels = codes.shape[1], problem.n_levels - problem.bounds[1]
    rows = np.tile(np.arange(n_rows), len(codes))
    dummies = sparse.csr_array((np.ones(codes.size), (rows, codes.ravel())), shape=(n_rows, n_levels))
    spell = spells.of_row[is_kept]
    sums = sparse.csr_array((np.bincount(spell)[spell] ** -0.5, (spell, np.arange(n_rows)))) @ dummies
    gram = (dummies.T @ dummies).toarray()
    return independent(gram - (sums.T @ sums).toarray(), gram.diagonal())


def _share_of_short_spells(root: Root, of_lags: np.ndarray) -> float:
    """The greatest for any coefficient of the lagged outcome, with the other parameters profiled out."""
    leading = slice(of_lags.shape[1])
    rows, columns = of_lags @ root.inverse[leading], root.inverse[:, leading] @ of_lags.T
    variances = np.vecdot(rows[:, leading], of_lags)
    of_short = -np.vecdot(rows @ root.at.of_short_spells, columns.T)
    return float((of_short[variances != 0] / variances[variances != 0]).max(initial=0))
