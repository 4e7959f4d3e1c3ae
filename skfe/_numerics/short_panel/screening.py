"""A rough fixed-effects logit without the lagged outcome, which shows the terms and rows that are informative.

Separation by regressors depends neither on the link nor on how the effects are got rid of. The lag is left out since it
separates any panel of two periods, which only a likelihood with a parameter for each unit minds.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from skfe._core.problem import Problem
from skfe._core.spells import Spells
from skfe._families.logit import Logit
from skfe._numerics.short_panel.spell_fit import Task
from skfe._numerics.solve.mle import Fit, fit_likelihood

CERTAIN = 1000.0  # an index at which a row's outcome is beyond doubt, so that the row adds nothing


@dataclass(frozen=True)
class Screening:
    static: Problem  # with spells for its first effect, and zeros for the columns that use the lag
    fit: Fit
    is_informative: np.ndarray  # a mask of the spells that the fit has rows of
    is_certain: np.ndarray  # rows that a dummy classifies perfectly


def screen(task: Task, dynamic: Sequence[int]) -> Screening:
    """`dynamic` holds the regressors that use the lagged outcome."""
    static = task.problem
    if dynamic:  # their columns stay, so that the others keep their numbers
        columns = (np.zeros(static.n_rows) if j in dynamic else column for j, column in enumerate(static.columns))
        static = replace(with_spell_effects(static, task.spells), columns=tuple(columns))
    fit = fit_likelihood(static, Logit(), replace(task.control, solver="auto", tol=1e-4, max_iter=200, verbose=0))
    is_informative = task.spells.sums(fit.separation.keep[task.spells.rows]) > 0
    return Screening(static, fit, is_informative, _certain_rows(static, fit, task.spells.subset(is_informative)))


def with_spell_effects(problem: Problem, spells: Spells) -> Problem:
    """The spells take the units' place."""
    added = len(spells) - problem.bounds[1]
    codes = problem.codes + np.uint32(added)
    codes[0, spells.rows] = spells.of_row
    return replace(problem, codes=codes, bounds=(0, *(bound + added for bound in problem.bounds[1:])))


def _certain_rows(static: Problem, fit: Fit, informative: Spells) -> np.ndarray:
    """The removed rows of spells that are not removed, and all rows that depend on a parameter with no finite value."""
    is_certain = np.zeros(static.n_rows, bool)
    is_certain[informative.rows] = ~fit.separation.keep[informative.rows]
    is_estimated = np.zeros(static.n_levels, bool)
    is_estimated[fit.sample.effects.levels] = True
    for codes in static.codes[1:]:
        is_certain |= ~is_estimated[codes]
    for dummy in fit.separation.dummies:
        is_certain |= dummy.marks(static)
    return is_certain
