"""Maximum likelihood from start to end: remove what is perfectly classified, lay out the rest, and climb."""

from dataclasses import dataclass, replace

import numpy as np

from skfe._core.problem import Problem
from skfe._families.family import Family
from skfe._numerics.solve.ascent import Ascent, maximise
from skfe._numerics.solve.perfect_dummies import find_perfect_cell
from skfe._numerics.solve.sample import Parameters, Sample, Solution, draw_sample
from skfe._numerics.solve.scale import first_scale, maximise_with_scale
from skfe._numerics.solve.separated_rows import PILOT, find_separated, may_be_separated
from skfe._numerics.solve.separation import Separation, remove_classified, remove_dummy, remove_further
from skfe._numerics.solve.steps import Control, first_point


class NothingToFit(Exception):
    """Every row is perfectly classified."""

    def __init__(self, separation: Separation) -> None:
        self.separation = separation


@dataclass(frozen=True)
class Fit:
    """An uncorrected fit to some rows of a problem."""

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
    separation = remove_classified(problem, score_signs, np.ones(problem.n_rows, bool) if rows is None else rows)
    while True:
        if not problem.shards.have_rows(np.count_nonzero(separation.keep)):
            raise NothingToFit(separation)
        sample, ascent = _climb(draw_sample(problem, family, separation.keep), control, start)
        separating = _separating(sample, ascent)
        dummy = find_perfect_cell(problem, score_signs, separation.keep, separating) if separating else None
        if dummy is not None:
            separation = remove_dummy(problem, score_signs, separation, dummy)
            continue
        narrowed = _without_separated_rows(problem, score_signs, separation, sample, ascent, control)
        if narrowed is not None:
            separation = narrowed
            continue
        return Fit(sample, ascent.solution, separation, ascent.n_iter, ascent.converged, separating)


def _climb(sample: Sample, control: Control, start: Parameters | None) -> tuple[Sample, Ascent]:
    """The sample, whose family has the fitted scale if it has one, and where the iteration ended."""
    if not sample.family.is_concave:  # the pilot has the same separation and does not hide it. It also gives a start.
        pilot = maximise(replace(sample, family=PILOT), control, sample.origin())
        return sample, pilot if pilot.separated else maximise(sample, control, pilot.solution)
    if sample.family.has_scale:
        sample = sample.with_scale(first_scale(sample))
    point = first_point(sample) if start is None else sample.to_solution(start)
    if sample.family.has_scale:
        return maximise_with_scale(sample, control, point)
    return sample, maximise(sample, control, point)


def _without_separated_rows(
    problem: Problem, score_signs: np.ndarray, separation: Separation, sample: Sample, ascent: Ascent, control: Control
) -> Separation | None:
    """Remove what no rule finds beforehand, if the ascent shows signs of it. None if there is nothing to remove."""
    if sample.family.drops_separated_rows:
        if not may_be_separated(sample, ascent):
            return None
    elif ascent.drift is None:
        return None
    if len(problem.codes) > 2:
        rows = find_separated(sample, control, by_effects_alone=True)
        if problem.shards.any(len(rows) > 0):
            return remove_further(problem, score_signs, separation, rows)
    if sample.family.drops_separated_rows:
        rows = find_separated(sample, control, by_effects_alone=False)
        if problem.shards.any(len(rows) > 0):
            counted = replace(separation, n_by_regressors=separation.n_by_regressors + problem.shards.sum(len(rows)))
            return remove_further(problem, score_signs, counted, rows)
    return None


def _separating(sample: Sample, ascent: Ascent) -> tuple[int, ...]:
    if ascent.drift is None or ascent.converged:
        return ()
    speed = abs(sample.basis.to_coef(ascent.drift.beta)) * sample.basis.spread
    return tuple(np.flatnonzero(speed > 1e-3 * speed.max(initial=0)).tolist())
