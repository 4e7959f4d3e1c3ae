"""Maximum likelihood from start to end: remove what is perfectly classified, lay out the rest, and climb."""

from dataclasses import dataclass, replace

import numpy as np

from skfe._arrays.problem import Problem
from skfe._families.family import Family
from skfe._solve.ascent import Ascent, maximise
from skfe._solve.dummies import find_perfect_cell
from skfe._solve.sample import Parameters, Sample, Solution, draw_sample
from skfe._solve.separation import Separation, remove_classified, remove_dummy, remove_further
from skfe._solve.steps import Control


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
    pulls = family.pulls(problem.y)
    separation = remove_classified(problem, pulls, np.ones(problem.n_rows, bool) if rows is None else rows)
    while True:
        if not separation.keep.any():
            raise NothingToFit(separation)
        sample = draw_sample(problem, family, separation.keep)
        ascent = _climb(sample, control, start)
        separating = _separating(sample, ascent)
        dummy = find_perfect_cell(problem, pulls, separation.keep, separating) if separating else None
        if dummy is not None:
            separation = remove_dummy(problem, pulls, separation, dummy)
            continue
        classified = _classified_jointly(sample, control) if ascent.drift and len(problem.codes) > 2 else None
        if classified is None:
            return Fit(sample, ascent.solution, separation, ascent.n_iter, ascent.converged, separating)
        separation = remove_further(problem, pulls, separation, classified)


def _climb(sample: Sample, control: Control, start: Parameters | None) -> Ascent:
    if sample.family.is_concave:
        return maximise(sample, control, sample.origin() if start is None else sample.to_solution(start))
    # The pilot has the same separation and does not hide it. It also gives a start.
    pilot = maximise(replace(sample, family=sample.family.pilot()), control, sample.origin())
    if pilot.separated:
        return pilot
    return maximise(sample, control, pilot.solution)


def _classified_jointly(sample: Sample, control: Control) -> np.ndarray | None:
    """Rows that only three or more effects together classify perfectly.

    No graph rule finds them. A fit of the effects alone does: its steps end up moving just those rows.
    """
    pilot = replace(sample, family=sample.family.pilot())
    zero = replace(sample.origin(), index=np.zeros(len(sample.rows)))
    ascent = maximise(pilot, Control(verbose=control.verbose), zero, hold_beta=True)
    if ascent.drift is None or not ascent.separated:
        return None
    speed = abs(ascent.drift.index)
    return sample.rows[speed > 1e-2 * speed.max()]


def _separating(sample: Sample, ascent: Ascent) -> tuple[int, ...]:
    if ascent.drift is None or ascent.converged:
        return ()
    speed = abs(sample.basis.to_coef(ascent.drift.beta)) * sample.basis.spread
    return tuple(np.flatnonzero(speed > 1e-3 * speed.max(initial=0)).tolist())
