"""Correlated random effects, as a start for the parameters and to place each spell's grid."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from skfe._core.problem import Problem, constant
from skfe._core.spells import Spells
from skfe._families.family import Family
from skfe._numerics.short_panel.correlates import find_correlates
from skfe._numerics.short_panel.maximised import Maximised
from skfe._numerics.short_panel.random_effects import maximise_integrated
from skfe._numerics.short_panel.screening import CERTAIN
from skfe._numerics.short_panel.spell_fit import Task
from skfe._numerics.solve.sample import Parameters

_LEAST_SIGMA, _MOST_SIGMA = 0.5, 8.0  # in the link's scale. A wider grid adds only nodes at which no outcome changes.
_MOST_LEVELS = 100  # of an effect whose dummies' means help to place the grid. More would mostly add noise, and work.


class Pilot(NamedTuple):
    parameters: Parameters  # with the levels of the dummies
    indices: np.ndarray  # (rows, states), with the prior mean of the spell's effect
    sigma: float
    likelihood: Maximised


def fit_pilot(
    task: Task,
    family: Family,
    states: tuple[Problem, ...],
    initial: list[np.ndarray],
    dynamic: list[int],
    kept: np.ndarray,
    is_certain: np.ndarray,
) -> Pilot:
    """The columns that are not `kept` have no part in it, nor have the rows that are certain.

    `initial` holds the outcomes before a spell, each by row.
    """
    problem, spells = task.problem, task.spells
    columns = tuple(column if j in kept else constant(0.0, problem.n_rows) for j, column in enumerate(problem.columns))
    problem = replace(problem, columns=columns, changes=(), long_run=None)
    exogenous = [j for j in kept.tolist() if j not in dynamic]
    correlates = find_correlates(problem, spells, initial, exogenous, "means", _MOST_LEVELS)

    is_open = ~is_certain[spells.rows]
    sizes = spells.sums(is_open.astype(np.intp))
    open_spells = Spells(np.arange(sizes.sum()), np.append(0, np.cumsum(sizes[sizes > 0])))
    of_open_rows = replace(task, problem=problem.with_rows(spells.rows[is_open]), spells=open_spells)
    fit = maximise_integrated(of_open_rows, family, replace(correlates, values=correlates.values[:, sizes > 0]))
    coef_and_delta, levels = fit.coordinates.to_parameters(fit.found.maximum.theta[:-1])
    coef, delta = np.split(coef_and_delta, [len(columns)])

    has_dummies = len(problem.codes) > 1
    shared = (
        levels[problem.codes[1:] - problem.bounds[1]].sum(axis=0) if has_dummies else np.full(problem.n_rows, levels[0])
    )
    shared[spells.rows] += (delta @ correlates.values)[spells.of_row]
    index = np.column_stack([shared + state.combine(coef) for state in states])
    index[is_certain] = CERTAIN * (2 * problem.y[is_certain, None] - 1)
    sigma = family.link_scale * np.clip(fit.found.sigma / family.link_scale, _LEAST_SIGMA, _MOST_SIGMA)
    likelihood = fit.as_maximised(family, replace(open_spells, rows=spells.rows[is_open]), len(columns))
    return Pilot(Parameters(coef, levels if has_dummies else levels[:0]), index, float(sigma), likelihood)
