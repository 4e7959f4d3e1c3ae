"""The unit effects by maximum likelihood, with all other parameters held. The estimates need none; prediction does."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem, take
from skfe._families.family import Family
from skfe._families.rows import terms_of
from skfe._numerics.projection.normalisation import count_identified, link_effects, normalise
from skfe._numerics.projection.sorting import arrange, count_rows, sort_rows
from skfe._numerics.solve.concentration import concentrate_out
from skfe._numerics.solve.sample import Parameters
from skfe._numerics.solve.separation import Separation


class WithUnitEffects(NamedTuple):
    parameters: Parameters  # NaN for a level without a finite value
    separation: Separation  # also without the units whose outcome never changes
    loglik: float
    n_levels: int  # those that the rows identify


def fit_unit_effects(problem: Problem, family: Family, fitted: Parameters, separation: Separation) -> WithUnitEffects:
    """`fitted` has the levels of the effects after the unit."""
    unit, n_units = problem.codes[0], problem.bounds[1]
    n_rows = np.bincount(unit, separation.keep, n_units)
    n_events = np.bincount(unit, separation.keep * problem.y, n_units)
    changes = (n_events > 0) & (n_events < n_rows)
    keep = separation.keep & changes[unit]
    limits = separation.limits.copy()
    limits[:n_units] = np.where(changes | (n_rows == 0), np.nan, np.where(n_events > 0, np.inf, -np.inf))

    levels = np.append(np.full(n_units, np.nan), fitted.levels)
    rows, starts = sort_rows(unit, count_rows(unit, n_units, keep), keep)
    y, weights = problem.y[rows], take(problem.weights, rows)
    index = problem.combine(fitted.coef)[rows] + levels[problem.codes[1:, rows]].sum(axis=0)
    levels[:n_units][changes] = concentrate_out(family, y, index, weights, starts, jeffreys=False)
    terms = terms_of(family, y, index + levels[unit[rows]])

    links = link_effects(problem, keep, present=~np.isnan(levels))
    _, effects = arrange(problem.codes, problem.n_levels, keep)
    return WithUnitEffects(
        parameters=Parameters(fitted.coef, normalise(levels, links)),
        separation=replace(separation, keep=keep, limits=limits),
        loglik=float(weights @ (terms.exponent + np.log(terms.factor))),
        n_levels=count_identified(effects, links),
    )
