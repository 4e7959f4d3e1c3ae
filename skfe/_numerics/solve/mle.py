"""Maximum likelihood from start to end: remove what is perfectly classified, lay out the rest, and climb."""

from dataclasses import dataclass, replace

import numpy as np

from skfe._core.problem import Problem
from skfe._families import PILOT
from skfe._families.family import Family
from skfe._numerics.solve.ascent import Ascent, maximise
from skfe._numerics.solve.perfect_dummies import find_perfect_cell
from skfe._numerics.solve.sample import Parameters, Sample, Solution, draw_sample
from skfe._numerics.solve.scale import maximise_with_scale
from skfe._numerics.solve.separated_rows import find_separated, may_be_separated
from skfe._numerics.solve.separation import Separation, remove_classified
from skfe._numerics.solve.steps import Control, first_point


class NothingToFit(Exception):
    """Every row is perfectly classified."""

    def __init__(self, separation: Separation) -> None:
        self.separation = separation


@dataclass(frozen=True)
class Fit:
    """An uncorrected fit to some rows of a problem."""

    problem: Problem
    sample: Sample
    solution: Solution
    separation: Separation
    n_iter: int
    converged: bool
    separating: tuple[int, ...]  # the columns whose coefficients run off to infinity

    @property
    def coef(self) -> np.ndarray:
        """For all of the problem's columns; zero for a dropped one."""
        return self.sample.basis.to_coef(self.solution.beta)


def fit_likelihood(
    problem: Problem,
    family: Family,
    control: Control,
    rows: np.ndarray | None = None,
    start: Parameters | None = None,
) -> Fit:
    """Fit the rows of a mask, by default all."""
    control.announce("Maximising the likelihood")
    score_signs = family.score_signs(problem.y)
    separation = Separation.keeping(problem, rows)
    while True:
        separation = remove_classified(problem, score_signs, separation)
        if not problem.shards.have_rows(np.count_nonzero(separation.keep)):
            raise NothingToFit(separation)
        sample, ascent = _climb(draw_sample(problem, family, separation.keep), control, start)
        separating = _separating(sample, ascent)
        dummy = find_perfect_cell(problem, score_signs, separation.keep, separating) if separating else None
        if dummy is not None:
            separation = separation.without_dummy(problem, dummy)
            continue
        narrowed = _without_separated_rows(separation, problem, sample, ascent, control)
        if narrowed is None:
            return Fit(problem, sample, ascent.solution, separation, ascent.n_iter, ascent.converged, separating)
        separation = narrowed


def _climb(sample: Sample, control: Control, start: Parameters | None) -> tuple[Sample, Ascent]:
    """The sample, whose family has the fitted scale if it has one, and where the iteration ended."""
    if not sample.family.is_concave:  # the pilot has the same separation and does not hide it. It also gives a start.
        pilot = maximise(replace(sample, family=PILOT), control, sample.origin())
        return sample, pilot if pilot.separated else maximise(sample, control, pilot.solution)
    if sample.family.has_scale:
        return maximise_with_scale(sample, control, start)
    return sample, maximise(sample, control, first_point(sample, start))


def _without_separated_rows(
    separation: Separation, problem: Problem, sample: Sample, ascent: Ascent, control: Control
) -> Separation | None:
    """Remove what no rule finds beforehand, if the ascent shows signs of it. None if there is nothing to remove."""
    drops_all = sample.family.drops_separated_rows
    is_suspect = may_be_separated(sample, ascent) if drops_all else ascent.drift is not None
    if is_suspect and len(problem.codes) > 2:  # for one effect or two, the rules are exact
        rows = find_separated(sample, control, by_effects_alone=True)
        if problem.shards.any(len(rows) > 0):
            return separation.without_rows(rows)
    if is_suspect and drops_all:
        rows = find_separated(sample, control, by_effects_alone=False)
        if problem.shards.any(len(rows) > 0):
            return separation.without_rows(rows, n_by_regressors=problem.shards.sum(len(rows)))
    return None


def _separating(sample: Sample, ascent: Ascent) -> tuple[int, ...]:
    """The columns whose coefficients were still moving when the likelihood had stopped rising."""
    if ascent.drift is None or ascent.converged:
        return ()
    speed = abs(sample.basis.to_coef(ascent.drift.beta)) * sample.basis.spread
    return tuple(np.flatnonzero(speed > 1e-3 * speed.max(initial=0)).tolist())
